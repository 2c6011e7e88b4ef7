"""One device during one run: its state, its outages, and the two halves of its step."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

from hubloop.core.carriers import TOLERANCE_KW, Power, Setpoint, State
from hubloop.core.device import LAST_RESORT, STOP, TRIP, Device, Move, Offer, Outcome, Step, keeps_planned_setpoint
from hubloop.core.guard import Call, guarded
from hubloop.core.outage import out_of_service, outage_state
from hubloop.core.penalties import emitted_key
from hubloop.core.timeline import Floats, Timeline
from hubloop.core.traits import traits_of
from hubloop.simulators.hub.own_generation import OWN_GENERATION, HeldOffer
from hubloop.simulators.plant.plugin_checks import CheckedPhysics


class Behaviour(Protocol):
    """A device's physics, or something that stands in front of them."""

    def initial_state(self) -> State: ...

    def offer(self, step: Step) -> Offer: ...

    def commit(self, step: Step, power_kw: Power) -> Outcome: ...


def starting_state(device: Device, timeline: Timeline, behaviour: Behaviour | None = None) -> State:
    emitted_kg = {emitted_key(pollutant): 0.0 for pollutant in device.pollutants()}
    return {**(behaviour or device).initial_state(), **emitted_kg, **outage_state(device.outages, 0)}


def _as_last_resort(moves: Sequence[Move]) -> list[Move]:
    return [move if move.means in (STOP, TRIP) else move._replace(means=LAST_RESORT) for move in moves]


class DeviceRun:
    """`series` is what a meter on the device reads, for its forecast."""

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
        self._step = Step(0, timeline.step_h, {}, {}, timeline)
        self.last_offer: Offer | HeldOffer | None = None
        self.steps_done = 0
        self.report: dict[str, Any] = {"state": starting_state(device, timeline, behaviour)}
        self._is_held = keeps_planned_setpoint(device)
        self._draws_own_only = traits_of(device).is_held_to_own_generation
        self._read_meter()

    def offer(self, index: int, setpoint: Setpoint) -> Offer:
        is_out = bool(self._is_out) and self._is_out[index]
        self._step = step = Step(index, self.timeline.step_h, self.report["state"], setpoint, self.timeline, is_out)
        offer = Offer(dict.fromkeys(self.device.carriers(), 0.0)) if is_out else self._behaviour.offer(step)
        if not math.isfinite(sum(offer.power_kw.values())):
            raise ValueError(f"it offered {dict(offer.power_kw)}")
        if self._is_held:
            offer = offer._replace(more=_as_last_resort(offer.more), less=_as_last_resort(offer.less))
        self.last_offer = offer
        if self._draws_own_only:
            self.last_offer = HeldOffer(*offer, self.device._own_generation_credit_kw(step))
        return offer

    def commit(self, power_kw: Power | None) -> None:
        """With no hub to move it, the device does what it offered."""
        assert self.last_offer is not None
        step, offer, power_kw = self._step, self.last_offer, power_kw or self.last_offer.power_kw
        if self._draws_own_only:
            power_kw = dict(power_kw)
            step.own_generation_kw = power_kw.pop(OWN_GENERATION, 0.0)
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
        if offer.clipped_kw > 10 * TOLERANCE_KW:
            self.report["clipped_kw"] = offer.clipped_kw
        if not any(power_kw.values()) and any(move.means == TRIP for move in (*offer.less, *offer.more)):
            self.report["is_tripped"] = True
        if self.series is not None:
            self.report["measured"] = self.series.item(step.index)
        self.steps_done = step.index + 1
        self._read_meter()

    def _read_meter(self) -> None:
        """The series in the step that begins. Only the controller's second call, in real time, is shown it."""
        if self.series is not None and self.steps_done < self.timeline.count:
            self.report["metered"] = self.series.item(self.steps_done)

    def begin(self, index: int, setpoint: Setpoint) -> None:
        """The loop's tick before the hub balances."""
        self.offer(index, setpoint)

    def finish(self, index: int, power_kw: Power, measured: Any) -> None:
        """Its tick after. `measured` comes only to a device whose physics run in an outside simulator."""
        self.commit(power_kw)


def call_into(name: str, device: Device, timeline: Timeline, step: int) -> Call:
    return Call(f"device {name!r}", timeline, step, device.step_timeout, f"devices.{name}.step_timeout")


class PluginRun(DeviceRun):
    """A user's device during one run: checked at every step, and on the watchdog's clock."""

    device: Device

    def __init__(self, name: str, device: Device, timeline: Timeline, series: Floats | None = None) -> None:
        with guarded(call_into(name, device, timeline, 0)):
            super().__init__(name, device, timeline, series, CheckedPhysics(device))

    def offer(self, index: int, setpoint: Setpoint) -> Offer:
        with guarded(call_into(self.name, self.device, self.timeline, index)):
            return super().offer(index, setpoint)

    def commit(self, power_kw: Power | None) -> None:
        with guarded(call_into(self.name, self.device, self.timeline, self.steps_done)):
            super().commit(power_kw)
