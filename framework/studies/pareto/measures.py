"""This module measures a set of points, each of which is a row of cost and emissions."""

import numpy as np

from hubloop.core.timeline import Floats

# Where the exact front runs from (0, 1) to (1, 0). Beyond its ends, so that they count too.
REFERENCE = 1.1
# A difference this small, relative to the value, is within the solvers' tolerances.
NOISE = 1e-7


def non_dominated(points: Floats) -> list[int]:
    """Return the numbers of the rows that no other row matches or beats in both objectives, cheapest first."""
    cost_noise, emission_noise = NOISE * abs(points).max(axis=0)
    kept: list[int] = []
    for number in np.lexsort(points.T[::-1]).tolist():
        if kept and points[number, 1] >= points[kept[-1], 1] - emission_noise:
            continue
        if kept and points[number, 0] <= points[kept[-1], 0] + cost_noise:
            kept.pop()
        kept.append(number)
    return kept


def normalised(points: Floats, front: Floats) -> Floats:
    """Return the points on a scale where 0 is the front's best value of an objective, and 1 its worst."""
    return np.asarray((points - front.min(axis=0)) / np.where(len(front) > 1, np.ptp(front, axis=0), 1.0))


def compromise(points: Floats, front: Floats) -> int:
    """Return the number of the row nearest to the front's lowest cost and lowest emissions. Of two as near, the cheaper
    wins.
    """
    return int(np.linalg.norm(normalised(points, front), axis=1).round(6).argmin())


def hypervolume(points: Floats, front: Floats) -> float | None:
    """Return the normalised area that the points dominate, up to the reference, or None where the front is
    one point.
    """
    if len(front) < 2:
        return None
    cost, emissions = normalised(points[non_dominated(points)], front).clip(max=REFERENCE).T
    return float(np.diff(cost, append=REFERENCE) @ (REFERENCE - emissions))
