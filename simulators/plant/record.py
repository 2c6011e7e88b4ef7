"""The record of one run: what each device did, what was shed and dumped, and what was forecast and planned."""

from array import array
from collections.abc import Mapping, MutableSequence, Sequence

import numpy as np

from hubloop.core.carriers import Power
from hubloop.core.timeline import Floats
from hubloop.simulators.hub.balance import Balance
from hubloop.simulators.plant.device_run import Report


class StepColumns(dict[str, MutableSequence[float]]):
    """Columns with a value for each step. One appears when it is first written, and holds `blank` elsewhere."""

    def __init__(self, steps: int, blank: float = 0.0) -> None:
        self._steps, self._blank = steps, blank

    def __missing__(self, key: str) -> MutableSequence[float]:
        column = self[key] = array("d", [self._blank]) * self._steps
        return column

    def arrays(self, end: int, first: int = 0) -> dict[str, Floats]:
        """Return a copy of each column, for the steps from `first` to before `end`."""
        return {key: np.array(column[first:end], dtype=float) for key, column in self.items()}


class DeviceRecord:
    """One device's power by carrier, its states and readings, its costs by kind, and the power that was planned."""

    def __init__(self, steps: int) -> None:
        self.power_kw, self.values, self.costs = StepColumns(steps), StepColumns(steps), StepColumns(steps)
        self.expected_kw = StepColumns(steps, np.nan)
        # The steps in which the hub cut it off, though its operating rules did not let it stop.
        self.trips: list[int] = []

    def add(self, index: int, report: Report) -> None:
        """Write the device's report of one step into its columns."""
        power_kw, values, costs = self.power_kw, self.values, self.costs
        for key, value in report["power_kw"].items():
            power_kw[key][index] = value
        for key, value in report["state"].items():
            values[key][index] = value
        for key, value in report["readings"].items():
            values[key][index] = value
        for key, value in report["costs"].items():
            costs[key][index] = value
        if "shortfall_kwh" in report:
            values["shortfall_kwh"][index] = report["shortfall_kwh"]
        if "clipped_kw" in report:
            values["clipped_kw"][index] = report["clipped_kw"]
        if "is_tripped" in report:
            self.trips.append(index)


class Record:
    """One run, as far as it got: `steps` of its `planned_steps` are complete."""

    def __init__(self, devices: list[str], steps: int) -> None:
        self.planned_steps, self.steps = steps, 0
        self.devices = {name: DeviceRecord(steps) for name in devices}
        self.unserved_kw, self.dumped_kw = StepColumns(steps), StepColumns(steps)
        self._at_limit: dict[int, Mapping[str, list[str]]] = {}
        # As in `Balance`, for the steps on a feeder in which electricity is shed or dumped.
        self.left_by_bus_kw: dict[int, Floats] = {}
        # Each forecast as it was issued: the step, the series' name and the values.
        self.forecasts: list[tuple[int, str, Floats]] = []
        # The tie-line's power flows, once the run is over.
        self.flows: dict[str, Floats] | None = None

    @property
    def at_limit(self) -> dict[int, Mapping[str, list[str]]]:
        """Return the devices that could give no more, for each completed step and carrier with unserved demand."""
        return {index: by_carrier for index, by_carrier in self._at_limit.items() if index < self.steps}

    def add_forecasts(self, index: int, forecasts: Mapping[str, Sequence[float]]) -> None:
        """Keep the forecasts that were issued at this step."""
        for name, values in forecasts.items():
            self.forecasts.append((index, name, np.array(values)))

    def add_expected(self, index: int, expected_kw: Mapping[str, Power]) -> None:
        """Keep the power that the controller's plan expects of each device in this step."""
        for name, flows_kw in expected_kw.items():
            if name in self.devices:
                columns = self.devices[name].expected_kw
                for carrier, power_kw in flows_kw.items():
                    columns[carrier][index] = power_kw

    def add_balance(self, index: int, balance: Balance) -> None:
        """Keep what the hub shed and dumped in this step."""
        for columns, powers_kw in ((self.unserved_kw, balance.unserved_kw), (self.dumped_kw, balance.dumped_kw)):
            for carrier, power_kw in powers_kw.items():
                columns[carrier][index] = power_kw
        if balance.at_limit:
            self._at_limit[index] = balance.at_limit
        if balance.left_by_bus_kw is not None and balance.left_by_bus_kw.any():
            self.left_by_bus_kw[index] = balance.left_by_bus_kw

    def add_step(self, reports: Mapping[str, Report]) -> None:
        """Complete the step that the hub has balanced, with the devices' reports."""
        for name, report in reports.items():
            self.devices[name].add(self.steps, report)
        self.steps += 1
