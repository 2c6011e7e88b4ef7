"""Runs one device through a run: it keeps its state and its outages, and does the two halves of each step."""

import math
from collections.abc import Mapping, Sequence
from typing import Protocol, Required, TypedDict

import numpy as np

from hubloop.core.carriers import TOLERANCE_KW, Power, Setpoint, State
from hubloop.core.device import HELD, STOP, TRIP, Device, Move, Offer, Outcome, Step, keeps_planned_setpoint
from hubloop.core.errors import RunError
from hubloop.core.guard import Call, cause_of, guarded
from hubloop.core.outage import out_of_service, outage_state
from hubloop.core.penalties import emitted_key
from hubloop.core.timeline import Floats, Timeline
from hubloop.simulators.connection import BID, COMMITTED, Connection
from hubloop.simulators.kinds import is_plugin
from hubloop.simulators.plant.plugin_checks import CheckedPhysics

# What an outside simulator did in one step: its `power_kw`, `state` and `readings`.
OutsideValues = Mapping[str, Mapping[str, float]]


class Report(TypedDict, total=False):
    """What a device did in the step that has ended, as plain JSON. Before the first step it has done nothing."""

    # As the next step begins.
    state: Required[State]
    # Into the bus, by carrier.
    power_kw: Power
    costs: Mapping[str, float]
    readings: Mapping[str, float]
    # These three are there only in the steps in which they happen.
    shortfall_kwh: float
    clipped_kw: float
    is_tripped: bool
    # For a device with a series: its value in the step that has ended, and in the one that begins. Only the
    # controller's second call, in real time, is shown the latter.
    measured: float
    metered: float


class Behaviour(Protocol):
    """A device's physics, or something that stands in front of them."""

    def initial_state(self) -> State: ...

    def offer(self, step: Step) -> Offer: ...

    def commit(self, step: Step, power_kw: Power) -> Outcome: ...


def starting_state(device: Device, timeline: Timeline, behaviour: Behaviour | None = None) -> State:
    """Return a device's state at the run's start, with its emission counters and whether it is out of service."""
    emitted_kg = {emitted_key(pollutant): 0.0 for pollutant in device.pollutants()}
    return {**(behaviour or device).initial_state(), **emitted_kg, **outage_state(device.outages, 0)}


def _as_held(moves: Sequence[Move]) -> list[Move]:
    """Return these moves at the very end of the hub's order. Stops and trips keep their place."""
    return [move if move.means in (STOP, TRIP) else move._replace(means=HELD) for move in moves]


class DeviceRun:
    """One device during one run. `series` is what a meter on it reads, and `behaviour` stands in for its physics."""

    def __init__(
        self,
        name: str,
        device: Device,
        timeline: Timeline,
        series: Floats | None = None,
        behaviour: Behaviour | None = None,
    ) -> None:
        self.name, self.device, self.timeline = name, device, timeline
        self.series, self._behaviour = series, behaviour or device
        self._is_out: list[bool] = out_of_service(device.outages, timeline).tolist() if device.outages else []
        self._pollutants = device.pollutants()
        self.step = Step(0, timeline.step_h, {}, {}, timeline)
        self.last_offer: Offer | None = None
        self.steps_done = 0
        # While its set-point is stuck, the hub too moves it only as a last resort.
        self.is_stuck = False
        self.report: Report = {"state": starting_state(device, timeline, behaviour)}
        self._is_held = keeps_planned_setpoint(device)
        self._read_meter()

    def offer(self, index: int, setpoint: Setpoint) -> Offer:
        """Return what the device does on this set-point and how far it can be moved. In an outage it does nothing."""
        is_out = bool(self._is_out) and self._is_out[index]
        self.step = step = Step(index, self.timeline.step_h, self.report["state"], setpoint, self.timeline, is_out)
        offer = Offer(dict.fromkeys(self.device.carriers(), 0.0)) if is_out else self._behaviour.offer(step)
        if not math.isfinite(sum(offer.power_kw.values())):
            raise ValueError(f"it offered {dict(offer.power_kw)}")
        if self._is_held or self.is_stuck:
            offer = offer._replace(more=_as_held(offer.more), less=_as_held(offer.less))
        self.last_offer = offer
        return offer

    def commit(self, power_kw: Power | None) -> None:
        """Run the step at this power, or as offered where there is no hub, and make its report."""
        assert self.last_offer is not None
        step, offer, power_kw = self.step, self.last_offer, power_kw or self.last_offer.power_kw
        state, costs, readings, shortfall_kwh, emitted_kg = self._behaviour.commit(step, power_kw)
        if self._is_out:
            # A controller sees the switch as it stands when the next step begins.
            state = {**state, **outage_state(self.device.outages, step.index + 1)}
        for pollutant in self._pollutants:
            key = emitted_key(pollutant)
            state = {**state, key: step.state[key] + emitted_kg.get(pollutant, 0.0)}
        self.report = {"state": state, "power_kw": power_kw, "costs": costs, "readings": readings}
        if shortfall_kwh > TOLERANCE_KW:
            self.report["shortfall_kwh"] = shortfall_kwh
        # A plan may ask for its solver's tolerance too much, which is no clipping.
        if offer.clipped_kw > 10 * TOLERANCE_KW:
            self.report["clipped_kw"] = offer.clipped_kw
        if not any(power_kw.values()) and any(move.means == TRIP for move in (*offer.less, *offer.more)):
            self.report["is_tripped"] = True
        if self.series is not None:
            self.report["measured"] = self.series.item(step.index)
        self.steps_done = step.index + 1
        self._read_meter()

    def _read_meter(self) -> None:
        """Add to the report the series' value in the step that begins."""
        if self.series is not None and self.steps_done < self.timeline.count:
            self.report["metered"] = self.series.item(self.steps_done)

    def begin(self, index: int, setpoint: Setpoint) -> None:
        """Do what is due before the hub balances."""
        self.offer(index, setpoint)

    def finish(self, index: int, power_kw: Power | None, outside: OutsideValues | None) -> None:
        """Do what is due after it. `outside` comes only to a device whose physics run in an outside simulator."""
        self.commit(power_kw)

    def failure(self, index: int, error: Exception) -> RunError:
        """Return the error that ends the run, which names the device and the step."""
        if isinstance(error, RunError):
            return error
        failure = RunError(f"device {self.name!r} failed at {self.timeline.label(index)}: {cause_of(error)}")
        failure.__cause__ = error
        return failure


def call_into(name: str, device: Device, timeline: Timeline, step: int) -> Call:
    """Describe a call into a user's device, for the watchdog and for its error message."""
    return Call(f"device {name!r}", timeline, step, device.step_timeout, f"devices.{name}.step_timeout")


class PluginRun(DeviceRun):
    """A user's device during one run: checked at every step, and on the watchdog's clock."""

    def __init__(self, name: str, device: Device, timeline: Timeline, series: Floats | None = None) -> None:
        with guarded(call_into(name, device, timeline, 0)):
            super().__init__(name, device, timeline, series, CheckedPhysics(device))

    def offer(self, index: int, setpoint: Setpoint) -> Offer:
        with guarded(call_into(self.name, self.device, self.timeline, index)):
            return super().offer(index, setpoint)

    def commit(self, power_kw: Power | None) -> None:
        with guarded(call_into(self.name, self.device, self.timeline, self.steps_done)):
            super().commit(power_kw)


class MarketRun(DeviceRun):
    """A connection with `commit_by` during one run. It keeps the bids that arrive at its gates; no bid commits 0."""

    def __init__(self, name: str, device: Connection, timeline: Timeline) -> None:
        super().__init__(name, device, timeline)
        self._connection, self._committed_kw = device, np.zeros(timeline.count)

    def offer(self, index: int, setpoint: Setpoint) -> Offer:
        if BID in setpoint and (steps := self._connection.market.gates.get(index)):
            self._committed_kw[steps] = self._connection.checked_bid_kw(setpoint[BID], steps)
        return super().offer(index, {**setpoint, COMMITTED: self._committed_kw.item(index)})


def device_run(name: str, device: Device, timeline: Timeline, series: Floats | None = None) -> DeviceRun:
    """Return a device's run, with the checks that a user's device needs and a built-in one can skip."""
    if isinstance(device, Connection) and device.commit_by is not None:
        return MarketRun(name, device, timeline)
    return (PluginRun if is_plugin(device) else DeviceRun)(name, device, timeline, series)
