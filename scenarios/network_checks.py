"""This module finds the faulty rows of a pandapower network, and what it holds that has no effect on a run."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from hubloop.core.errors import bad_input, show
from hubloop.core.wording import first_few

_NAMED_ELEMENTS = 5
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
    if name == "line" and column in ("max_i_ka", "df"):
        # The loading would be negative, and so within any limit.
        return numbers < 0, "", "Give a number above 0."
    if has_failed and (name, column) == ("trafo", "vkr_percent"):
        return ~(numbers <= pd.to_numeric(rows.vk_percent, errors="coerce")), "", "Give a number up to 'vk_percent'."
    is_optional = name not in _BRANCHES if column == "sn_mva" else (name, column) == ("shunt", "vn_kv")
    if _ABOVE_ZERO.fullmatch(column) and not is_optional:
        return ~numbers.between(0, np.inf, "neither") if has_failed else numbers < 0, "", "Give a number above 0."
    if has_failed and (name, column) == ("line", "x_ohm_per_km"):
        return ~np.isfinite(numbers) | (numbers == 0), "", "Give a reactance, or join the buses with a switch."
    return ~np.isfinite(numbers) & (has_failed and bool(_FINITE.fullmatch(column))), "", "Give a number."


def unused_contents(net: Any) -> Iterator[str]:
    """Yield a note on each kind of content that a run ignores, or that is hardly meant.

    `net` has been solved without the site.
    """
    if rows := _rows(net, ("gen", "sgen"), "reactive_capability_curve"):
        if "q_capability_characteristic" not in net:
            yield (
                f"the reactive capability curve of {rows} is not used, as in pandapower, until "
                "create_q_capability_characteristics_object has been called."
            )
        elif not net.user_pf_options.get("enforce_q_lims"):
            yield f"the reactive capability curve of {rows} is not used, as enforce_q_lims is not in user_pf_options."
    if rows := _rows(net, ("load", "sgen", "storage", "dcline"), "controllable"):
        yield f"{rows} will not be dispatched, though controllable. Only the scenario's devices are."
    if rows := _rows(net, ("asymmetric_load", "asymmetric_sgen"), "in_service"):
        yield f"the power of {rows} is spread evenly over the phases, as the power flow is balanced."
    if taps := first_few(list(_ignored_taps(net)), _NAMED_ELEMENTS):
        yield (
            f"the tap of {taps} is off its neutral position, but has no effect, as in pandapower. "
            'Set its tap_changer_type, usually to "Ratio", and its tap_side.'
        )
    lines, bus_kv = net.line[net.line.in_service.eq(True)], net.bus.vn_kv
    # Reduced networks, such as pandapower's case145, have such resistances on purpose.
    for index in lines.index[lines.r_ohm_per_km < 0][:1]:
        yield f"table 'line', row {index}, column 'r_ohm_per_km' is negative, so the line gives power and loses none."
    for index in lines.index[~np.isclose(bus_kv.loc[lines.from_bus], bus_kv.loc[lines.to_bus])][:1]:
        yield f"table 'line', row {index} joins buses whose 'vn_kv' differ, so it also acts as an ideal transformer."
    unchecked = [f"line_dc {index}" for index in net.line_dc.index[net.line_dc.in_service]]
    carries_current = net.res_line.i_ka > 0
    unchecked += [f"line {index}" for index in net.line.index[carries_current & net.res_line.loading_percent.isna()]]
    if len(net.switch) and "in_ka" in net.switch:
        is_ideal = net.switch.closed & (net.switch.et == "b") & net.switch.in_ka.notna() & ~(net.switch.z_ohm > 0)
        is_unread = net.switch.closed & (net.switch.et == "t3") & net.switch.in_ka.notna()
        unchecked += [f"switch {index}" for index in net.switch.index[is_ideal | is_unread]]
    if unchecked:
        yield f"the loading of {first_few(unchecked, _NAMED_ELEMENTS)} is not checked."


def stricter_limits(net: Any, voltage_pu: tuple[float, float], max_loading_percent: float) -> Iterator[str]:
    """Yield a note if the file's limits, which serve its optimal power flow, could be broken unnoticed in a run."""
    branches = ("line", "trafo", "trafo3w")
    is_stricter = {
        "min_vm_pu": (_numbers(net.bus, "min_vm_pu") > voltage_pu[0]).any(),
        "max_vm_pu": (_numbers(net.bus, "max_vm_pu") < voltage_pu[1]).any(),
        "max_loading_percent": any(
            _numbers(net[table], "max_loading_percent").between(0, max_loading_percent, "neither").any()
            for table in branches
        ),
    }
    if columns := [column for column, applies in is_stricter.items() if applies]:
        yield (
            f"its own {', '.join(columns)} would be stricter, but only network.voltage_pu and "
            "network.max_loading_percent are used."
        )


def _ignored_taps(net: Any) -> Iterator[str]:
    """Name each transformer whose tap pandapower leaves out, for want of a known type of tap changer or of a side."""
    for table, tap in (("trafo", "tap"), ("trafo", "tap2"), ("trafo3w", "tap")):
        columns = [f"{tap}_{key}" for key in ("pos", "neutral", "side", "changer_type", "dependency_table")]
        rows = net[table][net[table].in_service.eq(True)].reindex(columns=columns)
        position, neutral, side, changer_type, has_table = (rows[column] for column in columns)
        is_known = changer_type.isin(("Ratio", "Symmetrical", "Ideal")) | has_table.isin([True])
        is_moved = (pd.to_numeric(position) - pd.to_numeric(neutral).fillna(0)).abs() > 0
        yield from (f"{table} {index}" for index in rows.index[is_moved & ~(is_known & side.isin(("hv", "mv", "lv")))])


def _numbers(table: pd.DataFrame, column: str) -> pd.Series:
    """Return a column as numbers, which is empty if the table lacks it."""
    return pd.to_numeric(table[column], errors="coerce") if column in table else pd.Series(dtype=float)


def _rows(net: Any, tables: tuple[str, ...], flag: str) -> str:
    """Name the elements in service that have this flag set."""
    names = [
        f"{table} {index}"
        for table in tables
        if flag in net[table]
        for index in net[table].index[net[table][flag].eq(True) & net[table].in_service.eq(True)]
    ]
    return first_few(names, _NAMED_ELEMENTS)
