"""The base class of a user's device, and the borrowing of a built-in planning block."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

from pydantic import PrivateAttr, ValidationError, ValidationInfo, model_validator

from hubloop._kinds import DEVICES, Kind, Storage
from hubloop.controllers._block import Planned
from hubloop.scenarios._device import Power, Setpoint, check_name
from hubloop.scenarios._document import Document
from hubloop.scenarios._errors import InputError, bad_input, did_you_mean, show
from hubloop.scenarios._faults import Faults
from hubloop.scenarios._schema import Context, PositiveDuration, context_of
from hubloop.scenarios._timeline import Floats, Timeline
from hubloop.simulators._contract import CheckedPhysics
from hubloop.simulators._device_run import DeviceRun
from hubloop.simulators._guard import Call, cause_of, guarded
from hubloop.simulators._physics import Offer, Outcome, Step

_ROLES = ("connection", "generation", "load", "converter", "storage", "other")


class Device(Kind):
    """A device of your own. Its parameters are pydantic fields, and its physics are `offer` and `commit`.

    Planners see it through `plan(block)`, or as the built-in kind that `planned_as()` describes.
    With neither it is a disturbance, forecast by persistence.
    """

    step_timeout: PositiveDuration = "60s"  # type: ignore[assignment]
    # The built-in device that planners see in its place.
    _stand_in: Kind | None = PrivateAttr(default=None)

    def check_parameters(self) -> None:
        """Raise `hubloop.bad_input(...)` where parameters do not fit together."""

    def limits(self) -> dict[str, tuple[float, float]]:
        return self._stand_in.limits() if isinstance(self._stand_in, Storage) else {}

    def figures(self, columns: Mapping[str, Floats], timeline: Timeline) -> dict[str, float]:
        return self._stand_in.figures(columns, timeline) if isinstance(self._stand_in, Storage) else {}

    def highest_price(self, timeline: Timeline) -> float:
        return self._stand_in.highest_price(timeline) if self._stand_in else 0.0

    @classmethod
    def model_validate(cls, *args: Any, **kwargs: Any) -> Self:
        """pydantic lets through whatever a user's validator or annotation raises, unless it is a ValueError."""
        try:
            return super().model_validate(*args, **kwargs)
        except (ValidationError, InputError):
            raise
        except Exception as error:
            raise bad_input(f"{cls.__name__} could not be made: {cause_of(error)}") from error

    @model_validator(mode="after")
    def _is_usable(self, info: ValidationInfo) -> Self:
        try:
            self._check(info)
        except InputError:
            raise
        except Exception as error:
            raise bad_input(f"{type(self).__name__} refused its keys: {cause_of(error)}") from error
        return self

    def _check(self, info: ValidationInfo) -> None:
        self.check_parameters()
        name, carriers = type(self).__name__, self.carriers()
        if not isinstance(carriers, list | tuple) or not carriers or not all(isinstance(c, str) for c in carriers):
            raise bad_input(f"{name}.carriers() returned {show(carriers)}", 'Return names, such as ("heat",).')
        for carrier in carriers:
            check_name(carrier)
        if self.role not in _ROLES:
            raise bad_input(f"{name} has the unknown role {self.role!r}", did_you_mean(self.role, _ROLES))
        if self.forecast_key and not hasattr(getattr(self, self.forecast_key, None), "shape"):
            raise bad_input(f"{name}.forecast_key names no series", "Name a field of type hubloop.Series.")
        described = getattr(self, "planned_as", None)
        if (keys := described() if callable(described) else described) is None:
            return
        if has_own_plan(self):
            raise bad_input(f"{name} has both plan and planned_as", "Keep one of them.")
        self._stand_in = stand_in = _built_in(keys, context_of(info)).model_copy(update={"outages": self.outages})
        if set(stand_in.carriers()) != set(carriers):
            message = f"has the carriers {list(stand_in.carriers())}, and the device has {list(carriers)}"
            raise bad_input(message, "Give both the same.", key="planned_as")
        for key in stand_in.initial_state().keys() - self.initial_state().keys():
            raise bad_input(f"needs the state {key!r}", "Add it to initial_state() and commit().", key="planned_as")


def _built_in(keys: Any, context: Context) -> Kind:
    if not isinstance(keys, Mapping) or str(keys.get("type")) not in DEVICES:
        remedy = f"Give its keys with a `type` from: {', '.join(DEVICES)}."
        raise bad_input("describes no built-in device", remedy, key="planned_as")
    own = {key: value for key, value in keys.items() if key != "type"}
    faults = Faults(Document({"planned_as": own}, context.folder))
    device = faults.validate(DEVICES[keys["type"]], own, ("planned_as",), context)
    if device is None:
        raise InputError(*(replace(problem, file="", line=None) for problem in faults.problems))
    return device


def has_own_plan(device: object) -> bool:
    return getattr(type(device), "plan", None) is not Planned.plan


def stand_in_of(device: object) -> Kind | None:
    return device._stand_in if isinstance(device, Device) else None


def is_disturbance(device: object) -> bool:
    return isinstance(device, Device) and device._stand_in is None and not has_own_plan(device)


def final_shortfall_kwh(device: Device, step: Step, outcome: Outcome) -> float:
    """A device planned as a storage owes that storage's final level, whether or not its author thought of it."""
    storage = device._stand_in
    if not (isinstance(storage, Storage) and step.is_last):
        return outcome.shortfall_kwh
    missing_kwh = storage.target_kwh - outcome.state["energy_kwh"]
    return abs(missing_kwh) if storage.final_exact else max(missing_kwh, 0.0)


class PluginPhysics(CheckedPhysics):
    _device: Device

    def commit(self, step: Step, power_kw: Power) -> Outcome:
        outcome = super().commit(step, power_kw)
        owed_kwh = final_shortfall_kwh(self._device, step, outcome)
        return outcome._replace(shortfall_kwh=max(outcome.shortfall_kwh, owed_kwh))


def call_into(name: str, device: Device, timeline: Timeline, step: int) -> Call:
    return Call(f"device {name!r}", timeline, step, device.step_timeout, f"devices.{name}.step_timeout")


class PluginRun(DeviceRun):
    """A user's device during one run: checked at every step, and on the watchdog's clock."""

    device: Device

    def __init__(self, name: str, device: Device, timeline: Timeline, series: Floats | None = None) -> None:
        with guarded(call_into(name, device, timeline, 0)):
            super().__init__(name, device, timeline, series, PluginPhysics(device))

    def offer(self, index: int, setpoint: Setpoint) -> Offer:
        with guarded(call_into(self.name, self.device, self.timeline, index)):
            return super().offer(index, setpoint)

    def commit(self, power_kw: Power | None) -> None:
        with guarded(call_into(self.name, self.device, self.timeline, self.steps_done)):
            super().commit(power_kw)
