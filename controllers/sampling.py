"""This says what may come true, given a forecast. It reads no true series.

A forecast model may bring outcomes of its own, as `history` does with its past days. For any other, outcomes are drawn
around the forecast from the Gaussian error that its keys state.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from hubloop.core.error_model import ErrorSize, Extent, Sigma, correlated, lead_share
from hubloop.core.site import Issued, Site, Situation
from hubloop.core.timeline import Floats, Integers
from hubloop.core.traits import traits_of
from hubloop.scenarios.sections import PlannerSettings

# Weighted paths reach this much further out than equal ones would, since rare shortages are the expensive ones.
_WIDENING = 1.4
# Unless `paths` is stated: how many Gaussian paths are drawn, and how many of a model's own outcomes are used at most.
_USUAL_PATHS, _USUAL_RECORDED = 20, 30


class HedgingSettings(PlannerSettings):
    assumed_sigma: Sigma | None = None
    """The error size to hedge against, for every imperfect forecast. By default, what each forecast states."""


class Paths(NamedTuple):
    """These are joint outcomes of the forecasts from a situation's step on, each with its probability."""

    # By device, a row for each path.
    values_kw: Mapping[str, Floats]
    weights: Floats

    def situations(self, situation: Situation) -> Iterator[Situation]:
        """Yield for each path the situation in which it is the forecast."""
        for path in range(self.weights.size):
            issued = {name: (situation.index, rows_kw[path].tolist()) for name, rows_kw in self.values_kw.items()}
            yield replace(situation, issued={**situation.issued, **issued}, _is_outcome=True)


class ErrorBelief:
    """This is the error that a controller expects of one device's forecast: a Gaussian AR(1) path with a bias."""

    def __init__(self, site: Site, name: str, assumed_sigma: float | None) -> None:
        self.name, self._device, self._step_h = name, site.devices[name], site.timeline.step_h
        stated, usual = site.forecasts[name].settings, ErrorSize()
        # A user's own model may have keys of these names with another meaning.
        size = stated if isinstance(stated, ErrorSize) else usual
        self.is_stated = "sigma" in size.model_fields_set
        self.sigma = size.sigma if assumed_sigma is None else assumed_sigma
        self.step_correlation, self._nowcast = size.correlation**self._step_h, size.nowcast
        self.corrects_itself = getattr(size, "correct", False) is True
        self._bias = float(np.clip(getattr(size, "bias", 0.0) if size.sigma else 0.0, -self.sigma, self.sigma))

    def spread_kw(self, forecast_kw: Floats) -> Floats:
        """Return the standard deviation of each step's error, which is `sqrt(sigma^2 - bias^2)` error units."""
        return self._unit_kw(forecast_kw) * float(np.sqrt(self.sigma**2 - self._bias**2))

    def expected_kw(self, forecast_kw: Floats) -> Floats:
        """Return the forecast less its stated bias."""
        return forecast_kw - self._bias * self._unit_kw(forecast_kw)

    def outcomes_kw(self, forecast_kw: Floats, normals: Floats) -> Floats:
        """Return a possible true series for each row of correlated standard normals."""
        return self.clip(forecast_kw, self.expected_kw(forecast_kw) + self.spread_kw(forecast_kw) * normals)

    def clip(self, forecast_kw: Floats, values_kw: Floats) -> Floats:
        """Return the values within the range that the device's series can have."""
        return Extent.of(self._device, forecast_kw).clip(values_kw)

    def persistence(self, steps: int, stride: int) -> Floats:
        """Return the share of the first step's error that is left in each step. In the first `stride` it is all."""
        return np.asarray(self.step_correlation ** (np.arange(steps) * (np.arange(steps) >= stride)))

    def given_measured(self, values_kw: Floats, measured_kw: float, stride: int) -> Floats:
        """Return each row moved to start at the measured value, by less and less as the error fades."""
        fading = self.persistence(values_kw.shape[-1], stride)
        if traits_of(self._device).weather_source == "pv":
            fading = fading * (values_kw > 0)
        moved_kw = values_kw + (measured_kw - values_kw[..., :1]) * fading
        return self.clip(np.append(values_kw, measured_kw), moved_kw)

    def draw(self, rng: np.random.Generator, paths: int, steps: int) -> Floats:
        """Draw correlated standard normals by path and step, in mirrored pairs so that their mean is zero."""
        half = correlated(rng.standard_normal((steps, (paths + 1) // 2)), self.step_correlation).T
        return np.concatenate((half, -half[::-1]))[:paths]

    def _unit_kw(self, forecast_kw: Floats) -> Floats:
        """Return what an error of 1 amounts to in each step, which grows with the lead."""
        share = lead_share(np.asarray(np.arange(forecast_kw.size) * self._step_h), self._nowcast)
        return Extent.of(self._device, forecast_kw).error_unit_kw(forecast_kw) * share


def beliefs_about(site: Site, assumed_sigma: float | None) -> list[ErrorBelief]:
    """Return a belief for each forecast of a device's power that is expected to err."""
    beliefs = (ErrorBelief(site, name, assumed_sigma) for name in site.forecasts if name in site.devices)
    return [belief for belief in beliefs if belief.sigma]


def carried_forward(situation: Situation, issued: Issued, beliefs: list[ErrorBelief]) -> Issued:
    """Return `issued` with the error just measured added to later steps, where it fades."""
    moved, unmeasured = dict(issued), replace(situation, measured={})
    for belief in (belief for belief in beliefs if belief.name in situation.measured and belief.name in issued):
        first, values = issued[belief.name]
        rest_kw = np.array(values[situation.index - first :])
        error_kw = situation.measured[belief.name] - unmeasured.forecast(belief.name, 1)[0]
        moved[belief.name] = (situation.index, belief.given_measured(rest_kw, rest_kw[0] + error_kw, 1).tolist())
    return moved


def supply_sign(site: Site, name: str) -> int:
    """Return 1 if more of a device's series is more supply, -1 if it is more demand, and 0 if that is unknown."""
    device = site.devices[name]
    # A device without a planning block is forecast as its power into the bus.
    return {"generation": 1, "load": -1}.get(device.role, int(device.forecast_key == "power_kw"))


def supply_per_kw(site: Site, name: str) -> float:
    """Return the kW of supply at the bus for each kW of a device's series, or 0 if its sign is unknown."""
    return supply_sign(site, name) * traits_of(site.devices[name]).power_per_series_kw


def is_generator(site: Site, name: str) -> bool:
    """Return whether a device generates from a series that can be forecast, as PV and wind do."""
    return site.devices[name].role == "generation" and site.devices[name].forecast_key is not None


def joint_paths(situation: Situation, beliefs: list[ErrorBelief], most: int) -> Paths | None:
    """Return the first `most` outcomes that these forecasts' models share, the more alike the present the likelier.

    The weights fall with the rank, by a factor of e in all. So no outcome is dropped for being unlike the present,
    which would hide the rare and expensive ones. With fewer than two shared outcomes, the result is None.
    """
    outcomes = {b.name: situation.outcomes[b.name] for b in beliefs if b.name in situation.outcomes}
    labels = sorted(set.intersection(*(set(each.labels) for each in outcomes.values())))[:most] if outcomes else []
    if len(labels) < 2:
        return None
    rows = {name: np.array([list(each.labels).index(label) for label in labels]) for name, each in outcomes.items()}
    distances = np.mean([np.array(each.distances)[rows[name]] for name, each in outcomes.items()], axis=0)
    weights = np.exp(-(distances[:, None] > distances).mean(axis=1))
    return Paths({name: np.array(each.values)[rows[name]] for name, each in outcomes.items()}, weights / weights.sum())


def resampled(weights: Floats, count: int) -> Integers:
    """Return `count` equally likely picks that stand for these weights, by systematic resampling."""
    return np.searchsorted(weights.cumsum(), (np.arange(count) + 0.5) / count).clip(0, weights.size - 1)


class Sampler:
    """This makes a few joint outcomes of all forecasts.

    Gaussian paths are spread evenly over the net error of the first uncertain step. That error decides what is at risk
    now, and a few random draws would often miss its tails. The draws behind later steps are kept from plan to plan, so
    that each solve starts close to its answer.
    """

    def __init__(
        self, site: Site, beliefs: list[ErrorBelief], paths: int | None, stride: int, rng: np.random.Generator
    ) -> None:
        self._site, self._beliefs = site, beliefs
        self._count = count = paths or _USUAL_PATHS
        self._most_recorded = paths or _USUAL_RECORDED
        # The plant's steps in one of the planner's.
        self._stride = stride
        self._normals = {belief.name: belief.draw(rng, count, site.timeline.count) for belief in beliefs}
        quantiles = _WIDENING * np.array([NormalDist().inv_cdf((rank + 0.5) / count) for rank in range(count)])
        likelihood = np.exp(-(quantiles**2) / 2 * (1 - _WIDENING**-2))
        self._quantiles, self._weights = quantiles, likelihood / likelihood.sum()
        # Pairs a model's own outcomes with Gaussian paths, so that neither follows from the other.
        self._pairing = rng.permutation(count)

    def paths(self, situation: Situation, end: int) -> Paths:
        """Return the outcomes up to step `end`. Where the step has been measured, all of them start at its values."""
        recorded = joint_paths(situation, self._beliefs, self._most_recorded)
        values_kw = dict(recorded.values_kw) if recorded else {}
        for belief in (b for b in self._beliefs if b.name in values_kw and b.name in situation.measured):
            measured_kw = situation.measured[belief.name]
            values_kw[belief.name] = belief.given_measured(values_kw[belief.name], measured_kw, self._stride)
        others = [belief for belief in self._beliefs if belief.name not in values_kw]
        if recorded and not others:
            paths = Paths(values_kw, recorded.weights)
        else:
            if recorded:
                picks = resampled(recorded.weights, self._count)[self._pairing]
                values_kw = {name: rows_kw[picks] for name, rows_kw in values_kw.items()}
            paths = Paths(values_kw | self._gaussian_kw(others, situation, end), self._weights)
        # A measured step is one decision for all, so all must agree on it.
        agreed = self.updated(situation, end)
        for name in paths.values_kw.keys() & situation.measured.keys():
            paths.values_kw[name][:, : self._stride] = agreed.forecast(name, self._stride)
        return paths

    def updated(self, situation: Situation, end: int) -> Situation:
        """Return the situation with each forecast moved to start at the measured value."""
        first, unmeasured, issued = situation.index, replace(situation, measured={}), dict(situation.issued)
        for belief in (belief for belief in self._beliefs if belief.name in situation.measured):
            forecast_kw = unmeasured.forecast(belief.name, end - first)
            updated_kw = belief.given_measured(forecast_kw, situation.measured[belief.name], self._stride)
            issued[belief.name] = (first, updated_kw.tolist())
        return replace(situation, issued=issued)

    def _gaussian_kw(self, beliefs: list[ErrorBelief], situation: Situation, end: int) -> dict[str, Floats]:
        """Return each belief's paths: its expected series, plus its spread times correlated standard normals.

        A measured step moves the expected series, and leaves `sqrt(1 - persistence^2)` of the spread.
        """
        first, unmeasured = situation.index, replace(situation, measured={})
        forecasts_kw = [unmeasured.forecast(belief.name, end - first) for belief in beliefs]
        centres_kw = [belief.expected_kw(kw) for belief, kw in zip(beliefs, forecasts_kw, strict=True)]
        spreads_kw = np.array([belief.spread_kw(kw) for belief, kw in zip(beliefs, forecasts_kw, strict=True)])
        for row, belief in enumerate(beliefs):
            if (measured_kw := situation.measured.get(belief.name)) is not None:
                centres_kw[row] = belief.given_measured(centres_kw[row], measured_kw, self._stride)
                spreads_kw[row] *= np.sqrt(1 - belief.persistence(end - first, self._stride) ** 2)
        normals = np.array([self._normals[belief.name][:, first:end] for belief in beliefs])
        if spreads_kw.any():
            signs = np.array([supply_sign(self._site, belief.name) or 1 for belief in beliefs])
            step = int(spreads_kw.any(axis=0).argmax())
            # Each forecast's part in that step's net error, which has unit variance.
            loadings = signs * spreads_kw[:, step] / np.linalg.norm(spreads_kw[:, step])
            shift = self._quantiles - sum(loadings[:, None] * normals[:, :, step])
            distance = np.abs(np.arange(end - first) - step)
            # Conditioning Gaussian paths on one sum of theirs moves each step by its covariance with that sum.
            for row, belief in enumerate(beliefs):
                normals[row] += np.outer(shift, loadings[row] * belief.step_correlation**distance)
        return {
            belief.name: belief.clip(forecasts_kw[row], centres_kw[row] + spreads_kw[row] * normals[row])
            for row, belief in enumerate(beliefs)
        }
