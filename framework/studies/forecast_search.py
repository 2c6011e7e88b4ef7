"""This module searches for the forecast errors that cost most, within a budget for their RMS.

Regret is linear in a forecast over wide ranges, and jumps where a decision flips. The search has a means for each:

1. The first generation tries plain errors: too high or too low over a stretch of hours, too high before some time and
   too low after it, the true day shifted in time, and random errors such as `noisy` draws.
2. The next probes the most costly error so far, by changing one stretch of it at a time.
3. The next climbs the slope that the probes show. It also varies and crosses the most costly errors at random. These
   parents must differ from each other, so that one kind of error does not crowd out the rest too early.

Steps 2 and 3 then take turns.

Every candidate is scaled until it uses the whole budget. The candidates follow from the seed and the earlier costs
alone, so a search can resume, be extended and run on any number of workers.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hubloop.core.error_model import ErrorSize, Extent, correlated
from hubloop.core.timeline import Floats

RANDOM, _PROBE = "random", "probe"
# Together these keep the first generation near 100 runs and each later one under 20, so that the default of 300 runs
# leaves room for about six rounds of probing and climbing.
_RANDOM_FORECASTS, _MOST_STRETCHES, _MOST_PROBES = 30, 12, 15
_PARENTS, _CHILDREN = 4, 12
# The steps up a slope, as shares of the budget.
_STRIDES = (0.15, 0.3, 0.6, 1.2)
# Parents' errors differ by at least this share of their size. It halves every so many runs.
_FIRST_DISTANCE, _HALVING_RUNS = 0.8, 80
# Of the mean squared offset. It keeps the regression stable where candidates nearly repeat each other.
_RIDGE_SHARE = 0.03
# Enough to reach the precision of a float.
_BISECTIONS = 50


class Trial(NamedTuple):
    """A trial is one candidate: a set of forecast errors to try."""

    # How it came about, in a word.
    origin: str
    # Forecast less truth as a share of rated power, with a row for each device and a column for each step of `Budget`.
    errors: Floats


class Budget:
    """The budget admits forecasts whose RMS error is at most `sigma` for each device. Uncounted steps have no error."""

    def __init__(self, truths_kw: Floats, extents: Sequence[Extent], sigma: float) -> None:
        self.truths_kw, self.sigma = truths_kw, sigma
        self.rated_kw = np.array([[extent.base_kw] for extent in extents])
        is_counted = np.array([extent.is_counted(true_kw) for extent, true_kw in zip(extents, truths_kw, strict=True)])
        # The steps in which any device may have an error.
        self.steps = np.flatnonzero(is_counted.any(axis=0))
        self._is_counted, self.shares = is_counted[:, self.steps], (truths_kw / self.rated_kw)[:, self.steps]

    def rms(self, errors: Floats) -> Floats:
        """Return each device's RMS error over its counted steps."""
        return np.asarray(np.sqrt((errors**2).sum(axis=1) / self._is_counted.sum(axis=1)))

    def used_up(self, direction: Floats) -> Floats:
        """Return the largest errors in this direction that keep the budget, with forecasts between 0 and the rating.

        Clipping makes the RMS a nonlinear function of the scale, so each device's factor is found by bisection of its
        logarithm.
        """
        direction = direction * self._is_counted
        direction /= abs(direction).max(axis=1, keepdims=True).clip(1e-300)

        def scaled(log_factor: Floats) -> Floats:
            return np.asarray((direction * 10 ** log_factor[:, None]).clip(-self.shares, (1 - self.shares).clip(0)))

        low, high = np.full((2, len(direction)), [[np.log10(self.sigma) - 1], [3.0]])
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            # A trace less, so that rounding cannot take a forecast in kW over the budget.
            fits = self.rms(scaled(middle)) <= self.sigma * (1 - 1e-9)
            low, high = np.where(fits, middle, low), np.where(fits, high, middle)
        return scaled(low)

    def forecasts_kw(self, errors: Floats) -> Floats:
        """Return the forecasts that have these errors, with a row for each device and a column for each step of the
        run.
        """
        forecasts_kw = self.truths_kw.copy()
        forecasts_kw[:, self.steps] += errors * self.rated_kw
        return forecasts_kw.clip(0)


class ForecastSearch:
    """The search goes by generations: ask for one, run it, and tell its costs."""

    def __init__(self, budget: Budget, step_h: float, seed: int) -> None:
        self._budget, self._step_h, self._rng = budget, step_h, np.random.default_rng(seed)
        self._width, self._steps_an_hour = budget.steps.size, max(round(1 / step_h), 1)
        self.tried: list[Trial] = []
        self.costs: list[float] = []
        # The numbers of the candidates that have been probed, and of the first of the latest probes.
        self._probed: list[int] = []
        self._first_probe = 0

    def ask(self) -> list[Trial]:
        """Return the next generation, each scaled to use the whole budget."""
        if not self.tried:
            directions = list(self._first_generation())
        elif self.tried[-1].origin != _PROBE:
            directions = list(self._probes())
        else:
            parents = self._parents()
            directions = [*self._climbs(), *(self._child(parents) for _ in range(_CHILDREN))]
        shape = self._budget.shares.shape
        return [Trial(origin, self._budget.used_up(np.broadcast_to(errors, shape))) for origin, errors in directions]

    def tell(self, candidates: Sequence[Trial], costs: Sequence[float]) -> None:
        """Record the costs of the candidates that were run."""
        self.tried += candidates
        self.costs += costs

    def _first_generation(self) -> Iterator[Trial]:
        """Yield the plain errors of step 1. The plainest come first, in case there are few runs."""
        position, shares = np.arange(self._width), self._budget.shares
        yield Trial("perfect", np.zeros(self._width))
        parts = min(-(-self._width // self._steps_an_hour), _MOST_STRETCHES)
        edges = np.linspace(0, self._width, parts + 1).round()
        for length in dict.fromkeys(max(-(-parts // share), 1) for share in (1, 2, 4, _MOST_STRETCHES)):
            for first in range(0, parts - length + 1, max(length // 2, 1)):
                is_inside = (position >= edges[first]) & (position < edges[first + length])
                yield from (Trial("too high", 1.0 * is_inside), Trial("too low", -1.0 * is_inside))
        for edge in edges[2:-1:2]:
            yield from (Trial("turning", np.where(position < edge, sign, -sign)) for sign in (1.0, -1.0))
        for shift in (-self._steps_an_hour, self._steps_an_hour):
            yield Trial("shifted", np.roll(shares, shift, axis=1) - shares)
        yield from (Trial(RANDOM, self._random_errors()) for _ in range(_RANDOM_FORECASTS))

    def _random_errors(self, hourly_correlation: float = ErrorSize().correlation) -> Floats:
        """Return one autocorrelated path for all devices, as under one sky."""
        return correlated(self._rng.standard_normal(self._width), hourly_correlation**self._step_h)

    def _probes(self) -> Iterator[Trial]:
        """Yield copies of a parent that each differ from it in one stretch.

        The second round goes to the second parent, which may lie on a higher hill.
        """
        parents = self._parents()
        fresh = [number for number in parents if number not in self._probed] or parents
        self._probed.append(fresh[1] if len(self._probed) == 1 and len(fresh) > 1 else fresh[0])
        self._first_probe, errors = len(self.tried), self.tried[self._probed[-1]].errors
        size = self._budget.sigma * self._rng.uniform(0.4, 1)
        for steps in np.array_split(np.arange(self._width), min(self._width, _MOST_PROBES)):
            probe, can_fall = errors.copy(), (errors + self._budget.shares)[:, steps].mean() > size
            probe[:, steps] += size * (self._rng.choice((-1, 1)) if can_fall else 1)
            yield Trial(_PROBE, probe)

    def _climbs(self) -> Iterator[Trial]:
        """Yield steps up the slope that the last probes show, and the sum of the probes that raised the cost."""
        start, probes = self._probed[-1], range(self._first_probe, len(self.tried))
        errors, slope = self.tried[start].errors, self._slope(start, probes)
        yield from (Trial("climbed", errors + stride * self._budget.sigma * slope) for stride in _STRIDES)
        gains = sum(self.tried[n].errors - errors for n in probes if self.costs[n] > self.costs[start])
        yield from (Trial("combined", errors + factor * gains) for factor in (1, 2))

    def _parents(self) -> list[int]:
        """Return the numbers of the most costly candidates that differ enough from each other, the most
        costly first.
        """
        parents: list[int] = []
        least_share = max(_FIRST_DISTANCE * 0.5 ** (len(self.tried) / _HALVING_RUNS - 1), 1e-6)
        for number in self._most_costly_first():
            errors = self.tried[number].errors
            distances = [np.linalg.norm(errors - self.tried[other].errors) for other in parents]
            if min(distances, default=np.inf) > least_share * np.linalg.norm(errors):
                parents.append(number)
            if len(parents) == _PARENTS:
                break
        return parents

    def _most_costly_first(self) -> list[int]:
        return sorted(range(len(self.costs)), key=lambda number: -self.costs[number])

    def _child(self, parents: Sequence[int]) -> Trial:
        """Return a parent changed in one of six ways, chosen at random. A more costly parent is drawn more often."""
        rng, sigma = self._rng, self._budget.sigma
        number, partner = (parents[min(rng.geometric(0.5), len(parents)) - 1] for _ in range(2))
        parent = self.tried[number].errors
        size, stretch = sigma * 10 ** rng.uniform(-0.7, 0.3), self._stretch()
        match rng.integers(6):
            case 0:
                return Trial("jittered", parent + size / 2 * self._random_errors(rng.uniform(0, 0.9)))
            case 1:
                return Trial("bumped", parent + 2 * size * rng.choice((-1, 1)) * stretch)
            case 2:
                # Errors that do no harm give their share of the budget to those that do.
                return Trial("trimmed", parent * (1 - stretch))
            case 3:
                return Trial("reweighted", parent * (1 + stretch * rng.choice((-0.4, 0.5, 1.0))))
            case 4:
                partner = rng.choice(self._most_costly_first()[:_CHILDREN]) if partner == number else partner
                return Trial("crossed", parent + rng.uniform(0.3, 1) * self.tried[partner].errors)
        distances = [np.linalg.norm(candidate.errors - parent) for candidate in self.tried]
        nearest = np.argsort(distances, kind="stable")[: rng.integers(12, 60)].tolist()
        return Trial("climbed", parent + size * self._slope(number, nearest))

    def _stretch(self) -> Floats:
        """Return 1 over some hours, which are mostly few, and 0 elsewhere. Now and then it covers only some of the
        devices.
        """
        rng, hours = self._rng, max(self._width // self._steps_an_hour, 1)
        length = int(max(hours / 2, 1) ** rng.random() + 0.5) * self._steps_an_hour
        first = rng.integers(self._steps_an_hour - length, max(self._width, self._steps_an_hour))
        first -= first % self._steps_an_hour
        position, devices = np.arange(self._width), len(self._budget.shares)
        is_chosen = rng.random((devices, 1)) < (0.5 if devices > 1 and rng.random() < 0.3 else 1.0)
        return np.asarray(1.0 * ((position >= first) & (position < first + length) & is_chosen))

    def _slope(self, start: int, others: Sequence[int]) -> Floats:
        """Return the direction in which the cost rises from one candidate, with an RMS of 1.

        With the others' offsets X and their gains in cost g, it is the ridge regression Xᵀ (X Xᵀ + λ I)⁻¹ g.
        """
        errors = self.tried[start].errors
        offsets = np.array([(self.tried[number].errors - errors).ravel() for number in others])
        gains, gram = np.array(self.costs)[list(others)] - self.costs[start], offsets @ offsets.T
        ridge = (_RIDGE_SHARE * gram.trace() / len(gram) + 1e-12) * np.eye(len(gram))
        slope = offsets.T @ np.linalg.solve(gram + ridge, gains)
        return np.asarray(slope.reshape(errors.shape) / max(np.sqrt(np.mean(slope**2)), 1e-300))
