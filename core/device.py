"""Every device, built in or a user's, offers the hub a range, does what the hub settles on, and can be planned.

`Device` has only the members that the manual documents, so a plug-in may give its fields any other name. What hubloop
asks beyond them of its built-in kinds is in `traits.py`.
"""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

from pydantic import PrivateAttr, ValidationError

from hubloop.core.carriers import Power, Setpoint, State
from hubloop.core.errors import InputError, bad_input
from hubloop.core.fields import PositiveDuration, Settings
from hubloop.core.guard import cause_of
from hubloop.core.outage import Outage
from hubloop.core.timeline import Floats, Timeline

if TYPE_CHECKING:
    from hubloop.core.block import Block

# Means that come after every order a scenario can set.
LAST_RESORT = "last_resort"
# The moves of a device that keeps its planned set-point. They come after those, whatever their price.
HELD = "held"
# An inverter's moves. They have no place in the order, but carry other devices' moves across.
INVERTER = "inverter"
# A jump to zero, taken whole, when what a unit draws cannot be supplied.
TRIP = "trip"
# The same jump by a unit that is free to stop now. The hub takes it also where that saves demand from being shed.
STOP = "stop"


@dataclass(slots=True)
class Step:
    """What a device knows in one step.

    Attributes
    ----------
    index
        The step's number, from 0.
    hours
        Its length.
    state
        The device's state at the step's start.
    setpoint
        What the controller asks of the device, by key. It is empty if the controller gave nothing.
    timeline
        All steps of the run.
    is_out
        True in an outage. `offer` is then not asked, and `commit` gets zero power.
    own_generation_kw
        In `commit` of a device that is held to it: what the site's PV and wind gave in this step.

    Examples
    --------
    >>> most_kw = step.state["energy_kwh"] / step.hours
    """

    index: int
    hours: float
    state: State
    setpoint: Setpoint
    timeline: Timeline
    is_out: bool = False
    own_generation_kw: float = 0.0

    @property
    def is_last(self) -> bool:
        """Return whether the run ends with this step."""
        return self.index == self.timeline.count - 1


class Move(NamedTuple):
    """An operating point that the hub may go to, or part of the way, to correct an imbalance.

    Parameters
    ----------
    means
        Its place in the hub's order: `curtailment`, `connection`, `storage`, `converter`, `load` or `last_resort`.
        `trip` is a jump to zero, for when the device's input cannot be supplied.
    power_kw
        The point, as kW into the bus by carrier.
    price
        Per kWh. It decides among moves of the same means.

    Examples
    --------
    >>> full_load = hubloop.Move("converter", {"gas": -100.0, "heat": 90.0})
    """

    means: str
    power_kw: Power
    price: float = 0.0


class Offer(NamedTuple):
    """What a device does on its set-point, and how far the hub may move it.

    Parameters
    ----------
    power_kw
        Into the bus, for each of its carriers: the set-point, clipped to what it can do.
    more, less
        Two paths of `Move`s away from `power_kw`, nearest first. The hub may go to any point on the straight lines
        between them. With one carrier, `more` raises the power into the bus.
    clipped_kw
        How far the set-point lay outside what the device can do.
    is_demand
        Whether its draw is a user's demand, which can go unserved.

    Examples
    --------
    >>> sunny = hubloop.Offer({"electricity": 8.0}, less=[hubloop.Move("curtailment", {"electricity": 0.0})])
    """

    power_kw: Power
    more: Sequence[Move] = ()
    less: Sequence[Move] = ()
    clipped_kw: float = 0.0
    is_demand: bool = False

    @classmethod
    def between(
        cls, carrier: str, wanted_kw: float, low_kw: float, high_kw: float, means: str = "storage", price: float = 0.0
    ) -> "Offer":
        """Return the offer of a device with one carrier and a range, all of which the hub may use.

        Parameters
        ----------
        carrier
            The device's carrier.
        wanted_kw
            The set-point, into the bus. It is clipped to the range.
        low_kw, high_kw
            The least and the most power into the bus in this step.
        means
            Its place in the hub's order, as in `Move`.
        price
            Its price per kWh, as in `Move`.

        Examples
        --------
        >>> charging = hubloop.Offer.between("electricity", -7.0, -5.0, 5.0)
        """
        power_kw = min(max(wanted_kw, low_kw), high_kw)
        more, less = (Move(means, {carrier: high_kw}, price),), (Move(means, {carrier: low_kw}, price),)
        return cls({carrier: power_kw}, more, less, abs(wanted_kw - power_kw))


class Outcome(NamedTuple):
    """What one step did to a device. State and readings become columns of the time series.

    Parameters
    ----------
    state
        At the step's end: a new dict with every key of `initial_state()`.
    costs
        Money for this step, by kind.
    readings
        More columns, which controllers do not see.
    shortfall_kwh
        Energy that fell due in this step and was not delivered. It is billed at `penalties.shortfall`.
    emitted_kg
        By pollutant, for those that `pollutants()` names.

    Examples
    --------
    >>> outcome = hubloop.Outcome({"energy_kwh": 4.0}, costs={"wear": 0.05})
    """

    state: State = {}  # noqa: RUF012
    costs: Mapping[str, float] = {}
    readings: Mapping[str, float] = {}
    shortfall_kwh: float = 0.0
    emitted_kg: Mapping[str, float] = {}


class Plot(NamedTuple):
    """One pair of axes in a device's chart, over the run's time. Columns are named without the device.

    Parameters
    ----------
    axis_title
        The quantity with its unit.
    lines
        By label, a column to draw as a line, with its `limits()`.
    draws
        By label, a column of power into the bus, whose draw is filled above zero.
    bands
        By label, the columns of a shaded range's lower and upper edge.

    Examples
    --------
    >>> rooms = hubloop.Plot("Room (°C)", lines={"air": "temperature_c"}, bands={"allowed": ("min_c", "max_c")})
    """

    axis_title: str
    lines: Mapping[str, str] = {}
    draws: Mapping[str, str] = {}
    bands: Mapping[str, tuple[str, str]] = {}


class Device(Settings):
    """A device kind. Its keys are pydantic fields, and its physics are `offer` and `commit`.

    Planners see it through `plan(block)`, or as the built-in kind that `planned_as()` describes.
    With neither it is a disturbance, forecast by persistence. All that changes over time lives in its state.

    Attributes
    ----------
    role
        How key figures and reports treat it: `generation`, `load`, `converter`, `storage`, `connection` or `other`.
    setpoint_keys
        The set-points that it obeys. By default it takes any.
    forecast_key
        The series field of its power, which `block.forecast()` reads.
    planned_as
        A method that you may write in place of `plan`. It returns a built-in device's keys, with its `type`.

    Examples
    --------
    >>> class Lamp(hubloop.Device):
    ...     carrier: str = "electricity"
    ...     draw_kw: hubloop.NonNegative = 0.5
    ...     def offer(self, step):
    ...         return hubloop.Offer({self.carrier: -self.draw_kw}, is_demand=True)
    ...     def plan(self, block):
    ...         block.demand(self.carrier, self.draw_kw)
    >>> result = hubloop.run("home", overrides={"devices.lamp": {"type": Lamp}})
    """

    role: ClassVar[str] = "other"
    forecast_key: ClassVar[str | None] = None
    setpoint_keys: ClassVar[tuple[str, ...] | None] = None
    # States that it may have and that `initial_state` does not spell out, for its mosaik simulator to declare.
    _indirect_state_keys: ClassVar[tuple[str, ...]] = ()

    outages: tuple[Outage, ...] = ()
    """The times at which the device exchanges no power."""
    real_time: bool = True
    """If false, the device keeps its planned set-point, unless demand would be shed or surplus dumped."""
    step_timeout: PositiveDuration = "60s"  # type: ignore[assignment]
    """How long one call into a plug-in or an outside simulator may take."""
    # The built-in device that planners see in its place.
    _stand_in: "Device | None" = PrivateAttr(default=None)

    def carriers(self) -> tuple[str, ...]:
        """Return the carriers it exchanges power with. By default, the one that its key `carrier` names.

        Examples
        --------
        >>> def carriers(self):
        ...     return ("electricity", "hydrogen")
        """
        carrier = getattr(self, "carrier", None)
        if not isinstance(carrier, str):
            raise bad_input(f"{type(self).__name__} names no carrier", "Give it a `carrier` key or `carriers()`.")
        return (carrier,)

    def pollutants(self) -> tuple[str, ...]:
        """Return the names that it may use in `Outcome.emitted_kg` and `block.emit`.

        Examples
        --------
        >>> def pollutants(self):
        ...     return ("co2",)
        """
        return ()

    def check_parameters(self) -> None:
        """Raise `hubloop.bad_input(...)` where parameters do not fit together.

        Examples
        --------
        >>> def check_parameters(self):
        ...     if self.initial_kwh > self.max_kwh:
        ...         raise hubloop.bad_input("is above max_kwh", "Lower it.", key="initial_kwh")
        """

    def initial_state(self) -> State:
        """Return its state at the run's start, as a dict of numbers. Each key becomes a column, so name its unit.

        Examples
        --------
        >>> def initial_state(self):
        ...     return {"energy_kwh": self.initial_kwh}
        """
        return {}

    def offer(self, step: Step) -> Offer:
        """Say what the device does on its set-point, and how far the hub may move it. This must change nothing.

        Parameters
        ----------
        step
            Its state, its set-point and the step's length in hours.

        Examples
        --------
        >>> def offer(self, step):
        ...     energy_kwh, wanted_kw = step.state["energy_kwh"], step.setpoint.get("power_kw", 0.0)
        ...     low_kw, high_kw = (energy_kwh - self.max_kwh) / step.hours, energy_kwh / step.hours
        ...     return hubloop.Offer.between(self.carrier, wanted_kw, low_kw, high_kw)
        """
        raise NotImplementedError(f"{type(self).__name__} needs an offer(step) method")

    def unprompted_kw(self, step: Step) -> Power | None:
        """Return its power by carrier in a step with no set-point, for `rules` to supply.

        With None, which is the default, `rules` expects the power of the step before.

        Parameters
        ----------
        step
            As in `offer`, with an empty set-point.

        Examples
        --------
        >>> def unprompted_kw(self, step):
        ...     return self.offer(step).power_kw
        """
        return None

    def commit(self, step: Step, power_kw: Power) -> Outcome:
        """Run the step, and return the new state and the costs.

        Parameters
        ----------
        step
            As in `offer`.
        power_kw
            What the hub settled on, into the bus by carrier. It lies within the offer.

        Examples
        --------
        >>> def commit(self, step, power_kw):
        ...     given_kwh = power_kw[self.carrier] * step.hours
        ...     return hubloop.Outcome({"energy_kwh": step.state["energy_kwh"] - given_kwh})
        """
        return Outcome(step.state)

    def plan(self, block: "Block") -> None:
        """State its decisions, constraints and costs for the planners.

        Parameters
        ----------
        block
            Takes them, with power in kW into the bus. `help(hubloop.Block)` has a longer example.

        Examples
        --------
        >>> def plan(self, block):
        ...     output_kw = block.variable(high=self.max_kw)
        ...     block.supply(self.carrier, output_kw)
        ...     block.cost("fuel", output_kw * self.price * block.hours)
        ...     block.setpoint("output_kw", output_kw)
        """
        raise NotImplementedError(f"{type(self).__name__} has no plan(block) method")

    def supply_prices(self, known: Mapping[str, Floats]) -> dict[str, Floats]:
        """Return by carrier what one more kWh from it costs in each step. Terminal values follow from that.

        Parameters
        ----------
        known
            The prices per kWh found so far, as an array for each carrier.

        Examples
        --------
        >>> def supply_prices(self, known):
        ...     return {"hydrogen": known["electricity"] / self.efficiency} if "electricity" in known else {}
        """
        return {}

    def figures(self, columns: Mapping[str, Floats], timeline: Timeline) -> dict[str, float]:
        """Return its own key figures, after the run.

        Parameters
        ----------
        columns
            Its columns of the time series, named without the device, such as `electricity_kw`.
        timeline
            The run's steps.

        Examples
        --------
        >>> def figures(self, columns, timeline):
        ...     return {"running_h": float((columns["electricity_kw"] != 0).sum() * timeline.step_h)}
        """
        return storage.figures(columns, timeline) if (storage := borrowed_storage(self)) else {}

    def limits(self) -> dict[str, tuple[float, float]]:
        """Return the lowest and highest value of its columns. Reports draw them, and `hubloop check` tests them.

        Examples
        --------
        >>> def limits(self):
        ...     return {"energy_kwh": (0.0, self.max_kwh)}
        """
        return storage.limits() if (storage := borrowed_storage(self)) else {}

    def action_ranges(self) -> dict[str, tuple[float, float]]:
        """Return the set-points that an agent in `hubloop.Env` gives by default, with the range of each.

        A device that is planned as a built-in kind has that kind's ranges, for the set-points that it takes.

        Examples
        --------
        >>> def action_ranges(self):
        ...     return {"draw_kw": (0.0, self.max_kw)}
        """
        ranges = self._stand_in.action_ranges() if self._stand_in else {}
        return {key: ranges[key] for key in ranges if self.setpoint_keys is None or key in self.setpoint_keys}

    def report_plots(self) -> Sequence[Plot]:
        """Return its chart in the report, from top to bottom. With none, each state and reading gets its own chart.

        Examples
        --------
        >>> def report_plots(self):
        ...     return [hubloop.Plot("Level (kWh)", lines={"level": "energy_kwh"})]
        """
        return ()

    # What follows is for hubloop alone. No field can start with an underscore, so no plug-in's key can clash with it.

    def _installed_among(self, devices: Mapping[str, "Device"], timeline: Timeline) -> Self:
        """Return the device as it stands in the plant, where it may sense other devices."""
        return self

    def _holds_surprises(self) -> bool:
        """Return whether `_as_known` hides anything from a controller without foresight."""
        return any(not outage.announced for outage in self.outages)

    def _as_known(self, has_foresight: bool) -> Self:
        """Return the device with only those events that a controller may know of in advance."""
        if not self.outages:
            return self
        return self.model_copy(update={"outages": tuple(outage.as_known(has_foresight) for outage in self.outages)})

    def _own_generation_credit_kw(self, step: Step) -> float:
        """Return how much more than the site's PV and wind output it may draw, if it is held to that output."""
        return 0.0

    def _final_shortfall_kwh(self, state: State) -> float:
        """Return the energy that it owes if the run ends in this state."""
        return self._stand_in._final_shortfall_kwh(state) if self._stand_in else 0.0

    @classmethod
    def model_validate(cls, *args: Any, **kwargs: Any) -> Self:
        """Validate the keys, and report as bad input whatever a user's validator or annotation raises.

        pydantic itself lets every error through that is not a ValueError.
        """
        try:
            return super().model_validate(*args, **kwargs)
        except (ValidationError, InputError):
            raise
        except Exception as error:
            raise bad_input(f"{cls.__name__} could not be made: {cause_of(error)}") from error


def has_own_plan(device: object) -> bool:
    """Return whether the device's class states a planning block."""
    return getattr(type(device), "plan", None) is not Device.plan


def stand_in_of(device: object) -> Device | None:
    """Return the built-in device that `planned_as` describes, if there is one."""
    return device._stand_in if isinstance(device, Device) else None


def borrowed_storage(device: Device) -> Device | None:
    """Return the storage that a device is planned as, whose limits and key figures it shares."""
    return device._stand_in if device._stand_in and device._stand_in.role == "storage" else None


def is_disturbance(device: object) -> bool:
    """Return whether planners see the device only as power that they cannot change."""
    return isinstance(device, Device) and device._stand_in is None and not has_own_plan(device)


def forecast_series(device: Device) -> Floats:
    """Return the series that the device's `forecast_key` names."""
    series: Floats = getattr(device, str(device.forecast_key))
    return series


def keeps_planned_setpoint(device: Device) -> bool:
    """Return whether the device has `real_time: false`. A plug-in's own field of that name does not count."""
    if device.real_time is not False:
        return False
    plugin_classes = takewhile(lambda base: not base.__module__.startswith("hubloop."), type(device).__mro__)
    return not any("real_time" in inspect.get_annotations(base) for base in plugin_classes)
