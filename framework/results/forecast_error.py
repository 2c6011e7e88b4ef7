"""The error that a run's forecasts turned out to have."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hubloop.core.error_model import FULL_LEAD_H, pearson
from hubloop.core.timeline import HOUR_S, Floats, Integers
from hubloop.runtime.closed_loop import Loop
from hubloop.simulators.forecasts.forecaster import ForecastTarget


def forecast_errors(loop: Loop) -> dict[str, dict[str, Any]]:
    """Return the error figures of each forecast.

    Runs pool as `sqrt(sum(count * rms**2) / sum(count))`. `rms` is None where `count` is 0.
    """
    errors = {}
    for name, model in loop.controller.site.forecasts.items():
        issues = [(first, values) for first, target, values in loop.record.forecasts if target == name]
        errors[name] = {"type": model.name, **realised_error(loop.forecast_target(name), issues)}
    return errors


def flattened(issues: Sequence[tuple[int, Floats]]) -> tuple[Integers, Integers, Floats]:
    """Return, for every value of every issue, the step at which it was issued, its lead in steps, and the value."""
    lengths = np.array([len(values) for _, values in issues], dtype=int)
    issued = np.repeat(np.array([first for first, _ in issues], dtype=int), lengths)
    lead = np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)
    return issued, lead, np.concatenate([np.zeros(0), *(values for _, values in issues)])


def _rms(errors: Floats) -> float | None:
    return float(np.sqrt(errors @ errors / errors.size)) if errors.size else None


def realised_error(target: ForecastTarget, issues: Sequence[tuple[int, Floats]]) -> dict[str, Any]:
    """Return the bias, root mean square and one-hour correlation of a forecast's errors, as shares of its base.

    `issues` are first steps with their values. The truth is NaN where a run that was cut short never came. The main
    figures count the leads at which an error has its full size, and the nowcast counts the first step of each issue.
    """
    true_kw, timeline = target.truth, target.timeline
    known_kw = true_kw[np.isfinite(true_kw)]
    extent = target.extent(known_kw if known_kw.size else np.zeros(1))
    issued, lead, forecast_kw = flattened(issues)
    true_kw = true_kw[issued + lead]
    errors = (forecast_kw - true_kw) / (extent.base_kw or 1.0)
    is_counted = extent.is_counted(true_kw) & np.isfinite(true_kw) & (extent.base_kw > 0)
    is_far = is_counted & (lead >= timeline.steps(FULL_LEAD_H * HOUR_S))
    far, near = errors[is_far], errors[is_counted & (lead == 0)]
    lag = timeline.steps(HOUR_S)
    is_pair = is_far[:-lag] & is_far[lag:] & (lead[lag:] - lead[:-lag] == lag)
    correlation = pearson(errors[:-lag][is_pair], errors[lag:][is_pair])
    return {
        "base_kw": None if extent.is_in_own_unit else float(extent.base_kw),
        "rms": _rms(far),
        "bias": float(far.mean()) if far.size else None,
        "correlation": correlation,
        "count": far.size,
        "nowcast_rms": _rms(near),
        "nowcast_count": near.size,
    }
