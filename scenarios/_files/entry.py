"""The `{file, column, …}` form of a series."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hubloop.scenarios._errors import bad_input, did_you_mean
from hubloop.scenarios._schema import Context
from hubloop.scenarios._timeline import HOUR_S, Floats

_KEYS = ["file", "column", "scale", "offset", "timezone", "reading"]


def read_series(spec: Mapping[str, Any], context: Context) -> Floats:
    for key in set(spec) - set(_KEYS):
        raise bad_input("unknown key", did_you_mean(key, _KEYS), key=key)
    path = context.folder / spec["file"]
    if not path.is_file():
        raise bad_input(f"{path} does not exist", "The path is relative to the scenario.", key="file")
    context.files.append(path)
    table = pd.read_csv(path, index_col=0)
    if spec.get("column") not in table:
        raise bad_input("no such column", did_you_mean(spec.get("column"), table.columns), key="column")
    values = table[spec["column"]].to_numpy(float)
    if pd.Timestamp(table.index[0]).tz:
        stamps = pd.to_datetime(table.index, utc=True)
    else:
        zone = spec.get("timezone", context.timeline.timezone)
        stamps = pd.to_datetime(table.index).tz_localize(zone, ambiguous="infer")
    edges_s = stamps.as_unit("s").asi8
    reading = spec.get("reading", "mean")
    if reading == "counter":
        values = np.diff(values)
    else:
        edges_s = np.append(edges_s, 2 * edges_s[-1] - edges_s[-2])
    if reading != "mean":
        values = values * HOUR_S / np.diff(edges_s)
    steps_s = context.timeline.edges_s
    if steps_s[0] < edges_s[0] or steps_s[-1] > edges_s[-1]:
        raise bad_input("the file does not cover the run", "Move the run.", key="file")
    cuts_s = np.union1d(steps_s, edges_s[(edges_s > steps_s[0]) & (edges_s < steps_s[-1])])
    parts = values[np.searchsorted(edges_s, cuts_s[:-1], "right") - 1]
    parts *= np.diff(cuts_s) / context.timeline.step_s
    means = np.add.reduceat(parts, np.searchsorted(cuts_s, steps_s[:-1]))
    return np.asarray(means * spec.get("scale", 1) + spec.get("offset", 0))
