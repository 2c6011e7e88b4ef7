"""This module states a pair's rule, "at most one of the two is above 0", for a MILP solver, without guessing a limit.

With a binary `pick`, the rule is `first <= M1 * pick` and `second <= M2 * (1 - pick)`. An M that is too small cuts
off the optimum, and one that is huge lets the solver's tolerance on `pick` carry real power. So a column whose limit is
missing or huge, here called loose, is handled in three ways, none of which excludes an optimal plan:

1. `implied_high` derives limits from the rows, as for a variable whose limit is stated as a rule.
2. `with_picks` uses the column's own rows. Of `bought <= demand + charge + dumped`, where `dumped` is loose too, it
   makes `bought - dumped <= (demand + most charge) * pick`. That is weaker than the rule, but nearly always enough.
3. `high_within_cost` finds how large loose columns can be in any plan that is no more expensive than a known one.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hubloop.controllers.milp.backends import solve_linear_once
from hubloop.controllers.milp.problem import Bounds, Milp
from hubloop.core.errors import RunError
from hubloop.core.timeline import Flags, Floats, Integers

# A limit of this many times the site's largest demand or stock is a stand-in for "no limit". Times a solver's
# tolerance of 1e-6 on a binary, it would let 1 % of that demand through a closed switch.
_HUGE = 1e4
# As `huge`, it has every finite limit used as it is.
ANY_FINITE = float(np.finfo(float).max)
# A limit passes along one row in each round, as from a storage's size to its power, and on to the connection.
_PROPAGATION_ROUNDS = 3
# Room for the solver's tolerance in a limit that it worked out.
_MARGIN = 1e-6


class _Inequalities(NamedTuple):
    """These are constraints of the form `matrix @ x <= limit`."""

    matrix: Any
    limit: Floats


def huge_for(bounds: Bounds) -> float:
    """Return the size above which a limit is loose.

    The site's scale is read from the equalities, which hold the demands and the measured state.
    """
    return _HUGE * float(np.abs(bounds.row_high[bounds.row_low == bounds.row_high]).max(initial=1.0))


def _as_inequalities(matrix: Any, bounds: Bounds) -> _Inequalities:
    """Return each finite side of each row as a constraint of the form `a @ x <= limit`."""
    has_high, has_low = np.isfinite(bounds.row_high), np.isfinite(bounds.row_low)
    both = sparse.vstack((matrix[has_high], -matrix[has_low]), format="csr")
    both.eliminate_zeros()
    return _Inequalities(both, np.append(bounds.row_high[has_high], -bounds.row_low[has_low]))


def implied_high(matrix: Any, bounds: Bounds, huge: float) -> Floats:
    """Return the columns' upper bounds, with those above `huge` lowered to what any one of their rows leaves room for.

    This is bound propagation. A row `a @ x <= limit` with a_j > 0 gives x_j <= low_j + (limit - least a @ x) / a_j.
    """
    rows = _as_inequalities(matrix, bounds)
    entries, low, high = rows.matrix.tocoo(), bounds.low, bounds.high.copy()
    is_wanted = (entries.data > 0) & (high[entries.col] > huge) & np.isfinite(low[entries.col])
    row, column, factor = entries.row[is_wanted], entries.col[is_wanted], entries.data[is_wanted]
    for _ in range(_PROPAGATION_ROUNDS):
        least = entries.data * np.where(entries.data > 0, low[entries.col], high[entries.col])
        room = rows.limit - np.bincount(entries.row, least, len(rows.limit))
        np.minimum.at(high, column, low[column] + np.maximum(room[row], 0) / factor)
    return high


def with_picks(problem: Milp, pairs: Integers, huge: float, with_covers: bool = True) -> Milp:
    """Return the problem with one more binary for each pair, which is 1 where its first column may be above 0.

    Each new row reads `sum <= M * pick` for a first column, and `sum <= M * (1 - pick)` for a second one. The sum is
    the column itself where that has a limit, and otherwise comes from `_through_rows`.

    Big-M rows alone let a half-set pick buy and sell at once, so a search has a poor bound. `with_covers` adds flow
    covers such as `bought - charge <= demand * pick`, which no plan breaks, and which stop that.
    """
    bounds, count = problem.bounds, len(pairs)
    if not count:
        return problem
    # First all the first columns, then all the second ones.
    columns, partners = pairs.T.ravel(), pairs[:, ::-1].T.ravel()
    high = implied_high(problem.matrix, bounds, huge) if (bounds.high[columns] > huge).any() else bounds.high
    limited, loose = np.flatnonzero(high[columns] <= huge), np.flatnonzero(high[columns] > huge)
    sums, big_m, side = sparse.eye_array(high.size, format="csr")[columns[limited]], high[columns[limited]], limited
    for chosen, keeps_above in ((loose, huge), (np.arange(columns.size * with_covers), 0.0)):
        within = replace(bounds, high=high)
        rows, owner = _through_rows(problem.matrix, within, columns[chosen], partners[chosen], keeps_above)
        is_useful = abs(rows.limit) <= huge
        sums = sparse.vstack((sums, rows.matrix[is_useful]), format="csr")
        big_m, side = np.append(big_m, rows.limit[is_useful]), np.append(side, chosen[owner[is_useful]])
    is_first = side < count
    entries = (np.where(is_first, -big_m, big_m), (np.arange(side.size), side % count))
    picking = sparse.csr_array(entries, shape=(side.size, count))
    return problem.extended(sums, picking, -np.inf, np.where(is_first, 0.0, big_m), np.ones(count))


def _through_rows(
    matrix: Any, bounds: Bounds, columns: Integers, partners: Integers, keeps_above: float
) -> tuple[_Inequalities, Integers]:
    """Return sums that are at most their limit while a column's partner is 0, and at most 0 while the column itself is.

    Each comes from one row of the column. It stays in the sum with the columns that offset it and have a limit above
    `keeps_above`. All others go into the limit at their most favourable bound. The second result is each sum's place
    in `columns`.
    """
    rows = _as_inequalities(matrix, bounds)
    found = rows.matrix[:, columns].tocoo()
    row, owner = found.row[found.data > 0], found.col[found.data > 0]
    entries = rows.matrix[row].tocoo()
    is_itself, is_partner = (entries.col == chosen[owner][entries.row] for chosen in (columns, partners))
    low, high = bounds.low[entries.col], np.where(is_partner, 0.0, bounds.high[entries.col])
    stays = is_itself | ((entries.data < 0) & (high > keeps_above) & (low >= 0))
    least = np.where(stays, 0.0, entries.data * np.where(entries.data > 0, low, high))
    limit = rows.limit[row] - np.bincount(entries.row, least, row.size)
    sums = sparse.csr_array((entries.data[stays], (entries.row[stays], entries.col[stays])), shape=entries.shape)
    return _Inequalities(sums, limit), owner


def high_within_cost(problem: Milp, is_loose: Flags, most_cost: float, deadline: float = np.inf) -> float:
    """Return a value that no loose column exceeds in any plan that costs at most `most_cost`.

    An LP maximises the sum of the loose columns, with the cost as one more constraint. The result is infinite where
    that LP finds no limit.
    """
    bounds = problem.bounds
    matrix = sparse.vstack((problem.matrix, sparse.csr_array(bounds.cost[None])), format="csr")
    # The loose columns are never negative, so their greatest sum limits each of them.
    weight = np.zeros_like(bounds.cost)
    weight[: is_loose.size] = is_loose
    row_high = np.append(bounds.row_high, most_cost + _MARGIN * (1 + abs(most_cost)))
    widest = replace(bounds, row_low=np.append(bounds.row_low, -np.inf), row_high=row_high, cost=-weight)
    solution = solve_linear_once("highs", matrix, widest, deadline)
    return -solution.bound * (1 + _MARGIN) + _MARGIN


def with_exact_picks(problem: Milp, pairs: Integers, most_cost: float) -> Milp:
    """Return the problem with one binary and just two big-M rows for each pair, as a file for another solver needs.

    Its limits exclude only plans that cost more than `most_cost`.
    """
    bounds, huge = problem.bounds, huge_for(problem.bounds)
    high, is_loose = bounds.high.copy(), np.zeros(bounds.high.size, dtype=bool)
    high[pairs] = implied_high(problem.matrix, bounds, huge)[pairs]
    is_loose[pairs] = high[pairs] > huge
    if is_loose.any():
        most = high_within_cost(with_picks(problem, pairs, huge), is_loose, most_cost)
        high[is_loose] = np.minimum(high[is_loose], most)
    if np.isinf(high[pairs]).any():
        raise RunError("an either-or rule has a power that neither a limit nor a price bounds; give it a limit")
    return with_picks(problem._replace(bounds=replace(bounds, high=high)), pairs, ANY_FINITE, with_covers=False)
