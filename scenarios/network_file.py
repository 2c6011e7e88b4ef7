"""This module reads and checks the user's pandapower network, and solves it once with no exchange.

pandapower's reader imports the modules that a file names, builds their objects, and lets pandas open a path found in
it. Here only tables of numbers and text are taken, and all else is left out.
"""

import copy
import json
import logging
import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from hubloop.core.errors import InputError, amending, bad_input, did_you_mean
from hubloop.core.fields import Context
from hubloop.core.limits import MOST_BUSES, MOST_NETWORK_BYTES
from hubloop.core.text_file import decode, read_bytes
from hubloop.core.wording import first_few
from hubloop.scenarios.network_checks import check_rows, unused_contents

# One solver everywhere, whatever else is installed.
SOLVER_OPTIONS = {"numba": False, "lightsim2grid": False}
SAVE_REMEDY = "Save the network with pandapower.to_json(net, 'net.json')."
# Results, drawings and labels: no power flow depends on them.
_IRRELEVANT = re.compile(r"_.*|res_.*|.*_geodata|group|measurement|name|std_types|(OPF_)?converged|user_pf_options")
# These are not loaded, and `unused_contents` says so.
_LEFT_OUT = re.compile(r".*_cost|controller|protection")
_LOOKUP_TABLES = ("trafo_characteristic_table", "shunt_characteristic_table", "q_capability_curve_table")
# The second is its name in pandapower 3.0.
_CAPABILITY_CURVES = ("q_capability_characteristic", "q_capability_curve_characteristic")
_NUMBER_TYPES = re.compile(r"u?int(8|16|32|64)|float(32|64)|bool|U?Int(8|16|32|64)|Float(32|64)|boolean")
_SETTINGS = ("version", "format_version", "f_hz", "sn_mva", "sn_kva")
# The options that change the model. Those that choose a solver, or its starting point, are ours.
_OPTIONS = (
    *("calculate_voltage_angles", "trafo_model", "trafo_loading", "trafo3w_losses", "switch_rx_ratio"),
    *("enforce_q_lims", "enforce_p_lims", "voltage_depend_loads", "consider_line_temperature"),
    *("distributed_slack", "neglect_open_switch_branches"),
)


@dataclass(frozen=True)
class GridFile:
    """A grid file is a saved network, with the bus of the devices that name none."""

    data: bytes = field(repr=False)
    bus_index: int

    @property
    def as_saved(self) -> Any:
        """Return the network, solved without the site. It is shared, and must not be changed."""
        return _solved(self.data)[0]

    def net(self) -> Any:
        """Return a copy of the network that the caller may change."""
        return copy.deepcopy(self.as_saved)


@contextmanager
def quietly() -> Iterator[None]:
    """Silence pandapower's notes on its formats and on failed iterations, which are of no use to a site's modeller."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            yield
    finally:
        logger.setLevel(level)


def read_grid(file: str, bus: int | str, context: Context) -> GridFile:
    """Read a network's file, find the site's bus in it, and add the notes on what is unused to the context."""
    path = context.folder / os.path.expanduser(file)
    with amending(key="file", file=str(path)):
        if not os.path.isfile(path):
            beside = [other.name for other in path.parent.glob("*.json")] if os.path.isdir(path.parent) else []
            raise bad_input("no such file", did_you_mean(path.name, beside) or "The path is relative to the scenario.")
        data = read_bytes(path, MOST_NETWORK_BYTES, "Save it without results, or cut out the site's feeder.")
        net, notes = _solved(data)
    context.files.append(path)
    context.warnings += [f"{file}: {note}" for note in notes]
    return GridFile(data, find_bus(net, bus, context))


@lru_cache(maxsize=4)
def _solved(data: bytes) -> tuple[Any, list[str]]:
    """Return the network in these bytes with its power flow solved, and the notes on what is unused."""
    import pandapower

    try:
        with quietly():
            net, notes = _build_net(data)
            check_rows(net, has_failed=False)
            try:
                pandapower.runpp(net, **SOLVER_OPTIONS)
            except Exception:
                check_rows(net, has_failed=True)
                raise
            notes += unused_contents(net)
    except InputError:
        raise
    except pandapower.LoadflowNotConverged:
        message = "its power flow does not converge, even without the site"
        raise bad_input(message, "Try pandapower.diagnostic.") from None
    # pandapower answers a faulty network with exceptions of any type.
    except Exception as error:
        message = f"pandapower cannot use it: {type(error).__name__}: {str(error)[:300]}"
        raise bad_input(message, "Check that pandapower.runpp solves it, and save it again.") from None
    return net, notes


def find_bus(net: Any, bus: int | str, context: Context) -> int:
    """Return the index of a supplied bus, or raise an InputError under the key `bus`."""
    index = find_row(net.bus, bus, "bus", "bus", context)
    if not net.bus.in_service[index]:
        raise bad_input("is out of service", "Set its in_service in the network, or choose another bus.", key="bus")
    if np.isnan(net.res_bus.vm_pu[index]):
        raise bad_input("is cut off from the supply", "Check the lines and switches that lead to it.", key="bus")
    return index


def find_row(table: pd.DataFrame, wanted: int | str, noun: str, key: str, context: Context) -> int:
    """Return the index of the wanted row. A number is an index, and text is a name; a number that is no index may be
    one too.
    """
    names = table["name"].dropna().astype(str)
    named = names.index[names == str(wanted)].tolist()
    if isinstance(wanted, int) and wanted in table.index:
        if named and wanted not in named:
            context.warnings.append(
                f'{noun} {wanted} is taken as an index. For the one of that name, write "{wanted}".'
            )
        return wanted
    if len(named) == 1:
        return int(named[0])
    if named:
        remedy = f"Give an index: {', '.join(map(str, named[:20]))}."
        raise bad_input(f"more than one {noun} has this name", remedy, key=key)
    span = f"Give an index, from {table.index.min()} to {table.index.max()}." if len(table) else "Remove it."
    hint = isinstance(wanted, str) and did_you_mean(wanted, names)
    raise bad_input(f"the network has no such {noun}", hint or span, key=key)


def element_name(net: Any, table: str, index: int) -> str:
    """Return an element's table and index, with its name if it has one, for a message."""
    name = net[table].at[index, "name"]
    return f"{table} {index} ({name})" if isinstance(name, str) and name else f"{table} {index}"


def _build_net(data: bytes) -> tuple[Any, list[str]]:
    """Return the network in today's format, and what the user should know was left out."""
    import pandapower

    saved = _saved_entries(data)
    net, left_out = pandapower.create_empty_network(), []
    for key, entry in saved.items():
        if _IRRELEVANT.fullmatch(key) or key in _SETTINGS:
            continue
        if key in _CAPABILITY_CURVES:
            net[_CAPABILITY_CURVES[0]] = _table(key, entry, _curve_or_plain)
        elif key in _LOOKUP_TABLES or (isinstance(net.get(key), pd.DataFrame) and not _LEFT_OUT.fullmatch(key)):
            net[key] = _table(key, entry)
        elif _has_content(key, entry):
            left_out.append(key)
    if len(net.bus) > MOST_BUSES:
        raise bad_input(f"has {len(net.bus):,} buses, and the limit is {MOST_BUSES:,}", "Cut out the site's feeder.")
    net.update({key: _plain(saved[key]) for key in _SETTINGS if key in saved})
    if "format_version" not in saved:
        net.format_version = net.version
    options = saved.get("user_pf_options") or {}
    net.user_pf_options = {key: _plain(options[key]) for key in _OPTIONS if key in options}
    for key in ("trafo", "trafo3w"):
        if "tap_dependent_impedance" in net[key] and net[key].tap_dependent_impedance.eq(True).any():
            message = f"a {key} takes its impedance from a characteristic object, which hubloop does not load"
            raise bad_input(message, "Set the impedance at its tap, and tap_dependent_impedance to False.")
    pandapower.convert_format(net)
    notes = []
    if "controller" in left_out:
        left_out.remove("controller")
        notes.append("its controllers are not run: taps and set-points stay as they were saved.")
    if left_out:
        notes.append(f"these of its tables are not used: {first_few(left_out)}.")
    if ignored := sorted(options.keys() - {*_OPTIONS, "numba", "init", "lightsim2grid"}):
        notes.append(f"these of its user_pf_options are not used: {', '.join(ignored)}.")
    return net, notes


def _has_content(name: str, entry: Any) -> bool:
    """Return whether a saved entry is a table with rows, or anything else that is not empty."""
    try:
        return bool(len(_table(name, entry)))
    except InputError:
        return bool(entry)


def _curve_or_plain(cell: Any) -> Any:
    """Return a generator's reactive limit as a function of its power, or else a plain cell.

    Of the saved object only the points are taken.
    """
    if not isinstance(cell, dict) or cell.get("_module") == "numpy":
        return _plain(cell)
    if cell.get("_class") != "Characteristic":
        message = f"a reactive capability curve is a {str(cell.get('_class'))[:50]}, which hubloop does not load"
        raise bad_input(message, "Make the curves with pandapower's create_q_capability_characteristics_object.")
    saved = json.loads(cell["_object"])
    points = [saved[key]["_object"] if isinstance(saved[key], dict) else saved[key] for key in ("x_vals", "y_vals")]
    power_mw, limit_mvar = ([float(_plain(value)) for value in values] for values in points)
    return partial(np.interp, xp=power_mw, fp=limit_mvar)


def _saved_entries(data: bytes) -> dict[str, Any]:
    """Return the entries of a network that pandapower saved as JSON."""
    if data[:1] == b"\x80" or data[:2] == b"PK":
        raise bad_input("is a pickle or a workbook, not JSON; opening a pickle would run code", SAVE_REMEDY)
    try:
        saved = json.loads(decode(data)[0])
    except json.JSONDecodeError as error:
        raise bad_input(f"is not JSON: {error.msg}", SAVE_REMEDY, line=error.lineno) from None
    if isinstance(saved, dict) and saved.get("_class") == "pandapowerNet":
        saved = saved.get("_object")
        saved = json.loads(saved) if isinstance(saved, str) else saved
    if not isinstance(saved, dict) or not {"bus", "version"} <= saved.keys():
        raise bad_input("is not a pandapower network", SAVE_REMEDY)
    return saved


def _table(name: str, entry: Any, read_cell: Callable[[Any], Any] | None = None) -> pd.DataFrame:
    """Return a saved table as a DataFrame of plain cells, with its columns in their saved types."""
    read_cell = read_cell or _plain
    try:
        content = json.loads(entry["_object"]) if "_object" in entry else entry
        if entry.get("orient") == "split":
            rows = [[read_cell(cell) for cell in row] for row in content["data"]]
            table = pd.DataFrame(rows, index=content["index"], columns=content["columns"], dtype=object)
        else:
            columns = {key: {at: read_cell(cell) for at, cell in cells.items()} for key, cells in content.items()}
            table = pd.DataFrame(columns, dtype=object)
        table.index = table.index.astype("int64")
        if not (table.index.is_unique and table.columns.is_unique):
            raise ValueError
        types = entry.get("dtype") or {}
        return pd.DataFrame({key: _typed(column, types.get(key)) for key, column in table.items()}, index=table.index)
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError):
        raise bad_input(f"its table {name!r} is damaged", SAVE_REMEDY) from None


def _typed(column: pd.Series, saved_type: object) -> pd.Series:
    """Return a column in its saved type, if that is a type of numbers. Whole numbers with gaps become floats."""
    if saved_type is None:
        return column.infer_objects()
    if not _NUMBER_TYPES.fullmatch(str(saved_type)):
        return column
    return column.astype(float if column.hasnans and "int" in str(saved_type) else saved_type)


def _plain(value: Any) -> Any:
    """Return a number or text as it is, also from inside a saved NumPy scalar. Any other object becomes None."""
    if isinstance(value, dict) and value.get("_module") == "numpy":
        kind, value = str(value.get("_class")), value.get("_object")
        if kind.startswith("bool"):
            return value in (True, "true", "True")
        if isinstance(value, str) and kind.startswith(("float", "int", "uint")):
            return float(value)
    return None if isinstance(value, dict | list) else value
