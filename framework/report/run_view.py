"""This module arranges a run's result for charts."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from hubloop.core.carriers import TOLERANCE_KW
from hubloop.core.timeline import HOUR_S, Floats
from hubloop.formats.text import breakdown_label
from hubloop.report.clock import TimeAxis
from hubloop.report.model import Look, ReportableRun, Series
from hubloop.report.style import ALARM, DUMPED, INDIGO, INK, UNSERVED, crowd_look, device_looks

# From the zero line outwards, so that what is steady lies under what jumps.
_STACK_ORDER = ("load", "generation", "converter", "other", "storage", "connection")
# The palette has this many colours. In a larger stack, only the largest devices keep their names.
_MOST_IN_STACK = 14
_NAMED_IN_CROWD = 7
_BREAKDOWN_COLOURS = {"fault_stuck": ALARM, "fault_frozen": INDIGO, "controller_down": INK}


class RunView:
    """The view gives a run's columns by device, with each device's look and the time axis."""

    def __init__(self, result: ReportableRun) -> None:
        self.result, self.summary = result, result.summary
        self.devices: dict[str, dict[str, Any]] = self.summary["devices"]
        self.currency: str = self.summary["currency"]
        self.looks = device_looks(self.devices) | {"unserved": UNSERVED, "dumped": DUMPED}
        time = self.summary["time"]
        start_s = int(result.timeseries.index[0].timestamp())
        self.clock = TimeAxis(start_s, time["step_s"], len(result.timeseries), time["timezone"])
        self.step_h: float = time["step_s"] / HOUR_S
        self.carriers = list(
            dict.fromkeys(carrier for device in self.devices.values() for carrier in device["carriers"])
        )
        # By device, then by the column's name without the device. The site's own columns, such as `cost`, are under "".
        self.columns: dict[str, dict[str, Floats]] = {name: {} for name in (*self.looks, "network", "")}
        for column, values in result.timeseries.items():
            name, _, key = column.partition(".") if "." in column else ("", "", column)
            self.columns.setdefault(name, {})[key] = values.to_numpy(dtype=float)

    def of_role(self, role: str) -> list[str]:
        return [name for name, device in self.devices.items() if device["role"] == role]

    def power_kw(self, carrier: str) -> dict[str, Floats]:
        """Return each device's power into a carrier's bus in stacking order, and what went unserved or was dumped."""
        names = [name for name, device in self.devices.items() if carrier in device["carriers"]]
        ranks = {role: rank for rank, role in enumerate(_STACK_ORDER)}
        names.sort(key=lambda name: ranks.get(self.devices[name]["role"], ranks["other"]))
        key = f"{carrier}_kw"
        return {name: self.columns[name][key] for name in (*names, "unserved", "dumped") if key in self.columns[name]}

    def stack(self, power_kw: Mapping[str, Floats]) -> list[Series]:
        """Return the layers of a stacked chart.

        Idle devices are left out, and in a crowd the smaller ones of each role are drawn as one.
        """
        active = {name: kw for name, kw in power_kw.items() if abs(kw).max() > TOLERANCE_KW}
        by_size = sorted((name for name in active if name in self.devices), key=lambda name: -abs(active[name]).sum())
        small = by_size[_NAMED_IN_CROWD:] if len(by_size) > _MOST_IN_STACK else []
        groups: dict[tuple[str, str], list[str]] = {}
        for name in active:
            groups.setdefault(("role", self.devices[name]["role"]) if name in small else ("", name), []).append(name)
        series = []
        for (_, role), names in groups.items():
            if len(names) == 1:
                series.append(Series("stack", names[0], active[names[0]], self.looks[names[0]]))
                continue
            members_kw = np.array([active[name] for name in names])
            for side_kw in (members_kw.clip(min=0).sum(axis=0), members_kw.clip(max=0).sum(axis=0)):
                series.append(Series("stack", f"{role} × {len(names)}", side_kw, crowd_look(role)))
        return series

    def breakdowns(self, devices: Collection[str]) -> list[Series]:
        """Return a shade for the steps in which the controller was down, and for each fault of these devices."""
        shades = []
        for column, hours in self.summary.get("breakdown_h", {}).items():
            device, _, key = column.rpartition(".")
            if hours and (not device or device in devices):
                look = Look(_BREAKDOWN_COLOURS[key])
                shades.append(Series("shade", breakdown_label(column), self.columns[device][key], look))
        return shades

    def dashed(self, name: str, dash: str) -> Look:
        return Look(self.looks[name].colour, dash=dash)
