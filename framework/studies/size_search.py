"""This module searches a box of one to three sizes for the highest NPV, with few runs.

Each further kW or kWh earns less than the one before, so the NPV is concave, or nearly so. It may have sharp ridges,
as where a battery just holds a day's surplus. Each round therefore tries two sizes:

1. The top of a model, which is a cubic radial basis function through the NPVs so far.
2. The size at which a concave function through them could be highest. This finds the ridges that the model rounds
   off, and the search ends once that bound lies within `TOLERANCE` of the best NPV.

A search can be guided by an earlier one, as the closed loop is by the cheaper search with foresight. Its model is then
the guide's, plus a fit of the difference. It begins around the guide's best, and goes to the box's corners only later.
Unless it is full, it never does, and ends once its best has settled.

The sizes follow from the earlier NPVs alone, so a search can resume, be extended and run on any number of workers.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import product

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist

from hubloop.core.timeline import Floats

Sizes = tuple[float, ...]
# By path, the lowest and the highest size.
Ranges = Mapping[str, tuple[float, float]]
# An NPV for each row of shares of the ranges.
Surface = Callable[[Floats], Floats]
# Half of the 1 % that a search should stay within, since a closed loop's NPV is only nearly concave.
TOLERANCE = 0.005
# As shares of each range: the first steps from the guide's best, and the least distance that is worth a new run.
_FIRST_STEP, _LEAST_DISTANCE = 0.12, 1e-4
# A surface's top is sought with so many samples a round, after which so many climbers go on.
_SAMPLES, _CLIMBERS = 3000, (300, 150, 75, 30, 10, 3, 1)
# By the number of sizes, the fewest runs near the guide's best: a first simplex, and one to four rounds.
_GUIDED_RUNS = {1: 4, 2: 7, 3: 12}
# A size is rounded to a ten-thousandth of its range, or finer.
_DIGITS = 4
# As a multiple of the NPVs' spread: the bound where no run limits it yet.
_NO_BOUND = 100.0


class SizeSearch:
    """A search goes by rounds: ask for sizes, run them, and enter their NPVs.

    A fixed price that is not paid at size 0 makes the NPV jump there. The search takes that jump out before it models
    the NPV. `jumps` has it at each corner of the box, in the order of `itertools.product`.
    """

    def __init__(self, ranges: Ranges, jumps: Sequence[float], guide: "SizeSearch | None", is_full: bool) -> None:
        self._low, self._high = np.array(list(ranges.values())).T
        self._width, self._jumps, self._is_full = self._high - self._low, np.array(jumps), is_full
        self._corners: list[Sizes] = list(product(*ranges.values()))
        self._guide = guide.model() if guide and guide.npv else lambda shares: np.zeros(len(shares))
        self._start = guide.best if guide and guide.npv else None
        # The caller enters each result here.
        self.npv: dict[Sizes, float] = {}

    @property
    def best(self) -> Sizes:
        """Return the sizes of highest NPV. Of those that are level to a cent, the smallest win."""
        return max(sorted(self.npv), key=lambda sizes: round(self.npv[sizes], 2))

    def ask(self) -> list[Sizes]:
        """Return the sizes to run next, which are none once the best is within the tolerance."""
        count = self._low.size
        if not self.npv:
            return self._around(self._start) if self._start else [self._sizes(np.full(count, 0.5)), *self._corners]
        is_local = self._start is not None and (len(self.npv) < _GUIDED_RUNS[count] or not self._is_full)
        if is_local and len(self.npv) >= _GUIDED_RUNS[count] and self._has_settled():
            return []
        if not is_local and (missing := [sizes for sizes in self._corners if sizes not in self.npv]):
            return missing
        tried, model = self._shares(list(self.npv)), self.model()

        def away_from(known: Floats, least: float, surface: Surface) -> Surface:
            return lambda shares: np.where(cdist(shares, known).min(axis=1) > least, surface(shares), -np.inf)

        if is_local:
            top, _ = self._highest(away_from(tried, 10 * _LEAST_DISTANCE, model))
            # The second keeps its distance, so that the model learns the slope around its top.
            least = _FIRST_STEP * max(1 - len(self.npv) / _GUIDED_RUNS[count], 0.25)
            return self._new([top, self._highest(away_from(np.vstack([tried, top]), least, model))[0]])
        bound = away_from(tried, _LEAST_DISTANCE, self._upper_bound())
        boldest, highest_npv = self._highest(bound)
        if self._is_level(highest_npv):
            return []
        top, _ = self._highest(lambda shares: np.minimum(model(shares), bound(shares)))
        return self._new([top, boldest])

    def model(self) -> Surface:
        """Return the model of the NPV, without the jumps."""
        shares, npv = self._without_jumps()
        rest = RBFInterpolator(shares, npv - self._guide(shares), kernel="cubic")
        return lambda shares: self._guide(shares) + rest(shares)

    def profile(self, axis: int) -> tuple[Floats, Floats]:
        """Return sizes over one whole range and the model's NPV at each, with the other sizes at their best."""
        best = self._shares([self.best])
        along = np.union1d(np.linspace(0, 1, 401), best[:, axis])
        shares = best.repeat(along.size, axis=0)
        shares[:, axis] = along
        npv = self.model()(shares) + self._jump(shares)
        return self._low[axis] + along * self._width[axis], npv.clip(max=self.npv[self.best])

    def _jump(self, shares: Floats) -> Floats:
        """Return each row's jump, which is that of the corner with the same sizes at their lowest."""
        return np.asarray(self._jumps.reshape((2,) * self._low.size)[tuple((shares > 0).astype(int).T)])

    def _without_jumps(self) -> tuple[Floats, Floats]:
        shares = self._shares(list(self.npv))
        return shares, list(self.npv.values()) - self._jump(shares)

    def _is_level(self, npv: float) -> bool:
        """Return whether an NPV is within the tolerance of the best. Where that is near 0, the NPVs' spread sets it."""
        best_npv, spread = self.npv[self.best], float(np.ptp(list(self.npv.values())))
        return abs(npv - best_npv) <= TOLERANCE * max(abs(best_npv), 1e-3 * spread)

    def _has_settled(self) -> bool:
        """Return whether the last round gained nothing, and the model promises nothing more."""
        return self._is_level(max(list(self.npv.values())[:-2])) and self._is_level(self._highest(self.model())[1])

    def _upper_bound(self) -> Surface:
        """Return the most that a concave function through the NPVs can be, without the jumps.

        Such a function lies below its tangent plane at each size that was run. That plane is a mix of the facets of the
        NPVs' upper convex hull there, so the bound is the least, over those points, of the highest of their facets.
        On a side of the box the function may rise inwards at any slope, so a point there bounds only that side.
        """
        shares, npv = self._without_jumps()
        span = float(np.ptp(npv)) or 1.0
        # A point far below keeps the hull solid where all NPVs lie in one plane.
        points = np.vstack([np.column_stack([shares, (npv - npv.min()) / span]), [*shares.mean(axis=0), -1.0]])
        facets = ConvexHull(points).equations
        slopes, upward, offsets = np.split(facets[facets[:, -2] > 1e-9], [-2, -1], axis=1)

        def planes(rows: Floats) -> Floats:
            return np.asarray(-(slopes @ rows.T + offsets) / upward)

        def bound(rows: Floats) -> Floats:
            lowest, heights = np.full(len(rows), _NO_BOUND), planes(rows)
            for point, above in zip(shares, planes(shares).T, strict=True):
                is_on_side = (point == 0) | (point == 1)
                applies = (rows[:, is_on_side] == point[is_on_side]).all(axis=1)
                highest = heights[above <= above.min() + 1e-9].max(axis=0)
                lowest = np.where(applies, np.minimum(lowest, highest), lowest)
            return np.asarray(lowest * span + npv.min())

        return bound

    def _highest(self, surface: Surface) -> tuple[Floats, float]:
        """Return the top of a surface with the jumps added, and its height.

        Such a surface has many edges and hills. So many climbers start from the runs and from anywhere, also on the
        box's sides and edges. Each tries random steps of all lengths, and in each round only the highest go on.
        """
        rng, count = np.random.default_rng(len(self.npv)), self._low.size
        climbers = np.vstack([self._shares(list(self.npv)), rng.uniform(-0.2, 1.2, (_CLIMBERS[0], count)).clip(0, 1)])
        for kept in _CLIMBERS:
            shape = (len(climbers), _SAMPLES // len(climbers))
            steps = 10 ** rng.uniform(-3.5, -0.5, (*shape, 1)) * rng.standard_normal((*shape, count))
            steps[:, 0] = 0
            shares = (climbers[:, None] + steps).clip(0, 1).reshape(-1, count)
            heights = (surface(shares) + self._jump(shares)).reshape(shape)
            order = np.argsort(-heights.max(axis=1), kind="stable")[:kept]
            climbers = shares[order * shape[1] + heights.argmax(axis=1)[order]]
        return climbers[0], float(heights.max())

    def _around(self, start: Sizes) -> list[Sizes]:
        """Return the start and a step from it along each range. Steps go down, as foresight makes more of a size."""
        shares = self._shares([start])[0]
        steps = np.diag(np.where(shares >= _FIRST_STEP, -_FIRST_STEP, _FIRST_STEP))
        return [start, *map(self._sizes, shares + steps)]

    def _new(self, rows: Sequence[Floats]) -> list[Sizes]:
        return [sizes for sizes in dict.fromkeys(map(self._sizes, rows)) if sizes not in self.npv]

    def _shares(self, sizes: Sequence[Sizes]) -> Floats:
        return np.asarray((np.array(sizes) - self._low) / self._width)

    def _sizes(self, shares: Floats) -> Sizes:
        """Return the sizes at these shares of the ranges, rounded to numbers that a user can type."""
        decimals = (_DIGITS - np.floor(np.log10(self._width))).astype(int).tolist()
        rounded = list(map(round, (self._low + shares * self._width).tolist(), decimals))
        inside = np.clip(rounded, self._low, self._high)
        return tuple(np.select([shares == 0, shares == 1], [self._low, self._high], inside).tolist())
