"""The mosaik simulator that holds every device of the plant."""

import math
from typing import Any

from hubloop.scenarios._device import TOLERANCE_KW, Power, Setpoint
from hubloop.scenarios._errors import RunError
from hubloop.scenarios._timeline import Timeline
from hubloop.simulators._base import Inputs, StepSimulator, only
from hubloop.simulators._physics import Offer, Physics, Step


class DeviceRun:
    """One device during one run: its state, and the two halves of its step."""

    def __init__(self, name: str, device: Physics, timeline: Timeline) -> None:
        self.name, self.device, self.timeline = name, device, timeline
        self._series = getattr(device, device.forecast_key) if device.forecast_key else None
        self._step = Step(0, timeline.step_h, {}, {}, timeline)
        self.last_offer: Offer | None = None
        self.report: dict[str, Any] = {"state": device.initial_state()}

    def offer(self, index: int, setpoint: Setpoint) -> Offer:
        self._step = Step(index, self.timeline.step_h, self.report["state"], setpoint, self.timeline)
        self.last_offer = offer = self.device.offer(self._step)
        if not math.isfinite(sum(offer.power_kw.values())):
            raise ValueError(f"it offered {dict(offer.power_kw)}")
        return offer

    def commit(self, power_kw: Power | None) -> None:
        """With no hub to move it, the device does what it offered."""
        assert self.last_offer is not None
        power_kw = power_kw or self.last_offer.power_kw
        state, costs, readings, shortfall_kwh = self.device.commit(self._step, power_kw)
        self.report = {"state": state, "power_kw": power_kw, "costs": costs, "readings": readings}
        if shortfall_kwh > TOLERANCE_KW:
            self.report["shortfall_kwh"] = shortfall_kwh
        if self.last_offer.clipped_kw > 10 * TOLERANCE_KW:
            self.report["clipped_kw"] = self.last_offer.clipped_kw
        if self._series is not None:
            self.report["measured"] = self._series.item(self._step.index)


class DeviceSimulator(StepSimulator[DeviceRun]):
    model = "Device"
    params = ["device", "timeline"]  # noqa: RUF012
    attrs = ["setpoint", "dispatch", "offer", "report"]  # noqa: RUF012

    def build(self, **params: Any) -> DeviceRun:
        return DeviceRun(params["device"][0], params["device"][1], params["timeline"])

    def advance(self, entity: DeviceRun, time: int, inputs: Inputs) -> dict[str, Any]:
        index, second = divmod(time, self.step_s)
        try:
            if second:
                entity.offer(index, (only(inputs, "setpoint") or {}).get(entity.name, {}))
            elif index:
                entity.commit((only(inputs, "dispatch") or {}).get(entity.name))
        except Exception as error:
            when = entity.timeline.label(index if second else index - 1)
            raise RunError(f"device {entity.name!r} failed at {when}: {type(error).__name__}: {error}") from error
        return {"offer": entity.last_offer, "report": entity.report}

    def next_time(self, time: int) -> int:
        return time + (1 if time % self.step_s else self.step_s - 1)
