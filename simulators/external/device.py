"""A device whose physics run outside hubloop, and how its attributes map to ours."""

import hashlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from pydantic import PrivateAttr, ValidationInfo, field_validator, model_validator

from hubloop.core.carriers import OUT_OF_SERVICE, Carrier, Power, Setpoint, State
from hubloop.core.device import Device, Offer, Outcome, Step, borrowed_storage
from hubloop.core.errors import bad_input, did_you_mean
from hubloop.core.fields import Context, Number, PositiveDuration, Settings, context_of
from hubloop.core.timeline import Floats, Timeline
from hubloop.core.traits import InputChecks
from hubloop.scenarios.series.forms import Series
from hubloop.simulators.plant.device_run import DeviceRun, OutsideValues, Report
from hubloop.simulators.storage import Storage

if TYPE_CHECKING:
    from hubloop.simulators.external.peer import Peer
    from hubloop.simulators.external.processes import Children


class Scaled(Settings):
    """In either direction, our value is the simulator's times `scale`, plus `offset`."""

    scale: Number = 1
    """The factor from the simulator's unit to ours."""
    offset: Number = 0
    """Added after the factor, in our unit."""

    def ours(self, value: float) -> float:
        """Convert a value from the simulator's unit to ours."""
        return value * self.scale + self.offset


class Sent(Scaled):
    @field_validator("scale")
    @classmethod
    def _can_be_undone(cls, scale: float) -> float:
        if not scale:
            raise bad_input("is 0", "Give the factor from the simulator's unit to ours.")
        return scale

    def theirs(self, value: float) -> float:
        """Convert a value from our unit to the simulator's."""
        return (value - self.offset) / self.scale


class Link(Scaled):
    """One of the simulator's attributes."""

    attr: str
    """The attribute's name in the simulator."""

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, keys: Any) -> Any:
        return {"attr": keys} if isinstance(keys, str) else keys


class SetpointLink(Link, Sent):
    """An attribute that takes a set-point."""

    default: Number = 0
    """Sent when the controller gives none, in our unit."""

    def sent(self, setpoint: float | None) -> float:
        """Return what the simulator gets for this set-point, or for none."""
        # A solver's 29.999999999999996 must not fall short of a simulator's threshold of 30.
        return self.theirs(self.default if setpoint is None else round(setpoint, 9))


class StateLink(Link):
    """An attribute that is a state."""

    initial: Number | None = None
    """What the controller sees before the simulator's first step, in our unit."""


class Sensor(Sent):
    """An input that is measured at a device of the site."""

    device: str
    """The device's name."""
    state: str | None = None
    """One of its states, as it stands when the step begins."""
    power: Carrier | None = None
    """A carrier, for the device's mean kW into the bus during the step before. In the first step it is 0."""

    @model_validator(mode="after")
    def _reads_one_thing(self) -> Self:
        if (self.state is None) == (self.power is None):
            raise bad_input("needs exactly one of `state` and `power`", "Give one, such as state: energy_kwh.")
        return self

    def read(self, report: Report) -> float:
        """Return what it measures in a device's report, in the simulator's unit."""
        if self.state:
            return self.theirs(report["state"][self.state])
        return self.theirs(report.get("power_kw", {}).get(str(self.power), 0))


class OutsideDevice(Device, InputChecks):
    power: dict[Carrier, Link]
    """By carrier, the output that is its power into the bus. Its mean over each step counts."""
    setpoints: dict[str, SetpointLink] = {}  # noqa: RUF012
    """By set-point, the input that takes it."""
    inputs: dict[str, Series] = {}  # noqa: RUF012
    """By attribute, a series to feed it, in the simulator's own unit."""
    sensors: dict[str, Sensor] = {}  # noqa: RUF012
    """By attribute, the state or power of another device to feed it."""
    state: dict[str, StateLink] = {}  # noqa: RUF012
    """By state, the output whose last value in each step the controller sees."""
    readings: dict[str, Link] = {}  # noqa: RUF012
    """By column, an output whose mean over each step is only recorded."""
    planned_as: dict[str, Any] | None = None
    """The keys of a built-in device, with its `type`, as which planners see it."""
    start_timeout: PositiveDuration = "60s"  # type: ignore[assignment]
    """How long each part of the simulator's start may take."""
    _folder: Path = PrivateAttr(default=Path())
    # Of the files that it names, so that a study notices when one has changed.
    _file_digests: tuple[str, ...] = PrivateAttr(default=())

    def peer(self, timeline: Timeline, children: "Children") -> "Peer":
        """Return the other end of mosaik's API, not yet started."""
        raise NotImplementedError

    @property
    def shared_folder(self) -> Path | None:
        """Return the folder that our process must work in, for a simulator that runs in it."""
        return None

    @property
    def role(self) -> str:  # type: ignore[override]
        return self._stand_in.role if self._stand_in else "other"

    @property
    def setpoint_keys(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self.setpoints)

    def output_attrs(self) -> list[str]:
        """Return the attributes that are read from the simulator."""
        links = (*self.power.values(), *self.state.values(), *self.readings.values())
        return list(dict.fromkeys(link.attr for link in links))

    def input_attrs(self) -> list[str]:
        """Return the attributes that are fed to the simulator."""
        return [*(link.attr for link in self.setpoints.values()), *self.inputs, *self.sensors]

    def carriers(self) -> tuple[str, ...]:
        return tuple(self.power)

    def pollutants(self) -> tuple[str, ...]:
        return self._stand_in.pollutants() if self._stand_in else ()

    def initial_state(self) -> State:
        given = {key: link.initial for key, link in self.state.items() if link.initial is not None}
        return {**(self._stand_in.initial_state() if self._stand_in else {}), **given}

    def figures(self, columns: Mapping[str, Floats], timeline: Timeline) -> dict[str, float]:
        return self._stand_in.figures(columns, timeline) if self._stand_in else {}

    def check_parameters(self) -> None:
        if not self.power:
            raise bad_input("is empty", "Map a carrier to an attribute, as in {electricity: {attr: P}}.", key="power")
        for attr in (attr for attr in self.input_attrs() if self.input_attrs().count(attr) > 1):
            remedy = "Keep it in one of `setpoints`, `inputs` and `sensors`."
            raise bad_input(f"the attribute {attr!r} is fed twice", remedy)
        columns = [*self.state, *self.readings, *(f"{carrier}_kw" for carrier in self.power)]
        for key in (key for key in columns if columns.count(key) > 1):
            raise bad_input(f"its column {key!r} would be written twice", "Rename the state or the reading.")

    def check_links(self, devices: Mapping[str, Device]) -> None:
        """Raise InputError for a sensor on a device, carrier or state that the site does not have."""
        for attr, sensor in self.sensors.items():
            device, key = devices.get(sensor.device), f"sensors.{attr}"
            if not isinstance(device, Device):
                raise bad_input("no device has this name", did_you_mean(sensor.device, devices), key=f"{key}.device")
            if sensor.power and sensor.power not in device.carriers():
                remedy = did_you_mean(sensor.power, device.carriers())
                raise bad_input(f"is not a carrier of {sensor.device}", remedy, key=f"{key}.power")
            states = [*device.initial_state(), *([OUT_OF_SERVICE] if device.outages else [])]
            if sensor.state is not None and sensor.state not in states:
                remedy = did_you_mean(sensor.state, states) or "It has none; read its `power`."
                raise bad_input(f"is not a state of {sensor.device}", remedy, key=f"{key}.state")

    @model_validator(mode="after")
    def _note_folder(self, info: ValidationInfo) -> Self:
        self._folder = context_of(info).folder
        return self

    def check_with_stand_in(self) -> None:
        stand_in = self._stand_in
        for key in self.state.keys() - self.initial_state().keys():
            remedy = "Give the value at the run's start, or move the entry to `readings` if it is only to be recorded."
            raise bad_input("is missing", remedy, key=f"state.{key}.initial")
        if stand_in is None:
            return
        if isinstance(stand_in, Storage) and "energy_kwh" not in self.state:
            raise bad_input("has no energy_kwh", "A storage is planned from its level: map it here.", key="state")
        keys = stand_in.setpoint_keys or ()
        if keys and stand_in.role not in ("load", "generation") and not self.setpoints.keys() & keys:
            hint = did_you_mean(next(iter(self.setpoints), ""), keys)
            raise bad_input("maps none of the plan's set-points, so it would be ignored", hint, key="setpoints")

    def _note_files(self, paths: Iterable[Path], context: Context) -> None:
        """List these files among the scenario's, and keep their digests."""
        files = list(paths)
        context.files += files
        self._file_digests = tuple(hashlib.sha256(file.read_bytes()).hexdigest() for file in files)


class _Measured:
    """Turns what the bridge measured into a step of ours. A borrowed block brings its costs and the other state."""

    def __init__(self, device: OutsideDevice) -> None:
        self._device = device
        self.values: OutsideValues = {}

    def initial_state(self) -> State:
        return self._device.initial_state()

    def offer(self, step: Step) -> Offer:
        return Offer(self.values["power_kw"])

    def commit(self, step: Step, power_kw: Power) -> Outcome:
        stand_in = self._device._stand_in
        outcome = stand_in.commit(step, power_kw) if stand_in else Outcome(step.state)
        state, readings = {**outcome.state, **self.values["state"]}, {**outcome.readings, **self.values["readings"]}
        outcome = outcome._replace(state=state, readings=readings)
        if step.is_last and (storage := borrowed_storage(self._device)):
            return outcome._replace(shortfall_kwh=storage._final_shortfall_kwh(outcome.state))
        return outcome


class OutsideRun(DeviceRun):
    """Keeps an outside simulator's books once each step is over. Its meter makes the offer to the hub."""

    def __init__(self, name: str, device: OutsideDevice, timeline: Timeline, series: Floats | None) -> None:
        self._measured = _Measured(device)
        self._setpoint: Setpoint = {}
        super().__init__(name, device, timeline, series, self._measured)

    def begin(self, index: int, setpoint: Setpoint) -> None:
        self._setpoint = setpoint

    def finish(self, index: int, power_kw: Power | None, outside: OutsideValues | None) -> None:
        self._measured.values = outside or {}
        self.offer(index, self._setpoint)
        self.commit(power_kw)
