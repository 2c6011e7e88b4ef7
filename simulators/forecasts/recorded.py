"""These models use a user's records: `replay` issues the recorded forecasts, and `real-errors` borrows their errors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Field, PlainValidator, ValidationInfo, WithJsonSchema, model_validator

from hubloop.core.error_model import (
    ErrorSize,
    Extent,
    ForecastContext,
    Recorded,
    forecast_context,
    last_day_repeated,
    pearson,
)
from hubloop.core.errors import bad_input, did_you_mean
from hubloop.core.fields import Number
from hubloop.core.site import Outcomes
from hubloop.core.timeline import DAY_S, HOUR_S, Floats, Integers, Timeline
from hubloop.scenarios.series.forms import Series, not_negative
from hubloop.scenarios.series.issues import Issue, IssueFile, read_issues
from hubloop.scenarios.series.options import FileEntry, FileOptions, Name, checked
from hubloop.scenarios.series.records import read_recording
from hubloop.simulators.forecasts.forecaster import Forecaster, ForecastTarget, after_last_error, forecast_rng

_YEAR_DAYS = 365.25
# A recorded day is as unlike for lying this far off in the year as for a mean this many standard deviations off.
_UNLIKE_DAYS, _UNLIKE_DEVIATIONS = 30.0, 0.3
# Measurements this many times smaller or larger than the series suggest a wrong `scale`. The second is wide, since
# a record with a summer's PV may serve a dull winter day.
_SUSPECT_SMALLER, _SUSPECT_LARGER = 4.0, 200.0


def _in_range(values: Floats, info: ValidationInfo) -> Floats:
    """Refuse negative values, unless the series that they forecast can be negative."""
    return values if forecast_context(info).may_be_negative else not_negative(values, info)


ForecastSeries = Annotated[Series, AfterValidator(_in_range)]


@dataclass(frozen=True)
class Issues(Recorded):
    """This holds a file's forecasts, each with the step from which it is known."""

    oldest_first: list[Issue]


def _read_issues(spec: object, info: ValidationInfo) -> Issues:
    """Read the file under `issues`, and refuse it if some step has no forecast that was issued in time."""
    context = forecast_context(info)
    entry = checked(IssueFile, {"file": spec} if isinstance(spec, str | Path) else spec)
    issues = read_issues(entry, context.name, context)
    is_covered = np.full(context.timeline.count, info.data.get("values") is not None)
    for known_from, first, values in issues:
        steps = first + np.flatnonzero(np.isfinite(values).any(axis=0))
        is_covered[steps[steps >= known_from]] = True
        if not context.may_be_negative and (values < 0).any():
            raise bad_input(f"has a value of {np.nanmin(values):g}", "Give values of 0 or more; check `scale`.")
    if not is_covered.all():
        when = context.timeline.label(int(np.argmin(is_covered)))
        raise bad_input(
            f"has no forecast for {when} that was issued by then", "Add one, or give `values` for such gaps."
        )
    return Issues(issues)


class Replay(Forecaster):
    """This issues a recorded forecast. `sigma` and `nowcast` only tell a hedging controller how far to trust it."""

    class Settings(ErrorSize):
        values: ForecastSeries | None = None
        """One forecast for the whole run. Beside `issues`, it serves the steps that no issue covers."""
        issues: (
            Annotated[
                Issues,
                PlainValidator(_read_issues),
                WithJsonSchema({"anyOf": [{"type": "string"}, IssueFile.model_json_schema()]}),
            ]
            | None
        ) = None
        """A file of forecasts with their times of issue, such as a run's `forecasts.csv`. The newest one holds."""
        members: Annotated[list[ForecastSeries], Field(min_length=2)] | None = None
        """An ensemble's series, the outcomes of `stochastic`. Without `values`, their mean is the forecast."""
        latest: ForecastSeries | None = None
        """The forecast for the coming hour, where that is better."""
        correct: bool = False
        """Whether to add the error of the last measured step, fading by `correlation` each hour."""

        @model_validator(mode="after")
        def _has_one_source(self) -> Self:
            if self.values is None and self.issues is None and self.members is None:
                raise bad_input("is missing", "Give `values`, `issues` or `members`.", key="values")
            if self.issues is not None and self.members is not None:
                raise bad_input("stands beside `issues`", "Give that file a column `member` instead.", key="members")
            return self

    def __init__(self, target: ForecastTarget, settings: Any, rng: np.random.Generator) -> None:
        super().__init__(target, settings, rng)
        self._waiting: list[Issue] = settings.issues.oldest_first[::-1] if settings.issues else []
        self._members = np.array(settings.members or np.zeros((0, target.timeline.count)))
        if self._waiting:
            self._members = np.full((len(self._waiting[0].values), target.timeline.count), np.nan)
        values = self._members.mean(axis=0) if settings.values is None else settings.values
        self._use(np.array(values), settings.latest)

    def _use(self, values: Floats, latest: Floats | None) -> None:
        """Take `values` as the forecast until an issue replaces them, and `latest` as that for the coming hour."""
        # The newest forecast known for each step, and the step at which the newest issue ends.
        self._values, self._latest, self._reach = values, latest, 0
        known = np.concatenate([values, *(issue.values.ravel() for issue in self._waiting)])
        self._extent = self.target.extent(known[np.isfinite(known)])

    def issue_end(self, first: int, end: int) -> int:
        """Return the horizon's end, or that of the newest issue if it reaches further."""
        self._take_in_issues(first)
        return max(end, self._reach)

    def predict(self, first: int, end: int, measured: Floats) -> Floats:
        """Return the newest recorded forecast for each step, with `latest` in the coming hour."""
        self._take_in_issues(first)
        forecast = self._corrected(self._values, first, end, measured)
        if self._latest is not None:
            count = min(self.target.timeline.steps(HOUR_S), end - first)
            forecast[:count] = self._corrected(self._latest, first, first + count, measured)
        return forecast

    def outcomes(self, first: int, end: int, measured: Floats) -> Outcomes | None:
        """Return the ensemble's members, each moved as `latest` and `correct` move the forecast."""
        present = np.flatnonzero(np.isfinite(self._members[:, first:end]).any(axis=1))
        if present.size < 2:
            return None
        forecast, members = self.predict(first, end, measured), self._members[present, first:end]
        moved = np.where(np.isnan(members), forecast, members + forecast - self._values[first:end])
        return Outcomes(self._extent.clip(moved).tolist(), present.tolist(), [0.0] * present.size)

    def _take_in_issues(self, step: int) -> None:
        """Write the issues that are known by this step over the older forecasts."""
        while self._waiting and self._waiting[-1].known_from <= step:
            issue = self._waiting.pop()
            has_value = np.isfinite(issue.values).any(axis=0)
            steps, members = issue.first + np.flatnonzero(has_value), issue.values[:, has_value]
            self._members[:, steps], self._values[steps] = members, np.nanmean(members, axis=0)
            self._reach = issue.end

    def _corrected(self, series: Floats, first: int, end: int, measured: Floats) -> Floats:
        """Return these steps of a series, with gaps filled from the day before, and the last error if `correct`."""
        recorded = series[first:end].copy()
        if np.isnan(recorded).any():
            recorded = last_day_repeated(series[:end], self.target._daily_timeline())[first:end]
        if not (self.settings.correct and first):
            return recorded
        error = measured[-1] - series[first - 1]
        return after_last_error(recorded, error, self.settings.correlation, self._extent, self.target.timeline)


class RecordFile(FileOptions):
    """A file of forecasts and of what was then measured."""

    measured: Name
    """The column with the measurements."""
    forecast: Name
    """The column with the forecasts, as issued 6 h or more ahead."""
    latest: Name | None = None
    """A column with the forecast for the coming hour."""
    scale: Number = 1.0
    """What brings the columns to the unit of the series, such as the rating for values per kW installed."""
    offset: Number = 0.0
    """What is then added to each value."""


@dataclass(frozen=True)
class ErrorRecord(Recorded):
    """This holds the errors of a record's whole days, and says which of them suit each day of the run."""

    # By local date, in days since 1970: the errors at each time of day, in a row for `forecast` and one for `latest`.
    errors: Mapping[int, Floats]
    # For each day of the run, the recorded dates that are most like it.
    similar: Integers
    # The record's own `sigma`, `correlation` and `nowcast`.
    size: Mapping[str, float]
    # The `similar` of the series with which it shares its days.
    leading: Integers | None = None


def _read_record(spec: object, info: ValidationInfo) -> ErrorRecord:
    """Read the file under `record`, and warn if its measurements are far from the size of the series."""
    context, entry = forecast_context(info), checked(RecordFile, spec)
    if context.truth is None:
        raise bad_input("needs a true series to lay its errors on", "Use `noisy` for a device with no planning block.")
    dates, columns = _whole_days(entry, context)
    if dates.size < 2:
        raise bad_input(f"has {dates.size} whole days with a value in every column", "Give at least two; better 100.")
    measured, errors = columns[:, 0], columns[:, 1:] - columns[:, :1]
    ratio = np.abs(measured).max() / (np.abs(context.truth).max() or np.nan)
    if ratio < 1 / _SUSPECT_SMALLER or ratio > _SUSPECT_LARGER:
        text = f"The measurements in {entry.file} reach {ratio:.3g} times the highest value of {context.name}."
        context.warnings.append(f"{text} Its errors are laid on as they are, so check `scale`.")
    similar = _similar_days(dates, measured, context.truth, context.timeline)[:, : info.data.get("similar_days", 1)]
    return ErrorRecord(dict(zip(dates.tolist(), errors, strict=True)), similar, _size(measured, errors, context))


def _whole_days(entry: RecordFile, context: ForecastContext) -> tuple[Integers, Floats]:
    """Return the local dates that lack no value, and their values by date, column and time of day."""
    run, keys = context.timeline, {key: value for key, value in entry if key in FileEntry.model_fields}
    recordings = []
    for key in ("measured", "forecast", "latest"):
        if (column := getattr(entry, key)) is not None:
            column_entry = FileEntry.model_construct(**keys, column=column)
            recordings.append(read_recording(column_entry, context.folder, run.timezone))
            context.warnings.extend(recordings[-1].warnings)
    context.files.append(entry.path_from(context.folder))
    hours = recordings[0].hours(run.timezone)
    start_s = hours.start_s + (run.start_s - hours.start_s) % run.step_s
    span = Timeline(start_s, run.step_s, max((hours.end_s - start_s) // run.step_s, 1), run.timezone)
    table = np.full((span.day[-1] + 1, len(recordings), run.steps(DAY_S)), np.nan)
    table[span.day, :, span.step_of_day] = np.array([recording.means(span.edges_s) for recording in recordings]).T
    is_whole = np.isfinite(table).all(axis=(1, 2))
    return _first_date(span) + np.flatnonzero(is_whole), table[is_whole]


def _first_date(timeline: Timeline) -> int:
    """Return the local date of the first step, in days since 1970."""
    return int(timeline.local_clock_s(timeline.edges_s[:1])[0] // DAY_S)


def _similar_days(dates: Integers, measured: Floats, truth: Floats, timeline: Timeline) -> Integers:
    """Return for each day of the run all recorded dates, from the most alike on.

    The distance is Euclidean in two measures: the days between the dates in the year, and the difference of the means.
    """
    ranked = []
    for day in range(timeline.day[-1] + 1):
        steps = slice(*np.searchsorted(timeline.day, [day, day + 1]))
        means = measured[:, timeline.step_of_day[steps]].mean(axis=1)
        deviations = (means - truth[steps].mean()) / (means.std() or np.inf)
        days_off = (dates - _first_date(timeline) - day + _YEAR_DAYS / 2) % _YEAR_DAYS - _YEAR_DAYS / 2
        ranked.append(np.argsort(np.hypot(deviations / _UNLIKE_DEVIATIONS, days_off / _UNLIKE_DAYS), kind="stable"))
    return dates[np.array(ranked)]


def _size(measured: Floats, errors: Floats, context: ForecastContext) -> dict[str, float]:
    """Return the record's `sigma`, `nowcast` and `correlation`, for the controllers that hedge and for `correct`."""
    base = 1.0 if context.is_in_own_unit else context.rated_kw or float(np.abs(measured).mean())
    extent = Extent(base, 0.0, context.rated_kw or np.inf)
    is_counted, lag = extent.is_counted(measured), context.timeline.steps(HOUR_S)
    far, near = errors[:, 0], errors[:, -1]
    if not far[is_counted].any():
        return {"sigma": 0.0}
    is_pair = is_counted[:, :-lag] & is_counted[:, lag:]
    far_rms, near_rms = (float(np.sqrt(np.mean(error[is_counted] ** 2))) for error in (far, near))
    correlation = pearson(far[:, :-lag][is_pair], far[:, lag:][is_pair]) or 0.0
    sigma = far_rms if context.is_in_own_unit else min(far_rms / (base or 1.0), 1.0)
    return {"sigma": sigma, "nowcast": min(near_rms / far_rms, 1.0), "correlation": max(correlation, 0.0)}


class RealErrors(Replay):
    """This forecasts the truth, plus for each day the recorded errors of a similar day that is drawn at random.

    Errors stay at their time of day and in their order, so they keep their heavy tails and their errors of timing.
    """

    class Settings(ErrorSize):
        similar_days: Annotated[int, Field(ge=1, le=100_000, strict=True)] = 10
        """From how many of the most similar recorded days each day's errors are drawn."""
        record: Annotated[ErrorRecord, PlainValidator(_read_record), WithJsonSchema(RecordFile.model_json_schema())]
        """The file with the forecasts and measurements, and its columns."""
        same_days_as: str | None = None
        """Another `real-errors` forecast. Both then take their errors from one day, and so err together as they did."""
        correct: bool = False
        """Whether to add the error of the last measured step, fading by `correlation` each hour."""

    @classmethod
    def linked(cls, name: str, settings: Mapping[str, Any]) -> Any:
        """Return the settings with the days of `same_days_as`, and the record's error size for keys that are
        not set.
        """
        stated, leading = settings[name], None
        if (leader := stated.same_days_as) is not None:
            free = [n for n, other in settings.items() if isinstance(other, cls.Settings) and not other.same_days_as]
            if leader not in free:
                message = "names no `real-errors` forecast that draws its own days"
                raise bad_input(message, did_you_mean(leader, free) or "Remove it.", key="same_days_as")
            leading = settings[leader].record.similar
        record = stated.record
        # A study holds a scenario for each of its days, so each keeps only the errors that it can draw.
        needed = np.union1d(record.similar, record.similar if leading is None else leading).tolist()
        errors = {date: record.errors[date].copy() for date in needed if date in record.errors}
        unstated = {key: share for key, share in record.size.items() if key not in stated.model_fields_set}
        return stated.model_copy(update={"record": replace(record, errors=errors, leading=leading), **unstated})

    def __init__(self, target: ForecastTarget, settings: Any, rng: np.random.Generator) -> None:
        Forecaster.__init__(self, target, settings, rng)
        record, timeline, extent = settings.record, target.timeline, target.extent(target.truth)
        dates = _drawn(record.similar, rng)
        if record.leading is not None:
            shared = _drawn(record.leading, forecast_rng(target.seed, settings.same_days_as))
            dates = np.where(np.isin(shared, list(record.errors)), shared, dates)
        errors = np.array([record.errors[date] for date in dates])[timeline.day, :, timeline.step_of_day].T
        forecasts = extent.clip(target.truth + errors * (target.truth > 0 if extent.is_solar else 1))
        self._waiting, self._members = [], np.zeros((0, timeline.count))
        self._use(forecasts[0], forecasts[1] if len(forecasts) > 1 else None)


def _drawn(similar: Integers, rng: np.random.Generator) -> Integers:
    """Draw one date from each row of similar dates."""
    return similar[np.arange(len(similar)), rng.integers(similar.shape[1], size=len(similar))]
