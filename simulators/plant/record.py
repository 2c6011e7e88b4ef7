"""The mosaik model that keeps what happened."""

from array import array
from collections.abc import Mapping, MutableSequence
from typing import Any

import numpy as np

from hubloop.core.timeline import Floats
from hubloop.simulators.adapters.base import Inputs, Model
from hubloop.simulators.hub.balance import Balance


class Table(dict[str, MutableSequence[float]]):
    """Columns that appear when they are first written, and hold `blank` elsewhere."""

    def __init__(self, steps: int, blank: float = 0.0) -> None:
        self._steps, self._blank = steps, blank

    def __missing__(self, key: str) -> MutableSequence[float]:
        column = self[key] = array("d", [self._blank]) * self._steps
        return column

    def arrays(self, end: int, first: int = 0) -> dict[str, Floats]:
        return {key: np.array(column[first:end], dtype=float) for key, column in self.items()}


class DeviceRecord:
    def __init__(self, steps: int) -> None:
        self.power_kw, self.values, self.costs = Table(steps), Table(steps), Table(steps)
        self.expected_kw = Table(steps, np.nan)
        # The steps in which the hub cut it off, though its own rules did not let it stop.
        self.trips: list[int] = []

    def add(self, index: int, report: Mapping[str, Any]) -> None:
        power_kw, values, costs = self.power_kw, self.values, self.costs
        for key, value in report["power_kw"].items():
            power_kw[key][index] = value
        for key, value in report["state"].items():
            values[key][index] = value
        for key, value in report["readings"].items():
            values[key][index] = value
        for key, value in report["costs"].items():
            costs[key][index] = value
        for key in ("shortfall_kwh", "clipped_kw"):
            if key in report:
                values[key][index] = report[key]
        if "is_tripped" in report:
            self.trips.append(index)


class Record:
    """One run, as far as it got. The hub and the tie-line write their own parts, and the recorder the rest."""

    def __init__(self, devices: list[str], steps: int) -> None:
        self.planned_steps, self.steps = steps, 0
        self.devices = {name: DeviceRecord(steps) for name in devices}
        self.unserved_kw, self.dumped_kw = Table(steps), Table(steps)
        self._at_limit: dict[int, Mapping[str, list[str]]] = {}
        # As in `Balance`, for the steps on a feeder in which electricity is shed or dumped.
        self.left_by_bus_kw: dict[int, Floats] = {}
        self.forecasts: list[tuple[int, str, Floats]] = []
        self.flows: Mapping[str, list[float | None]] | None = None

    @property
    def at_limit(self) -> dict[int, Mapping[str, list[str]]]:
        """For each completed step with unserved demand: by carrier, the devices that could give no more."""
        return {index: own for index, own in self._at_limit.items() if index < self.steps}

    def add_balance(self, index: int, balance: Balance) -> None:
        for table, powers_kw in ((self.unserved_kw, balance.unserved_kw), (self.dumped_kw, balance.dumped_kw)):
            for carrier, power_kw in powers_kw.items():
                table[carrier][index] = power_kw
        if balance.at_limit:
            self._at_limit[index] = balance.at_limit
        if balance.left_by_bus_kw is not None and balance.left_by_bus_kw.any():
            self.left_by_bus_kw[index] = balance.left_by_bus_kw

    def add_step(self, reports: Mapping[str, Any]) -> None:
        """The devices' reports complete the step that the hub has balanced."""
        for name, report in reports.items():
            self.devices[name].add(self.steps, report)
        self.steps += 1


class RecorderModel(Model[Record]):
    name = "Recorder"
    attrs = ("reports", "forecasts", "expected")

    def advance(self, run: Record, time: int, inputs: Inputs) -> dict[str, Any]:
        index = time // self.step_s
        if index > run.steps:
            run.add_step(inputs["reports"])
        if not self.is_last_second(time):
            return {}
        for name, values in inputs.get("forecasts", {}).items():
            run.forecasts.append((index, name, np.array(values)))
        for name, flows_kw in inputs["expected"].items():
            if name in run.devices:
                expected_kw = run.devices[name].expected_kw
                for carrier, power_kw in flows_kw.items():
                    expected_kw[carrier][index] = power_kw
        return {}
