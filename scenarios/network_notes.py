"""This module finds what a pandapower file holds that has no effect on a run, so that the user can be warned of it."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from hubloop.core.wording import first_few

_NAMED_ELEMENTS = 5


def unused_contents(net: Any) -> Iterator[str]:
    """Yield a note on each kind of content that a run ignores. `net` has been solved without the site."""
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
