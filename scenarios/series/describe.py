"""This module says in words how a file is read, with a series entry ready to paste, for `hubloop inspect`."""

import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np

from hubloop.core.errors import InputError, amending, bad_input
from hubloop.core.timeline import HOUR_S
from hubloop.core.wording import shell_line
from hubloop.scenarios.series.column import Column, counts_rows, day_rows_of, is_typical, read_column, value_columns
from hubloop.scenarios.series.coverage import duration_text, report, spans, unit_keys, zone_hint
from hubloop.scenarios.series.layout import DAY_NAME, LABEL_NAME, MONTH_NAME, YEAR_NAME
from hubloop.scenarios.series.options import FileEntry, checked, flow
from hubloop.scenarios.series.publishers import stated_in
from hubloop.scenarios.series.signals import Signal, looks_like_counter
from hubloop.scenarios.series.stack import table_for, whole_table
from hubloop.scenarios.series.table import Table, faults_in
from hubloop.scenarios.series.time_columns import Clock, read_clock
from hubloop.scenarios.series.units import DEAREST_KWH
from hubloop.scenarios.series.zones import label

_LISTED_COLUMNS = 40
_ZONE_SOURCES = {
    "stamps": "in the stamps; times below are in {zone}",
    "file": "{zone}, as the file states",
    "entry": "{zone}",
    "standard": "{zone}, which is standard time all year",
    "default": "not stated, so a run takes the scenario's; read here as {zone} (set --timezone)",
}
_IS_PRICE = re.compile(r"pri[cjsx]|pre[icz]|euro?\b|tarif|lmp|[€$£]", re.IGNORECASE)
_IS_NO_ENERGY = re.compile(f"{_IS_PRICE.pattern}|cost|temp|speed|power|leistung|puissance|%", re.IGNORECASE)
_Facts = dict[str, Any]
_Spec = dict[str, object]


def describe(spec: _Spec) -> _Facts:
    """Return the facts about one column of a file, and a line for each of the others.

    Where the file leaves two readings open, `choices` has an entry for each, and `entry` lacks the keys in question.
    """
    entry = checked(FileEntry, spec)
    with faults_in(entry.path_from(Path())), amending(remedy=lambda problem: _for_inspect(problem.remedy)):
        return _describe(spec, entry)


def _describe(spec: _Spec, entry: FileEntry) -> _Facts:
    """Choose the column, complete the entry with the keys that follow from the file, and gather the facts."""
    table = whole_table(entry, Path(), entry.column_names)
    clock = read_clock(table, entry)
    across = day_rows_of(table, clock)
    is_across = across is not None and all(name.casefold() in across.quantities for name in entry.column_names)
    columns, side = [] if is_across else value_columns(table, clock), table
    if not is_across:
        if not entry.column and not columns:
            raise bad_input("has no column of numbers", f"Its columns are: {', '.join(table.names[:20])}.")
        chosen = [table.find(name, "column") for name in entry.column_names] or [_likeliest(table, columns)]
        names = [table.unique_name(at) for at in chosen]
        spec = {"file": spec["file"], "column": None} | spec | {"column": names if len(names) > 1 else names[0]}
        columns = list(dict.fromkeys(chosen + columns))
        side = table_for(entry, Path(), tuple(names))
    suggested, open_keys = _suggested(_read(spec), spec)
    spec = spec | suggested
    # The facts are those of the first choice.
    shown = spec | {key: next(iter(options)) for key, options in open_keys.items()}
    column, entry = _read(shown), checked(FileEntry, shown)
    signal, zone = column.signal, column.signal.zone
    problems, warnings = report(signal.events, (signal.starts_s[0], signal.ends_s[-1] + 1), zone, "fill" in spec)
    if several_series := [problem for problem in problems if problem.key == "where"]:
        raise InputError(*several_series)
    warnings += [column.unit.doubt] if column.unit and column.unit.doubt and "scale" not in spec else []
    values = signal.values * entry.scale + entry.offset
    mean = np.average(values, weights=signal.ends_s - signal.starts_s)
    listed = sorted(columns[:_LISTED_COLUMNS])
    summaries = [_summary(table.names[at], spec | {"column": table.unique_name(at)}) for at in listed]
    return {
        "form": ", ".join(filter(None, [stated_in(table).publisher, table.grid.form])),
        "rows": f"{len(column.rows.lines):,} on lines {side.lines[0]} to {side.lines[-1]}",
        "time": _time(side, read_clock(side, entry), column, is_across),
        "zone": _ZONE_SOURCES[column.zone_source].format(zone=zone),
        "column": column.name,
        "step": _step(signal),
        "span": f"{label(signal.starts_s[0], zone)} to {label(signal.ends_s[-1], zone)}"
        + (", a typical year that fits any run" if is_typical(table, entry) else ""),
        "gaps": _gaps(signal),
        "range": f"{values.min():.6g} to {values.max():.6g}, mean {mean:.6g}, "
        f"as the {'first ' * bool(open_keys)}entry gives it",
        "notes": [*column.notes, *warnings, *(f"{p.message}. {p.remedy}" for p in problems)],
        "columns": summaries or [_summary(column.name, spec)],
        "more_columns": len(columns[_LISTED_COLUMNS:]),
        "entry": spec,
        "choices": _choices(spec, open_keys),
    }


def as_text(facts: _Facts) -> str:
    """Lay out the facts for a terminal."""
    lines = [f"{key:<7}{value}" for key, value in facts.items() if isinstance(value, str)]
    notes, columns, choices = facts["notes"], facts["columns"], facts["choices"]

    lines += [f"note   {note}" for note in notes]
    lines += ["", f"{'values':>9} {'lowest':>11} {'highest':>11} {'sum':>14}  column, as written"]
    for column in columns:
        if "problem" in column:
            lines.append(f"{'':48}  {column['name']}: {column['problem']}")
        else:
            lines.append("{values:>9,} {lowest:>11.7g} {highest:>11.7g} {sum:>14.10g}  {name}".format(**column))
    if facts["more_columns"]:
        lines.append(f"{'':48}  and {facts['more_columns']} more")
    lines += ["", "Series entry (check reading and scale; the path is relative to the scenario):"]
    for choice in choices:
        lines += [f"  if {choice['if']}:", f"    {flow(choice['entry'])}"]
    if not choices:
        lines.append(f"  {flow(facts['entry'])}")
    # A file's own text must not steer the terminal.
    return "\n".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", line) for line in lines)


def _read(spec: _Spec) -> Column:
    return read_column(checked(FileEntry, spec), Path(), "UTC")


def _for_inspect(remedy: str) -> str:
    """Extend a remedy with the option that gives the first key which it sets."""
    key = re.search(r"`(\w+): ([^`]+)`", remedy)
    if key and key[1] in FileEntry.model_fields:
        return f"{remedy} Here, write it as --set {shell_line([f'{key[1]}={key[2]}'])}."
    return f"{remedy} Here, write each as --set KEY=VALUE." if "`start`" in remedy else remedy


def _likeliest(table: Table, columns: list[int]) -> int:
    """Return the first column that moves, and neither numbers its rows nor is a part of their date."""

    def is_label(at: int) -> bool:
        is_named = any(names.fullmatch(table.names[at]) for names in (LABEL_NAME, DAY_NAME, MONTH_NAME, YEAR_NAME))
        return counts_rows(table, at) or (is_named and all(cell.isdigit() for cell in table.sample(at)))

    return min(columns, key=lambda at: (is_label(at), len(set(table.sample(at))) == 1))


def _suggested(column: Column, spec: _Spec) -> tuple[_Spec, dict[str, dict[Any, str]]]:
    """Return the keys that follow from the column's unit and course, and those that stay open.

    An open key comes with the condition under which each of its values holds.
    """
    unit, signal = column.unit, column.signal
    is_energy = bool(unit and unit.is_energy and unit.quantity == "power")
    suggested: _Spec = {}
    open_keys: dict[str, dict[Any, str]] = {}
    if column.other_side:
        open_keys["stamps"] = {side: f"a stamp is the {side} of its interval" for side in (column.other_side, "start")}
    if "reading" not in spec and looks_like_counter(signal.values) and (is_energy or not unit):
        suggested["reading"], open_keys = "counter", {}
        if column.rows.length_s is not None:
            sides = ("end", "start")
            open_keys["stamps"] = {side: f"the meter is read at the {side} of each interval" for side in sides}
    elif is_energy:
        suggested["reading"] = "energy"
    elif not unit and np.median(signal.ends_s - signal.starts_s) != HOUR_S and not _IS_NO_ENERGY.search(column.name):
        open_keys["reading"] = {"mean": "a value is a mean, such as kW", "energy": "a value is its interval's kWh"}
    if "scale" not in spec:
        suggested |= unit_keys(column)
        if not unit and _IS_PRICE.search(column.name) and np.median(np.abs(signal.values)) > DEAREST_KWH:
            open_keys["scale"] = {0.001: "a price is per MWh", 0.01: "it is in cents per kWh", 1: "it is per kWh"}
    still_open = {key: options for key, options in open_keys.items() if key not in spec}
    return {key: value for key, value in suggested.items() if key not in spec}, still_open


def _choices(spec: _Spec, open_keys: dict[str, dict[Any, str]]) -> list[dict[str, object]]:
    """Return a whole entry for each combination of the open keys' values, with its condition."""
    picks = [dict(zip(open_keys, values, strict=True)) for values in itertools.product(*open_keys.values()) if values]
    return [{"if": " and ".join(open_keys[key][pick[key]] for key in pick), "entry": spec | pick} for pick in picks]


def _time(table: Table, clock: Clock, column: Column, is_across: bool) -> str:
    """Describe the columns that give the time."""
    names = ", ".join(table.names[at] for at in clock.columns) or "from `start` and `interval`"
    if is_across:
        return f"{names}, with a column for each interval of the day"
    return names + {"start": "", "middle": " (interval middles)", "end": " (interval ends)"}[column.side]


def _step(signal: Signal) -> str:
    """Describe the lengths of the signal's intervals."""
    lengths_s, counts = np.unique(signal.ends_s - signal.starts_s, return_counts=True)
    step = duration_text(lengths_s[counts.argmax()])
    if len(lengths_s) > 1:
        return f"mostly {step}, from {duration_text(lengths_s[0])} to {duration_text(lengths_s[-1])}"
    return step


def _gaps(signal: Signal) -> str:
    """Describe the signal's gaps, and the stretches over which a counter was not read."""
    cuts_s = np.column_stack([signal.starts_s, signal.ends_s]).ravel()
    is_gap = np.column_stack([signal.bridged, np.append(signal.starts_s[1:] > signal.ends_s[:-1], False)]).ravel()[:-1]
    if not is_gap.any():
        return "none"
    total = duration_text(np.diff(cuts_s)[is_gap].sum())
    hint = zone_hint(cuts_s, is_gap, signal.zone)
    return f"{total}, {spans(cuts_s, is_gap, signal.zone)}. A run over them needs `fill`.{hint}"


def _summary(name: str, spec: _Spec) -> dict[str, object]:
    """Return the count, range and sum of a column as it is written, or why it cannot be read."""
    try:
        values = _read(spec | {"reading": "mean"}).rows.values
    except InputError as error:
        return {"name": name, "problem": error.problems[0].message}
    values = values[~np.isnan(values)]
    figures = {"lowest": float(values.min()), "highest": float(values.max()), "sum": float(values.sum())}
    return {"name": name, "values": len(values)} | figures
