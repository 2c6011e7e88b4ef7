"""The mosaik simulator that holds every device of the plant."""

from typing import Any

from hubloop.scenarios._errors import RunError
from hubloop.simulators._base import Inputs, StepSimulator, only
from hubloop.simulators._device_run import DeviceRun
from hubloop.simulators._guard import cause_of


class DeviceSimulator(StepSimulator[DeviceRun]):
    model = "Device"
    params = ["run"]  # noqa: RUF012
    attrs = ["setpoint", "dispatch", "measured", "offer", "report"]  # noqa: RUF012

    def build(self, **params: Any) -> DeviceRun:
        run: DeviceRun = params["run"]
        return run

    def advance(self, entity: DeviceRun, time: int, inputs: Inputs) -> dict[str, Any]:
        index, second = divmod(time, self.step_s)
        try:
            if second:
                entity.advance(index, True, (only(inputs, "setpoint") or {}).get(entity.name, {}), None, None)
            elif index:
                power_kw = (only(inputs, "dispatch") or {}).get(entity.name)
                entity.advance(index - 1, False, {}, power_kw, only(inputs, "measured"))
        except RunError:
            raise
        except Exception as error:
            when = entity.timeline.label(index if second else index - 1)
            raise RunError(f"device {entity.name!r} failed at {when}: {cause_of(error)}") from error
        return {"offer": entity.last_offer, "report": entity.report}

    def next_time(self, time: int) -> int:
        return time + (1 if time % self.step_s else self.step_s - 1)
