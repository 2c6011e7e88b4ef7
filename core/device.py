"""The contract of a device, built in or a user's: what it offers the hub, what it then does, and how it is planned."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from pydantic import PrivateAttr, ValidationError

from hubloop.core.billing import PeriodBill
from hubloop.core.block import Block
from hubloop.core.carriers import Power, Setpoint, State
from hubloop.core.errors import InputError, bad_input
from hubloop.core.fields import PositiveDuration
from hubloop.core.guard import cause_of
from hubloop.core.parameters import Parameters
from hubloop.core.timeline import Floats, Timeline

# Means that come after every order a scenario can set.
LAST_RESORT = "last_resort"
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
        """The offer of a device with one carrier and a range, all of which the hub may use.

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


class Device(Parameters):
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

    step_timeout: PositiveDuration = "60s"  # type: ignore[assignment]
    """How long one call into a plug-in or an outside simulator may take."""
    # The built-in device that planners see in its place.
    _stand_in: "Device | None" = PrivateAttr(default=None)

    def check_parameters(self) -> None:
        """Raise `hubloop.bad_input(...)` where parameters do not fit together.

        Examples
        --------
        >>> def check_parameters(self):
        ...     if self.initial_kwh > self.max_kwh:
        ...         raise hubloop.bad_input("is above max_kwh", "Lower it.", key="initial_kwh")
        """

    def check_with_stand_in(self) -> None:
        """The checks that must wait until `planned_as` has been read."""

    def installed_among(self, devices: Mapping[str, Parameters], timeline: Timeline) -> Self:
        """The device as it stands in the plant, for one that senses another."""
        return self

    def initial_state(self) -> State:
        """Its state at the run's start, as a dict of numbers. Each key becomes a column, so let it name its unit.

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
        """Its power in a step with no set-point, for `rules` to supply. With None, `rules` expects the last step's."""
        return None

    def own_generation_credit_kw(self, step: Step) -> float:
        """For a device that `is_held_to_own_generation`: how much more than that output it may draw in this step."""
        return 0.0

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

    def plan(self, block: Block) -> None:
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

    def may_have_to_draw(self) -> bool:
        """Whether its own rules can force it to draw power that is not a user's demand."""
        return True

    def figures(self, columns: Mapping[str, Floats], timeline: Timeline) -> dict[str, float]:
        """Its own key figures, after the run.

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

    def bills_by_period(self, columns: Mapping[str, Floats], timeline: Timeline) -> list[PeriodBill]:
        """For a device that a utility bills: the parts of each period's bill, from its columns of the time series."""
        return []

    def limits(self) -> dict[str, tuple[float, float]]:
        """The lowest and highest value of any of its columns. Reports draw them, and `hubloop check` tests them.

        Examples
        --------
        >>> def limits(self):
        ...     return {"energy_kwh": (0.0, self.max_kwh)}
        """
        return storage.limits() if (storage := borrowed_storage(self)) else {}

    def action_ranges(self) -> dict[str, tuple[float, float]]:
        """A device that is planned as a built-in kind has that kind's ranges, for the set-points that it takes."""
        keys, ranges = self.accepted_setpoints(), self._stand_in.action_ranges() if self._stand_in else {}
        return {key: limits for key, limits in ranges.items() if keys is None or key in keys}

    def highest_price(self, timeline: Timeline) -> float:
        return self._stand_in.highest_price(timeline) if self._stand_in else 0.0

    def highest_marginal_costs(self, timeline: Timeline, emission_prices: Mapping[str, float]) -> dict[str, float]:
        return self._stand_in.highest_marginal_costs(timeline, emission_prices) if self._stand_in else {}

    def yield_ranges(self) -> dict[tuple[str, str], tuple[float, float]]:
        return self._stand_in.yield_ranges() if self._stand_in else {}

    def final_shortfall_kwh(self, state: State) -> float:
        """What it owes if the run ends in this state."""
        return self._stand_in.final_shortfall_kwh(state) if self._stand_in else 0.0

    @classmethod
    def model_validate(cls, *args: Any, **kwargs: Any) -> Self:
        """pydantic lets through whatever a user's validator or annotation raises, unless it is a ValueError."""
        try:
            return super().model_validate(*args, **kwargs)
        except (ValidationError, InputError):
            raise
        except Exception as error:
            raise bad_input(f"{cls.__name__} could not be made: {cause_of(error)}") from error


def has_own_plan(device: object) -> bool:
    return getattr(type(device), "plan", None) is not Device.plan


def stand_in_of(device: object) -> Device | None:
    return device._stand_in if isinstance(device, Device) else None


def own_generators(name: str, devices: Mapping[str, Parameters]) -> list[str]:
    """The PV and wind whose output can reach this device, on its carrier or through converters."""
    planned = {own: stand_in_of(device) or device for own, device in devices.items()}
    sources = set(planned[name].carriers())
    while more := {c for d in planned.values() if sources & {*d.supplies()} for c in d.converts_from()} - sources:
        sources |= more
    return [own for own, device in planned.items() if device.weather_source and sources >= {*device.carriers()}]


def borrowed_storage(device: Device) -> Device | None:
    """A device planned as a storage has that storage's limits and key figures."""
    return device._stand_in if device._stand_in and device._stand_in.role == "storage" else None


def is_disturbance(device: object) -> bool:
    return isinstance(device, Device) and device._stand_in is None and not has_own_plan(device)
