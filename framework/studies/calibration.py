"""`hubloop.calibrate` finds the `noisy` settings that match a record of forecasts and measurements."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hubloop.core.error_model import Extent, pearson
from hubloop.core.errors import bad_input, did_you_mean, show
from hubloop.core.fields import duration_s
from hubloop.core.timeline import HOUR_S, Floats
from hubloop.scenarios.series.options import FileEntry, checked, is_finite
from hubloop.scenarios.series.records import Recording, checked_zone, read_recording, series_recording

# Less than a day of pairs gives no usable correlation.
_FEWEST_HOURS = 24
# Errors are so correlated that fewer hours leave sigma uncertain by more than about 10 %.
_ADVISED_HOURS = 300
# PV can briefly pass its rating, but more than this points to another unit.
_ABOVE_RATING = 1.2


@dataclass(frozen=True)
class Calibration:
    """`settings` is a scenario's `forecast` entry. Its shares are of `base_kw`, taken over `hours` of data."""

    settings: dict[str, Any]
    base_kw: float
    hours: float
    warnings: tuple[str, ...]


def calibrate(
    data: str | os.PathLike[str] | pd.DataFrame,
    *,
    measured: str,
    forecast: str,
    latest: str | None = None,
    rated_kw: float | None = None,
    load: bool = False,
    step: str = "1h",
    timezone: str | None = None,
    **file_keys: Any,
) -> Calibration:
    """Measure a recorded forecast's error, and give the keys of a `noisy` forecast with the same error.

    Parameters
    ----------
    data
        A file, or a DataFrame with times as its index.
    measured
        The column of measured values.
    forecast
        The column of forecasts that were issued 6 h or more ahead.
    latest
        The column of forecasts for the coming hour, if there is one.
    rated_kw
        For PV and wind: the rated power, in the unit of the columns. Errors are shares of it.
    load
        True for a load, in place of `rated_kw`. Errors are then shares of its mean.
    step
        The scenario's step, from `"1min"` to `"1h"`.
    timezone
        The zone of times that name none, such as `"Europe/Brussels"`.
    **file_keys
        Further keys of a series from a file.

    Returns
    -------
    calibration
        Has `settings`, as shares of `base_kw`, found from `hours` of data, and `warnings`.

    Examples
    --------
    >>> found = hubloop.calibrate("pv.csv", measured="measured", forecast="day_ahead", rated_kw=180)
    >>> result = hubloop.run("summer", overrides={"forecast.roof": found.settings})
    """
    if load == (rated_kw is not None):
        raise bad_input("errors are shares of a rating, or of a load's mean", "Give either rated_kw or load.")
    if rated_kw is not None and not (is_finite(rated_kw) and rated_kw > 0):
        raise bad_input(f"is {show(rated_kw)}", "Give a number above 0.", key="rated_kw")
    step_s = duration_s(step)
    if step_s < 60 or step_s % 1 or HOUR_S % step_s:
        raise bad_input(f"is {step}", "Give 1h, or a part of it down to 1min.", key="step")
    zone, lag = checked_zone(timezone), int(HOUR_S // step_s)
    keys = file_keys | ({"timezone": timezone} if timezone and not isinstance(data, pd.DataFrame) else {})
    recordings = [_column(data, name, zone, keys) for name in (measured, forecast, latest) if name is not None]
    hours = recordings[0].hours(zone)
    edges_s = np.arange(hours.start_s, hours.end_s + 1, int(step_s))
    columns_kw = np.array([recording.means(edges_s) for recording in recordings])
    warnings = [text for recording in recordings for text in recording.warnings]
    return _compared(columns_kw, rated_kw, lag, list(dict.fromkeys(warnings)))


def _column(data: object, name: str, zone: str, keys: dict[str, Any]) -> Recording:
    """Read one column of a file or a DataFrame, with its times."""
    if not isinstance(data, pd.DataFrame):
        return read_recording(checked(FileEntry, {**keys, "file": data, "column": name}), Path(), zone)
    if name not in data.columns:
        raise bad_input(f"there is no column {name!r}", did_you_mean(name, map(str, data.columns)))
    return series_recording(data[name], zone, keys)


def _compared(columns_kw: Floats, rated_kw: float | None, lag: int, warnings: list[str]) -> Calibration:
    """Return the size, correlation and bias of the forecast's error.

    The rows of `columns_kw` are the measurement, the forecast and perhaps the latest forecast. `lag` steps make an
    hour.
    """
    true_kw, is_whole = columns_kw[0], np.isfinite(columns_kw).all(axis=0)
    base_kw = rated_kw or float(np.abs(true_kw[is_whole]).sum() / max(is_whole.sum(), 1))
    is_counted = is_whole & Extent(base_kw, 0.0, rated_kw or math.inf).is_counted(true_kw)
    hours = float(is_counted.sum() / lag)
    if hours < _FEWEST_HOURS or not base_kw:
        what = "output above 1 % of the rating" if rated_kw else "demand"
        remedy = f"Give at least {_FEWEST_HOURS}, and check the unit of the columns."
        raise bad_input(f"only {hours if base_kw else 0:g} hours have a forecast and measured {what}", remedy)
    if rated_kw and (peak_kw := true_kw[is_counted].max()) > _ABOVE_RATING * rated_kw:
        raise bad_input(f"measurements reach {peak_kw:g}", "Give the rating in the columns' unit.", key="rated_kw")
    errors = (columns_kw[1:] - true_kw) / base_kw
    sigma, *near = np.sqrt((errors[:, is_counted] ** 2).mean(axis=1)).tolist()
    if sigma > 1:
        raise bad_input(f"the error is {sigma:.3g} times {base_kw:g}", "Check that both columns are in one unit.")
    is_pair = is_counted[:-lag] & is_counted[lag:]
    shares = {
        "correlation": pearson(errors[0, :-lag][is_pair], errors[0, lag:][is_pair]),
        "nowcast": near[0] / sigma if near and sigma else None,
    }
    settings: dict[str, Any] = {"type": "noisy", "sigma": round(sigma, 4)}
    for key, share in shares.items():
        if share is not None:
            settings[key] = round(min(max(share, 0.0), 1.0), 3)
            if not 0 <= round(share, 3) <= 1:
                warnings.append(
                    f"{key} came out as {share:.3g}; noisy takes 0 to 1, so it is set to {settings[key]:g}."
                )
    settings["bias"] = round(float(errors[0, is_counted].mean()), 4) + 0.0
    if missing := int((~is_whole).sum()):
        warnings.append(f"{missing / lag:g} hours lack a value in some column, and were left out.")
    if hours < _ADVISED_HOURS:
        warnings.append(f"Only {hours:g} hours count, so these figures are rough.")
    return Calibration(settings, base_kw, hours, tuple(warnings))
