"""This draws the random numbers for `noisy` forecasts whose errors are correlated with each other.

Forecasts are taken in turn, each after those that it names. Its innovations are a regression on those of the earlier
forecasts with which it has a stated correlation, plus its own. A pair with no stated correlation has what follows from
the others: two roofs that each have 0.8 with a third have 0.64.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hubloop.core.errors import bad_input, did_you_mean
from hubloop.core.timeline import Floats
from hubloop.simulators.forecasts.forecaster import forecast_rng

_KEY = "correlated_with"
# Correlations that miss what is possible by less than this are taken as possible.
_ROUNDING = 1e-6

# By forecast: the correlation with each other that it names.
Stated = Mapping[str, Mapping[str, float]]


class Draws(NamedTuple):
    """This says how one forecast's random numbers are mixed from the streams of its group."""

    # By forecast, the weight of its random numbers.
    weights: Mapping[str, float]
    # The forecast whose revisions all of the group share. Revised apart, their errors would lose the correlation.
    revised_as: str

    def normals(self, seed: int, shape: tuple[int, int, int]) -> Floats:
        """Return standard normals. The second axis has those for the errors' paths, then those for their revisions."""
        normals = forecast_rng(seed, self.revised_as).standard_normal(shape)
        normals[:, 0] = sum(w * forecast_rng(seed, n).standard_normal(shape)[:, 0] for n, w in self.weights.items())
        return normals


def joint_draws(name: str, stated: Stated, hourly: Mapping[str, float]) -> Draws | None:
    """Return the mix of random streams that gives a forecast its stated correlations, or None if it stands alone.

    `hourly` has each forecast's correlation from one hour to the next. The weights form a lower triangular matrix with
    rows of unit length, as a Cholesky factor does. Correlations that no errors can have raise InputError.
    """
    for other, value in stated[name].items():
        if other == name or other not in stated:
            remedy = (
                did_you_mean(other, [known for known in stated if known != name])
                or "Give that series a noisy forecast."
            )
            raise bad_input(f"{other!r} is no other `noisy` forecast", remedy, key=_KEY)
        if stated[other].get(name, value) != value:
            raise bad_input(f"differs from what {other!r} states for this pair", "State it once.", key=_KEY)
    order = _group_in_order(name, stated)
    if len(order) == 1:
        return None
    weights = np.zeros((len(order), len(order)))
    for row, current in enumerate(order[: order.index(name) + 1]):
        pairs = {
            at: pair for at, other in enumerate(order[:row]) if (pair := _pair(current, other, stated)) is not None
        }
        wanted = np.array([value / _reach(hourly[current], hourly[order[at]]) for at, value in pairs.items()])
        earlier = weights[list(pairs)]
        weights[row] = np.linalg.lstsq(earlier, wanted)[0] if pairs else 0.0
        rest = 1 - weights[row] @ weights[row]
        if current == name and (rest < -_ROUNDING or not np.allclose(earlier @ weights[row], wanted, atol=_ROUNDING)):
            others = ", ".join(repr(order[at]) for at in pairs)
            remedy = "Make the correlations smaller, state those among the others, or give all the same `correlation`."
            raise bad_input(f"no errors can have these correlations with {others}", remedy, key=_KEY)
        weights[row, row] = math.sqrt(max(rest, 0.0))
    found = zip(order, weights[order.index(name)].tolist(), strict=True)
    return Draws({source: weight for source, weight in found if weight}, order[0])


def _pair(first: str, second: str, stated: Stated) -> float | None:
    """Return the correlation that either of two forecasts states with the other, or None."""
    return stated[first].get(second, stated[second].get(first))


def _reach(first: float, second: float) -> float:
    """Return the correlation of two AR(1) paths with coefficients a and b and the same innovations.

    It is `sqrt((1 - a^2) * (1 - b^2)) / (1 - a * b)`, and no stated correlation can exceed it.
    """
    if first == second:
        return 1.0
    return max(math.sqrt((1 - first**2) * (1 - second**2)) / (1 - first * second), _ROUNDING)


def _group_in_order(name: str, stated: Stated) -> list[str]:
    """Return the forecasts that are linked to this one, each after those that it names."""
    group = [name]
    for member in group:
        group += [other for other in stated if other not in group and _pair(member, other, stated) is not None]
    order: list[str] = []
    begun: set[str] = set()

    def place(member: str) -> None:
        if member in stated and member not in begun:
            begun.add(member)
            for other in sorted(stated[member]):
                place(other)
            order.append(member)

    for member in sorted(group):
        place(member)
    return order
