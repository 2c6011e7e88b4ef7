"""The `{file, column, …}` form of a series."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hubloop.scenarios._schema import Context
from hubloop.scenarios._timeline import Floats


def read_series(spec: Mapping[str, Any], context: Context) -> Floats:
    path = context.folder / spec["file"]
    context.files.append(path)
    column = pd.read_csv(path, index_col=0)[spec["column"]]
    stamps_s = pd.to_datetime(column.index, utc=True).as_unit("s").asi8
    values = column.to_numpy(float)[np.searchsorted(stamps_s, context.timeline.edges_s[:-1], "right") - 1]
    return np.asarray(values * spec.get("scale", 1) + spec.get("offset", 0))
