"""The `p-efficient` controller plans on the generation that is there, all day long, with a chosen confidence."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainValidator, ValidationInfo, WithJsonSchema

from hubloop.controllers.milp.envelope import covered_share, lower_envelope
from hubloop.controllers.mpc import Mpc
from hubloop.controllers.sampling import (
    ErrorBelief,
    HedgingSettings,
    beliefs_about,
    is_generator,
    joint_paths,
    resampled,
)
from hubloop.core.errors import RunError, bad_input, did_you_mean
from hubloop.core.fields import Number, Settings, context_of
from hubloop.core.site import Issued, Site, Situation
from hubloop.core.timeline import HOUR_S, Floats
from hubloop.scenarios.series.options import FileEntry, checked
from hubloop.scenarios.series.records import Date, read_recording


class _Days(Settings):
    """These keys choose the days of a history that count. This `start` takes the place of a series' own."""

    start: Date | None = None
    end: Date | None = None


@dataclass(frozen=True, eq=False)
class MeasuredDays:
    """This holds a generator's hourly mean output, with a row for each whole day before the run."""

    days_kw: Floats


def _read_history(spec: object, info: ValidationInfo) -> MeasuredDays:
    """Read a history's file, and refuse days that a controller could not have known."""
    context, keys = context_of(info), dict(spec) if isinstance(spec, Mapping) else {}
    span = checked(_Days, {key: keys.pop(key) for key in _Days.model_fields if key in keys})
    entry = checked(FileEntry, keys or spec)
    timeline = context.timeline
    first_day = timeline.index[0].date()
    if span.end and span.end > first_day:
        remedy = f"A controller cannot know these days. Give {first_day} or earlier, or leave it out."
        raise bad_input("reaches into the run or beyond it", remedy, key="end")
    if entry.typical:
        remedy = "Use `shift` to date the file before the run."
        raise bad_input("would repeat the run's own days", remedy, key="typical")
    recording = read_recording(entry, context.folder, timeline.timezone)
    days = recording.whole_days(timeline.timezone, span.start, span.end or first_day)
    if days.empty:
        raise bad_input(f"has no whole day in its range before {first_day}", "Give earlier data, or no history.")
    context.files.append(entry.path_from(context.folder))
    context.warnings.extend(recording.warnings)
    return MeasuredDays(days.to_numpy().clip(0))


_HistoryFile = Annotated[MeasuredDays, PlainValidator(_read_history), WithJsonSchema({"type": "object"})]


class PEfficient(Mpc):
    """This is `mpc` on a lower envelope of PV and wind, in place of their forecasts.

    The envelope is the profile with the most energy that a share `confidence` of the days reaches in every hour. The
    days are those of a device's `history`, or else outcomes of its latest forecast.
    """

    class Settings(HedgingSettings):
        confidence: Annotated[Number, Field(gt=0, le=1)] = 0.9
        """The share of days, or of outcomes, that must reach the profile in every hour."""
        history: dict[str, _HistoryFile] = Field(default_factory=dict)
        """By device: a file of its available kW on earlier days, with optional dates `start` and `end`."""
        samples: Annotated[int, Field(ge=2, le=2000, strict=True)] = 50
        """For a device without a history: how many outcomes of the latest forecast stand in for days."""

    _hedges = True

    def __init__(self, site: Site, settings: Any, rng: np.random.Generator) -> None:
        super().__init__(site, settings, rng)
        generators = [name for name in site.devices if is_generator(site, name)]
        for name in (name for name in settings.history if name not in generators):
            remedy = did_you_mean(name, generators) or "Remove it."
            raise bad_input("no PV or wind device has this name", remedy, key=f"controller.history.{name}")
        beliefs = beliefs_about(site, settings.assumed_sigma)
        self._sampled = [b for b in beliefs if b.name in generators and b.name not in settings.history]

    def figures(self) -> dict[str, float]:
        """Return the assumed error sizes, and each history's days, envelope energy and share of days that reach it."""
        figures = {f"{belief.name}_assumed_sigma": belief.sigma for belief in self._sampled}
        for name, profile_kw in self._profiles_kw.items():
            days_kw = self.settings.history[name].days_kw
            figures[f"{name}_history_days"] = len(days_kw)
            figures[f"{name}_profile_kwh"] = float(profile_kw.sum())
            figures[f"{name}_fitted_coverage"] = covered_share(profile_kw, days_kw)
        return figures

    def _adjusted_devices(self) -> frozenset[str]:
        return frozenset(self.settings.history)

    def _forecasts_to_plan_on(self, situation: Situation, end: int) -> Issued:
        """Return the forecasts, with each generator's envelope in place of its own."""
        first = situation.index
        sure_kw = {name: series_kw[first:end] for name, series_kw in self._fixed_kw.items()}
        sure_kw |= {belief.name: self._sampled_envelope_kw(belief, situation, end) for belief in self._sampled}
        return {**situation.issued, **{name: (first, series_kw.tolist()) for name, series_kw in sure_kw.items()}}

    def _sampled_envelope_kw(self, belief: ErrorBelief, situation: Situation, end: int) -> Floats:
        """Return the envelope of equally likely outcomes of a forecast, fitted for each local day by itself."""
        first, samples = situation.index, self.settings.samples
        if paths := joint_paths(situation, [belief], samples):
            outcomes_kw = paths.values_kw[belief.name][resampled(paths.weights, samples)]
        else:
            normals = belief.draw(self.rng, samples, end - first)
            outcomes_kw = belief.outcomes_kw(situation.forecast(belief.name, end - first), normals)
        midnights = np.flatnonzero(self.site.timeline.ends_day[first : end - 1]) + 1
        return np.concatenate([self._envelope_kw(day_kw) for day_kw in np.split(outcomes_kw, midnights, axis=1)])

    @cached_property
    def _profiles_kw(self) -> dict[str, Floats]:
        """Return the envelope by hour of the day, for each device with a history. The runs of a study share them."""
        histories: dict[str, MeasuredDays] = self.settings.history
        key = (self.settings.confidence, *((name, history.days_kw.tobytes()) for name, history in histories.items()))

        def fitted() -> dict[str, Floats]:
            return {name: self._envelope_kw(history.days_kw) for name, history in histories.items()}

        return self._shared.get("p-efficient profiles", key, fitted)

    @cached_property
    def _fixed_kw(self) -> dict[str, Floats]:
        """Return those envelopes for each step of the run."""
        return {
            name: self.site.timeline.daily_mean({hour * HOUR_S: kw for hour, kw in enumerate(profile_kw.tolist())})
            for name, profile_kw in self._profiles_kw.items()
        }

    def _envelope_kw(self, days_kw: Floats) -> Floats:
        """Return the lower envelope of these rows, or raise RunError if it is not proven best in time."""
        solution = lower_envelope(days_kw, self.settings.confidence, self.settings.time_limit)
        if solution.values is None or solution.status != "optimal":
            raise RunError(
                f"the p-efficient profile of {len(days_kw)} days was not solved in time. "
                "Raise controller.time_limit or controller.confidence, or use fewer days."
            )
        return solution.values
