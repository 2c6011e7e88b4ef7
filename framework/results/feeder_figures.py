"""A feeder's key figures: which limits bound and when, what they cost, and the layout that reports draw."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hubloop.controllers.optimal import Optimum
from hubloop.core.feeder import ROUNDING
from hubloop.core.timeline import Flags, Floats, Timeline
from hubloop.results.accounts import Accounts
from hubloop.results.optimum_check import total_of
from hubloop.simulators.network.feeder import AcFeeder, column_of
from hubloop.simulators.network.own_network import Element

# A limit binds where its excess is within this of 0: 0.1 % of the allowed loading, or of half the voltage band.
_BINDS_WITHIN = 1e-3


def feeder_figures(accounts: Accounts, feeder: AcFeeder, best: Optimum | None) -> dict[str, Any]:
    """Return the feeder's part of `summary["network"]`.

    A limit's excess is its share beyond what is allowed, and negative within. The binding element is the one of whose
    headroom the site used the largest share: (excess − excess without the site) / −(excess without the site).
    """
    readings, steps, timeline = _readings(accounts, feeder), np.arange(accounts.steps), accounts.setup.timeline
    excess, idle = feeder.excess_in(readings), feeder.excess_without_site(steps)
    is_inherited = feeder.is_broken_without_site(steps)
    # A limit that the site leaves as it is, such as a voltage that the utility holds, has not bound it.
    is_moved = abs(excess - idle) > ROUNDING
    is_broken = excess > ROUNDING
    lost_share = np.where(is_moved & ~is_inherited, (excess - idle) / (ROUNDING - idle).clip(ROUNDING), 0.0)
    worst = int(np.where(is_moved | is_broken, excess, -np.inf).max(axis=0).argmax())
    return {
        "binding_element": feeder.name_of(int(lost_share.max(axis=1).argmax())) if lost_share.max() > 0 else None,
        "outside_limits_without_site": feeder.broken_without_site(accounts.steps),
        "binding": list(_occasions(feeder, is_moved & ~is_broken & (excess > -_BINDS_WITHIN), timeline)),
        "broken": list(_occasions(feeder, is_broken, timeline)),
        "worst_step": timeline.index[worst].isoformat(),
        "limits_cost": _limits_cost(best) if feeder.network.enforce else None,
        **_layout(feeder, dict(zip(feeder.model.elements, readings, strict=False))),
    }


def optimum_on_feeder(best: Optimum) -> dict[str, Any]:
    """Return how far the optimum on a feeder can be trusted.

    An optimum that keeps the AC limits unasked is exact. Of any other, only the cost without them is a bound.
    """
    if (free := best.without_feeder) is None:
        return {"network": "exact"}
    return {"network": "linearised", "lower_bound": total_of(free.costs or {}) - (free.gap_cost or 0.0)}


def bound_by_feeder(accounts: Accounts, feeder: AcFeeder, step: int) -> list[str]:
    """Return the names of the elements that the site has brought to a limit in this step."""
    excess = feeder.excess_in(_readings(accounts, feeder)[:, [step]])[:, 0]
    is_moved = abs(excess - feeder.excess_without_site(np.array([step]))[:, 0]) > ROUNDING
    return list(dict.fromkeys(map(feeder.name_of, np.flatnonzero(is_moved & (abs(excess) < _BINDS_WITHIN)).tolist())))


def _readings(accounts: Accounts, feeder: AcFeeder) -> Floats:
    """Return the power flow's results, with a row for each element and a last row for the losses."""
    flows = accounts.flows
    return np.array([*(flows[column_of(element)] for element in feeder.model.elements), flows["losses_kw"]])


def _limits_cost(best: Optimum | None) -> float | None:
    """Return how much more the optimum costs with the feeder's limits than without them."""
    if best is None or best.costs is None:
        return None
    return max(total_of(best.costs) - total_of((best.without_feeder or best).costs or {}), 0.0)


def _occasions(feeder: AcFeeder, applies: Flags, timeline: Timeline) -> Iterator[dict[str, Any]]:
    """Yield each limit for which `applies` holds in any step, with how often and when, the most frequent first."""
    counts = applies.sum(axis=1)
    for limit in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist():
        steps = np.flatnonzero(applies[limit])
        yield {
            "element": feeder.name_of(limit),
            "limit": feeder.limits[limit].kind,
            "steps": steps.size,
            "first": timeline.index[steps[0]].isoformat(),
            "last": timeline.index[steps[-1]].isoformat(),
        }


def _layout(feeder: AcFeeder, readings: dict[Element, Floats]) -> dict[str, list[dict[str, Any]]]:
    """Return the feeder's buses and branches with their extremes, for the report to draw."""
    names, places = dict(zip(feeder.model.elements, feeder.model.names, strict=True)), feeder.model.places
    buses, branches = [], []
    for element in sorted(readings):
        (table, index), solved = element, readings[element][~np.isnan(readings[element])].tolist()
        entry: dict[str, Any] = {"name": names[element], "column": f"network.{column_of(element)}"}
        if table == "bus":
            devices = [name for name, bus in feeder.bus_of.items() if bus == index]
            entry |= {"min_vm_pu": min(solved, default=None), "max_vm_pu": max(solved, default=None)}
            buses.append({"index": index, **entry, **places[index]._asdict(), "devices": devices})
        else:
            entry |= {"buses": feeder.model.buses_of(element), "max_loading_percent": max(solved, default=None)}
            branches.append(entry)
    return {"buses": buses, "branches": branches}
