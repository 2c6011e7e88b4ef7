"""What may come true, given a forecast. It reads no true series.

A forecast model may bring outcomes of its own, as `history` does with its past days. For any other, outcomes are drawn
around the forecast from the Gaussian error that its keys state.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from hubloop.core.error_model import ErrorSize, Extent, Sigma, correlated, lead_share
from hubloop.core.site import Issued, Outcomes, Site, Situation
from hubloop.core.timeline import Floats, Integers
from hubloop.scenarios.sections import PlannerSettings

# Weighted paths reach this much further out than equal ones would, since rare shortages are the expensive ones.
_WIDENING = 1.4
# Unless `paths` is stated: how many Gaussian paths are drawn, and how many of a model's own outcomes are used at most.
_USUAL_PATHS, _USUAL_OWN_OUTCOMES = 20, 30


class HedgingSettings(PlannerSettings):
    assumed_sigma: Sigma | None = None
    """The error size to hedge against, for every imperfect forecast. By default, what each forecast states."""


class Paths(NamedTuple):
    """Joint outcomes of the forecasts, from a situation's step on."""

    # By device, a row for each path.
    values_kw: Mapping[str, Floats]
    weights: Floats

    def situations(self, situation: Situation) -> Iterator[Situation]:
        """For each path, the situation in which it is the forecast."""
        for path in range(self.weights.size):
            issued = {name: (situation.index, own[path].tolist()) for name, own in self.values_kw.items()}
            yield replace(situation, issued={**situation.issued, **issued}, _is_outcome=True)


class ErrorBelief:
    """The error that a controller expects of one device's forecast."""

    def __init__(self, site: Site, name: str, assumed_sigma: float | None) -> None:
        self.name, self._device, self._step_h = name, site.devices[name], site.timeline.step_h
        stated, usual = site.forecasts[name].settings, ErrorSize()
        # A user's own model may have keys of these names with another meaning.
        size = stated if isinstance(stated, ErrorSize) else usual
        self.sigma = size.sigma if assumed_sigma is None else assumed_sigma
        self.step_correlation, self._nowcast = size.correlation**self._step_h, size.nowcast
        self.corrects_itself = getattr(size, "correct", False) is True
        self._bias = float(np.clip(getattr(size, "bias", 0.0) if size.sigma else 0.0, -self.sigma, self.sigma))

    def spread_kw(self, forecast_kw: Floats) -> Floats:
        """The standard deviation of each step's error."""
        return self._unit_kw(forecast_kw) * float(np.sqrt(self.sigma**2 - self._bias**2))

    def expected_kw(self, forecast_kw: Floats) -> Floats:
        return forecast_kw - self._bias * self._unit_kw(forecast_kw)

    def outcomes_kw(self, forecast_kw: Floats, normals: Floats) -> Floats:
        """A possible true series for each row of correlated standard normals."""
        return self.clip(forecast_kw, self.expected_kw(forecast_kw) + self.spread_kw(forecast_kw) * normals)

    def clip(self, forecast_kw: Floats, values_kw: Floats) -> Floats:
        return Extent.of(self._device, forecast_kw).clip(values_kw)

    def persistence(self, steps: int, stride: int) -> Floats:
        """How much of an error in the first step is still there in each; all of it within a planner's step."""
        return np.asarray(self.step_correlation ** (np.arange(steps) * (np.arange(steps) >= stride)))

    def given_measured(self, values_kw: Floats, measured_kw: float, stride: int) -> Floats:
        """Each row moved to start at the measured value, by less and less as the error fades."""
        fading = self.persistence(values_kw.shape[-1], stride)
        if self._device.weather_source == "pv":
            fading = fading * (values_kw > 0)
        moved_kw = values_kw + (measured_kw - values_kw[..., :1]) * fading
        return self.clip(np.append(values_kw, measured_kw), moved_kw)

    def draw(self, rng: np.random.Generator, paths: int, steps: int) -> Floats:
        """Correlated standard normals by path and step, in mirrored pairs so that their mean is zero."""
        half = correlated(rng.standard_normal((steps, (paths + 1) // 2)), self.step_correlation).T
        return np.concatenate((half, -half[::-1]))[:paths]

    def _unit_kw(self, forecast_kw: Floats) -> Floats:
        share = lead_share(np.asarray(np.arange(forecast_kw.size) * self._step_h), self._nowcast)
        return Extent.of(self._device, forecast_kw).error_unit_kw(forecast_kw) * share


def beliefs_about(site: Site, assumed_sigma: float | None) -> list[ErrorBelief]:
    """For each forecast of a device's power that is expected to err."""
    beliefs = (ErrorBelief(site, name, assumed_sigma) for name in site.forecasts if name in site.devices)
    return [belief for belief in beliefs if belief.sigma]


def carried_forward(situation: Situation, issued: Issued, beliefs: list[ErrorBelief]) -> Issued:
    """`issued`, with the error just measured added to later steps as it fades."""
    moved, unmeasured = dict(issued), replace(situation, measured={})
    for belief in (belief for belief in beliefs if belief.name in situation.measured and belief.name in issued):
        first, values = issued[belief.name]
        rest_kw = np.array(values[situation.index - first :])
        error_kw = situation.measured[belief.name] - unmeasured.forecast(belief.name, 1)[0]
        moved[belief.name] = (situation.index, belief.given_measured(rest_kw, rest_kw[0] + error_kw, 1).tolist())
    return moved


def supply_sign(site: Site, name: str) -> int:
    """Whether more of a device's series is more supply (1) or more demand (-1); 0 where that is unknown."""
    device = site.devices[name]
    # A device without a planning block is forecast as its power into the bus.
    return {"generation": 1, "load": -1}.get(device.role, int(device.forecast_key == "power_kw"))


def is_generator(site: Site, name: str) -> bool:
    return site.devices[name].role == "generation" and site.devices[name].forecast_key is not None


def joint_paths(outcomes: Mapping[str, Outcomes], most: int) -> Paths | None:
    """The first `most` of the outcomes that all these forecasts share, the more alike the present the likelier.

    The weights fall with the rank, by a factor of e in all. So no outcome is dropped for being unlike the present,
    which would hide the rare and expensive ones.
    """
    labels = sorted(set.intersection(*(set(own.labels) for own in outcomes.values())))[:most] if outcomes else []
    if len(labels) < 2:
        return None
    rows = {name: np.array([list(own.labels).index(label) for label in labels]) for name, own in outcomes.items()}
    distances = np.mean([np.array(own.distances)[rows[name]] for name, own in outcomes.items()], axis=0)
    weights = np.exp(-(distances[:, None] > distances).mean(axis=1))
    return Paths({name: np.array(own.values)[rows[name]] for name, own in outcomes.items()}, weights / weights.sum())


def resampled(weights: Floats, count: int) -> Integers:
    """`count` equally likely picks that stand for these weights."""
    return np.searchsorted(weights.cumsum(), (np.arange(count) + 0.5) / count).clip(0, weights.size - 1)


class Sampler:
    """A few joint outcomes of all forecasts.

    Gaussian paths are spread evenly over the net error of the first uncertain step. That error decides what is at risk
    now, and a few random draws would often miss its tails. The draws behind later steps are kept from plan to plan, so
    that each solve starts close to its answer.
    """

    def __init__(
        self, site: Site, beliefs: list[ErrorBelief], paths: int | None, stride: int, rng: np.random.Generator
    ) -> None:
        self._site, self._beliefs = site, beliefs
        self._count = count = paths or _USUAL_PATHS
        self._most_own = paths or _USUAL_OWN_OUTCOMES
        # The plant's steps in one of the planner's.
        self._stride = stride
        self._normals = {belief.name: belief.draw(rng, count, site.timeline.count) for belief in beliefs}
        quantiles = _WIDENING * np.array([NormalDist().inv_cdf((rank + 0.5) / count) for rank in range(count)])
        likelihood = np.exp(-(quantiles**2) / 2 * (1 - _WIDENING**-2))
        self._quantiles, self._weights = quantiles, likelihood / likelihood.sum()
        # Pairs a model's own outcomes with Gaussian paths, so that neither follows from the other.
        self._pairing = rng.permutation(count)

    def paths(self, situation: Situation, end: int) -> Paths:
        """Where the step has been measured, all of them start at its values."""
        own = joint_paths(
            {b.name: situation.outcomes[b.name] for b in self._beliefs if b.name in situation.outcomes}, self._most_own
        )
        values_kw = dict(own.values_kw) if own else {}
        for belief in (b for b in self._beliefs if b.name in values_kw and b.name in situation.measured):
            values_kw[belief.name] = belief.given_measured(
                values_kw[belief.name], situation.measured[belief.name], self._stride
            )
        others = [belief for belief in self._beliefs if belief.name not in values_kw]
        if own and not others:
            paths = Paths(values_kw, own.weights)
        else:
            if own:
                picks = resampled(own.weights, self._count)[self._pairing]
                values_kw = {name: rows_kw[picks] for name, rows_kw in values_kw.items()}
            paths = Paths(values_kw | self._gaussian_kw(others, situation, end), self._weights)
        # A measured step is one decision for all, so all must agree on it.
        agreed = self.updated(situation, end)
        for name in paths.values_kw.keys() & situation.measured.keys():
            paths.values_kw[name][:, : self._stride] = agreed.forecast(name, self._stride)
        return paths

    def updated(self, situation: Situation, end: int) -> Situation:
        """With each forecast moved to start at the measured value."""
        first, unmeasured, issued = situation.index, replace(situation, measured={}), dict(situation.issued)
        for belief in (belief for belief in self._beliefs if belief.name in situation.measured):
            forecast_kw = unmeasured.forecast(belief.name, end - first)
            updated_kw = belief.given_measured(forecast_kw, situation.measured[belief.name], self._stride)
            issued[belief.name] = (first, updated_kw.tolist())
        return replace(situation, issued=issued)

    def _gaussian_kw(self, beliefs: list[ErrorBelief], situation: Situation, end: int) -> dict[str, Floats]:
        first, unmeasured = situation.index, replace(situation, measured={})
        forecasts_kw = [unmeasured.forecast(belief.name, end - first) for belief in beliefs]
        centres_kw = [belief.expected_kw(kw) for belief, kw in zip(beliefs, forecasts_kw, strict=True)]
        spreads_kw = np.array([belief.spread_kw(kw) for belief, kw in zip(beliefs, forecasts_kw, strict=True)])
        for number, belief in enumerate(beliefs):
            if belief.name in situation.measured:
                centres_kw[number] = belief.given_measured(
                    centres_kw[number], situation.measured[belief.name], self._stride
                )
                spreads_kw[number] *= np.sqrt(1 - belief.persistence(end - first, self._stride) ** 2)
        normals = [self._normals[belief.name][:, first:end] for belief in beliefs]
        if spreads_kw.any():
            signs = np.array([supply_sign(self._site, belief.name) or 1 for belief in beliefs])
            step = int(spreads_kw.any(axis=0).argmax())
            loadings = signs * spreads_kw[:, step] / np.linalg.norm(spreads_kw[:, step])
            shift = self._quantiles - sum(share * own[:, step] for share, own in zip(loadings, normals, strict=True))
            distance = np.abs(np.arange(end - first) - step)
            # Conditioning Gaussian paths on one sum of theirs moves each step by its covariance with that sum.
            normals = [
                own + np.outer(shift, share * belief.step_correlation**distance)
                for own, share, belief in zip(normals, loadings, beliefs, strict=True)
            ]
        return {
            belief.name: belief.clip(forecast_kw, centre_kw + spread_kw * own)
            for belief, forecast_kw, centre_kw, spread_kw, own in zip(
                beliefs, forecasts_kw, centres_kw, spreads_kw, normals, strict=True
            )
        }
