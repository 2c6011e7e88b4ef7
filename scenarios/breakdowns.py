"""This module reads what goes wrong between plant and controller: faults, delays and the controller's outages.

None of it is a field of a device or of a controller's settings, so no controller can read it, and a plug-in's field of
the same name keeps its meaning.
"""

import zlib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from hubloop.core.device import Device
from hubloop.core.errors import bad_input
from hubloop.core.fields import Context, Duration, NonNegative, Settings, context_of, duration_s
from hubloop.core.outage import Spell, Start
from hubloop.core.timeline import DAY_S, Flags, Timeline
from hubloop.scenarios.faults import Faults
from hubloop.scenarios.shared_keys import shared_values

# Apart from the streams of the forecasts (0) and of the controller (1), so all controllers meet the same faults.
_BREAKDOWN_STREAM = 2
# One a minute, which is the shortest step.
_MOST_PER_DAY = 1440
CONTROLLER_DOWN = "controller_down"
MEASUREMENT_DELAY = ("measurement_delay", "controller")


def _in_steps(delay: object, info: ValidationInfo) -> int:
    """Return a delay in steps. It is written as their number, or as a duration."""
    if str(delay).strip().startswith("-"):
        raise bad_input("is negative", "Give 0 or a whole number of steps, such as 15min.")
    steps = delay if type(delay) is int else duration_s(delay) / context_of(info).timeline.step_s
    if steps % 1:
        raise bad_input("is not a whole number of steps", "Give a multiple of time.step, or shorten the step.")
    return int(steps)


Delay = Annotated[int, BeforeValidator(_in_steps, json_schema_input_type=Duration | int)]


class Breakdown(Spell):
    """A breakdown has a set time, or comes again and again at random. Controllers are not told of it."""

    start: Start | None = None  # type: ignore[assignment]
    """When it begins, on a step boundary: a time, or a duration from the run's start."""
    per_day: Annotated[NonNegative, Field(le=_MOST_PER_DAY)] | None = None
    """In place of `start`: how often it begins in a day, on average. The times follow from the seed."""

    @model_validator(mode="after")
    def _find_steps(self, info: ValidationInfo) -> Self:
        if (self.start is None) == (self.per_day is None):
            raise bad_input("needs exactly one of `start` and `per_day`", "Give one, such as start: 6h.")
        if self.start is not None:
            self._place(context_of(info), "fault" if isinstance(self, DeviceFault) else "outage")
        elif self.end is not None or not self.duration:
            raise bad_input("comes at random, so it needs a `duration` and no `end`", "Give one, such as duration: 2h.")
        elif self.duration % context_of(info).timeline.step_s:
            raise bad_input("is not a whole number of steps", "Give a multiple of time.step.", key="duration")
        return self

    def spells(self, timeline: Timeline, rng: np.random.Generator) -> Iterable[range]:
        """Yield the steps of each time that it holds.

        At random, the beginnings are a Poisson process: the gaps are exponential, with a mean of 1 / `per_day` days.
        Each takes effect from the start of its step.
        """
        yield self.steps
        begins_s, length_s = 0.0, timeline.count * timeline.step_s
        while self.per_day and (begins_s := begins_s + rng.exponential(DAY_S / self.per_day)) < length_s:
            first = int(begins_s // timeline.step_s)
            yield range(first, first + timeline.steps(self.duration or 0))


class DeviceFault(Breakdown):
    """A fault of the messages to or from a device. Its physics go on, and results hold the true values."""

    type: Literal["stuck", "frozen"]
    """`stuck` keeps the set-point of the step before. `frozen` keeps what controllers are told as the fault began."""


class DeviceBreakdowns(Settings):
    """The keys on breakdowns that any device may have."""

    faults: tuple[DeviceFault, ...] = ()
    """The times at which its set-point is stuck or its readings are frozen."""
    command_delay: Delay = 0
    """How much later its set-points arrive, in whole steps. Until the first, it has none."""


class ControllerBreakdowns(Settings):
    """The keys on breakdowns in the `controller` section, which hold under every controller but `optimal`."""

    measurement_delay: Delay = 0
    """How old the measurements of load and generation are on which real time acts, in whole steps."""
    outages: tuple[Breakdown, ...] = ()
    """The times at which nothing from the controller reaches the plant."""
    fallback: Literal["hold", "rules"] = "hold"
    """Whether devices keep their last set-points during those outages, or `rules` runs the site."""


@dataclass(frozen=True)
class Breakdowns:
    """These are all the breakdowns of a scenario. By default there are none."""

    # Both are by the key that states them and its device, such as `("faults", "battery")`.
    spells: Mapping[tuple[str, str], tuple[Breakdown, ...]] = field(default_factory=dict)
    delay_steps: Mapping[tuple[str, str], int] = field(default_factory=dict)
    falls_back_on_rules: bool = False

    def only(self, keys: Collection[tuple[str, str]]) -> "Breakdowns":
        """Return those of them that these keys state."""
        spells = {key: entries for key, entries in self.spells.items() if key in keys}
        return replace(self, spells=spells, delay_steps={key: n for key, n in self.delay_steps.items() if key in keys})

    def times(self, timeline: Timeline, seed: int) -> dict[str, Flags]:
        """Return the steps in which each holds in the run with this seed, by its column in the results.

        Every entry draws from a stream of its own, so adding one moves no other.
        """
        holds: dict[str, Flags] = {}
        for (_, name), entries in self.spells.items():
            columns = [fault_column(name, e.type) if isinstance(e, DeviceFault) else CONTROLLER_DOWN for e in entries]
            for at, (column, entry) in enumerate(zip(columns, entries, strict=True)):
                stream = [seed, _BREAKDOWN_STREAM, zlib.crc32(column.encode()), columns[:at].count(column)]
                flags = holds.setdefault(column, np.zeros(timeline.count, dtype=bool))
                for steps in entry.spells(timeline, np.random.default_rng(stream)):
                    flags[steps.start : steps.stop] = True
        return holds


def fault_column(device: str, kind: str) -> str:
    """Return the name of the column that says when a device was `stuck` or `frozen`."""
    return f"{device}.fault_{kind}"


def read_breakdowns(
    entries: Mapping[str, Any],
    devices: Mapping[str, Device],
    controller_keys: Mapping[str, Any],
    context: Context,
    faults: Faults,
) -> Breakdowns:
    """Return the breakdowns that the devices' entries and these keys of the `controller` section state."""
    control = faults.validate(ControllerBreakdowns, controller_keys, ("controller",), context)
    stated: dict[tuple[str, str], Any] = {(key, "controller"): value for key, value in control or ()}
    for key in DeviceBreakdowns.model_fields:
        for name, value in shared_values(key, entries, devices).items():
            checked = faults.validate(DeviceBreakdowns, {key: value}, ("devices", name), context)
            stated[key, name] = getattr(checked, key, None)
    if control and "fallback" in controller_keys and not control.outages:
        context.warnings.append("controller.fallback has no effect without controller.outages.")
    return Breakdowns(
        spells={key: value for key, value in stated.items() if value and isinstance(value, tuple)},
        delay_steps={key: value for key, value in stated.items() if value and isinstance(value, int)},
        falls_back_on_rules=control is not None and control.fallback == "rules",
    )


def breakdown_keys(section: object, taken: Collection[str]) -> dict[str, Any]:
    """Return the keys of a `controller` section that are on breakdowns, but for those that a plug-in has `taken`."""
    given = section if isinstance(section, Mapping) else {}
    keys = [key for key in ControllerBreakdowns.model_fields if key not in taken]
    return {key: given[key] for key in keys if given.get(key) is not None}
