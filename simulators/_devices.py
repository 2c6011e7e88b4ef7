"""The mosaik simulator that holds every device of the plant."""

from typing import Any

from hubloop.scenarios._errors import RunError
from hubloop.simulators._base import Inputs, StepSimulator, only
from hubloop.simulators._device_run import DeviceRun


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
