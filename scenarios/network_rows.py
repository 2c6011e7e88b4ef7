"""This module finds the row of a pandapower network that its power flow would stumble over, or misread."""

import re
from typing import Any

import numpy as np
import pandas as pd

from hubloop.core.errors import bad_input, show

_BUS_COLUMNS = re.compile(r"(from_|to_|[hml]v_)?bus")
# The table that a switch's `element` lies in, by its `et`.
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
# The numbers that a power flow needs. It divides by the first kind, or takes them as sizes.
_ABOVE_ZERO = re.compile(r"length_km|parallel|vn_([hml]v_)?kv|vm_pu|sn_([hml]v_)?mva|vk_([hml]v_)?percent")
_FINITE = re.compile(
    r"[rxcg]_\w+_per_km|[rx]_ohm|[rx](ft|tf)_pu|[gb][ft]_pu|p[sz]?_(\w_)?mw|q[sz]?_(\w_)?mvar|scaling|step|va_degree"
    r"|vkr_([hml]v_)?percent|pfe_kw|i0_percent|shift_([ml]v_)?degree|const_\w+_percent"
)
# These may be empty: a rating of anything but a branch, and a shunt's voltage, which is then that of its bus.
_BRANCHES = ("trafo", "trafo3w", "impedance")


def check_rows(net: Any, has_failed: bool) -> None:
    """Raise an error that names the table, row and column of the first faulty cell.

    pandapower puts a load at a missing bus on another bus without a word, and takes a negative length as it comes, so
    these are always refused. Other cells, and rows out of service, are only blamed once the power flow has failed.
    """
    tables = {name: table for name, table in net.items() if isinstance(table, pd.DataFrame) and len(table)}
    tables = {name: table for name, table in tables.items() if not re.match(r"_|res_|.*_table$", name)}
    for in_service in (True, False) if has_failed else (True,):
        for name, table in tables.items():
            rows = table[table.get("in_service", pd.Series(True, table.index)).eq(True) == in_service]
            for column in rows:
                is_wrong, message, remedy = _faults(net, name, rows, str(column), has_failed)
                if is_wrong.any():
                    index = rows.index[is_wrong][0]
                    cell = rows.loc[[index], column].tolist()[0]
                    value = "empty" if pd.isna(cell) else show(cell)
                    raise bad_input(f"table {name!r}, row {index}, column {column!r} is {value}{message}", remedy)


def _faults(net: Any, name: str, rows: pd.DataFrame, column: str, has_failed: bool) -> tuple[pd.Series, str, str]:
    """Return which cells of a column are faulty, what to add to the message, and the remedy."""
    numbers = pd.to_numeric(rows[column], errors="coerce").astype(float)
    if _BUS_COLUMNS.fullmatch(column):
        return ~rows[column].isin(net.bus.index), ", and there is no such bus", "Give the index of a row in 'bus'."
    if name == "switch" and column == "element":
        exists = [et in _SWITCHED and at in net[_SWITCHED[et]].index for et, at in zip(rows.et, numbers, strict=True)]
        return ~pd.Series(exists, rows.index), ", and there is no such element", "Correct it, or its 'et'."
    is_optional = name not in _BRANCHES if column == "sn_mva" else (name, column) == ("shunt", "vn_kv")
    if _ABOVE_ZERO.fullmatch(column) and not is_optional:
        return ~numbers.between(0, np.inf, "neither") if has_failed else numbers < 0, "", "Give a number above 0."
    if has_failed and (name, column) == ("line", "x_ohm_per_km"):
        return ~np.isfinite(numbers) | (numbers == 0), "", "Give a reactance, or join the buses with a switch."
    return ~np.isfinite(numbers) & (has_failed and bool(_FINITE.fullmatch(column))), "", "Give a number."
