"""What any layer may ask of a device without running it. `Device` adds the physics and the planning block.

Generic code asks through these members, and never reads a device's fields by name. A new member needs a name that no
user's device would give to a field.
"""

import inspect
from collections.abc import Collection, Mapping, Sequence
from itertools import takewhile
from typing import ClassVar, NamedTuple, Self

import numpy as np

from hubloop.core.carriers import OUT_OF_SERVICE, OUTAGE_NUMBER, State
from hubloop.core.errors import bad_input
from hubloop.core.fields import Settings
from hubloop.core.outage import Outage
from hubloop.core.penalties import EmissionRule, Penalties
from hubloop.core.timeline import HOUR_S, Flags, Floats, Timeline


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
    >>> Plot("Room (°C)", lines={"air": "temperature_c"}, bands={"allowed": ("min_c", "max_c")})  # doctest: +SKIP
    """

    axis_title: str
    lines: Mapping[str, str] = {}
    draws: Mapping[str, str] = {}
    bands: Mapping[str, tuple[str, str]] = {}


class Parameters(Settings):
    """The keys of one device kind."""

    # How key figures and reports treat it: connection, generation, load, converter, storage or other.
    role: ClassVar[str] = "other"
    # The series that a `forecast` entry for this device forecasts.
    forecast_key: ClassVar[str | None] = None
    # The set-points it obeys, where a controller's other keys should be refused.
    setpoint_keys: ClassVar[tuple[str, ...] | None] = None
    # States that it may have and that `initial_state` does not spell out, for its mosaik simulator to declare.
    indirect_state_keys: ClassVar[tuple[str, ...]] = ()
    # `pv` or `wind`, for generation that follows the weather. PV is dark at night.
    weather_source: ClassVar[str | None] = None

    outages: tuple[Outage, ...] = ()
    """The times at which the device exchanges no power."""
    real_time: bool = True
    """If false, the device keeps its planned set-point, unless demand would be shed or surplus dumped."""

    @classmethod
    def redefines_key(cls, key: str) -> bool:
        """Whether a user's device has a field of its own by the name of one that all devices share."""
        below = takewhile(lambda base: not base.__module__.startswith("hubloop."), cls.__mro__)
        return any(key in inspect.get_annotations(base) for base in below)

    def keeps_planned_setpoint(self) -> bool:
        return self.real_time is False and not self.redefines_key("real_time")

    def carriers(self) -> tuple[str, ...]:
        """The carriers it exchanges power with. By default, the one that its key `carrier` names.

        Examples
        --------
        >>> def carriers(self):
        ...     return ("electricity", "hydrogen")
        """
        carrier = getattr(self, "carrier", None)
        if not isinstance(carrier, str):
            raise bad_input(f"{type(self).__name__} names no carrier", "Give it a `carrier` key or `carriers()`.")
        return (carrier,)

    def supplies(self) -> tuple[str, ...]:
        """The carriers it can feed."""
        return self.carriers()

    def converts_from(self) -> tuple[str, ...]:
        """The carriers of which it needs one in order to feed any."""
        return ()

    def joined_carriers(self) -> tuple[str, ...]:
        """Carriers between which it passes power both ways, and which so count as one, such as AC and DC."""
        return ()

    def accepted_setpoints(self) -> tuple[str, ...] | None:
        """`setpoint_keys`, and any more that follow from its parameters. None where it takes any."""
        return self.setpoint_keys

    def needs_supply_of(self, carrier: str, supplied: Collection[str]) -> bool:
        """Whether a site is at fault if nothing can supply this carrier, given those that can be supplied."""
        return False

    def key_of_carrier(self, carrier: str) -> tuple[str, ...]:
        """The key that names this carrier, for a message."""
        return ("carrier",)

    def is_held_to_own_generation(self) -> bool:
        """Whether the hub lets it draw only the step's PV and wind output, plus `own_generation_credit_kw`.

        For a device with one carrier. Its planning block states the same with `block.own_generation_kw()`.
        """
        return False

    def pollutants(self) -> tuple[str, ...]:
        """The names that it may use in `Outcome.emitted_kg` and `block.emit`.

        Examples
        --------
        >>> def pollutants(self):
        ...     return ("co2",)
        """
        return ()

    def check_links(self, devices: Mapping[str, "Parameters"]) -> None:
        """Raise InputError if a key names another device wrongly."""

    def check_as_model_of(self, plant: "Parameters") -> None:
        """Raise InputError if a controller that believes these keys could not plan from that device's state."""

    def action_ranges(self) -> dict[str, tuple[float, float]]:
        """The set-points that an agent in `hubloop.Env` gives by default, each with its lowest and highest value.

        Examples
        --------
        >>> def action_ranges(self):
        ...     return {"draw_kw": (0.0, self.max_kw)}
        """
        return {}

    def link_warnings(self, devices: Mapping[str, "Parameters"]) -> list[str]:
        """What looks wrong once the other devices are known."""
        return []

    def report_plots(self) -> Sequence[Plot]:
        """Its chart in the report, from top to bottom. With none, each state and reading gets a chart of its own."""
        return ()

    def check_bounded(self, penalties: Penalties, emissions: Mapping[str, EmissionRule], timeline: Timeline) -> None:
        """Raise InputError if it could earn without limit."""

    def idle_keys(self) -> dict[str, str]:
        """The keys that would have no effect beside its others, each with the words that follow "has no effect"."""
        return {}

    def input_warnings(self, timeline: Timeline) -> list[str]:
        """What looks wrong in keys that are valid."""
        return []

    def forecast_series(self) -> Floats:
        """The series that `forecast_key` names."""
        series: Floats = getattr(self, str(self.forecast_key))
        return series

    def series_rating_kw(self) -> float | None:
        """The highest value of that series, of which its forecast errors are shares. None where it has no rating."""
        return None

    def power_per_series_kw(self) -> float:
        """The power at the bus for each kW of that series."""
        return 1.0

    def utility_import_kw(self, bus_kw: Floats) -> Floats:
        """For a connection: what the utility delivers, so that this much reaches the bus."""
        return bus_kw

    def sheddable_part_kw(self, draw_kw: Floats) -> Floats:
        """For a load: the part of its draw that goes unserved in a shortage. The rest is put off."""
        return draw_kw

    def out_of_service(self, timeline: Timeline) -> Flags:
        is_out = np.zeros(timeline.count, dtype=bool)
        for outage in self.outages:
            is_out[outage.steps.start : outage.steps.stop] = True
        return is_out

    def outage_state(self, index: int) -> State:
        """What a controller sees of its outages as a step begins."""
        if not self.outages:
            return {}
        ongoing = {number: own for number, own in enumerate(self.outages, 1) if index in own.steps}
        state = {OUT_OF_SERVICE: float(bool(ongoing))}
        if len({own.assumed_duration for own in self.outages if not own.announced}) > 1:
            surprises = [(own.assumed_duration, number) for number, own in ongoing.items() if not own.announced]
            state[OUTAGE_NUMBER] = float(max(surprises)[1]) if surprises else 0.0
        return state

    def assumed_outage_s(self, state: State) -> float:
        """How much longer an outage that was not announced is taken to last."""
        number = int(state.get(OUTAGE_NUMBER, 0))
        # With a `model` that lists other outages, the one that goes on may not be among these.
        candidates = self.outages[number - 1 : number] if 0 < number <= len(self.outages) else self.outages
        return max((own.assumed_duration for own in candidates if not own.announced), default=HOUR_S)

    def holds_surprises(self) -> bool:
        """Whether `as_known` hides anything from a controller without foresight."""
        return any(not outage.announced for outage in self.outages)

    def as_known(self, has_foresight: bool) -> Self:
        """The device with only those outages that a controller may know of in advance."""
        if not self.outages:
            return self
        return self.model_copy(update={"outages": tuple(outage.as_known(has_foresight) for outage in self.outages)})

    def supply_prices(self, known: Mapping[str, Floats]) -> dict[str, Floats]:
        """By carrier, what one more kWh from this device costs in each step. Terminal values follow from it.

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

    def highest_price(self, timeline: Timeline) -> float:
        """The largest size of any of its prices per kWh. The default penalties follow from it."""
        return 0.0

    def highest_marginal_costs(self, timeline: Timeline, emission_prices: Mapping[str, float]) -> dict[str, float]:
        """By carrier, the most that one more kWh through it can cost, with a new peak and emissions priced per kg."""
        return {}

    def most_supply_kw(
        self, carrier: str, steps: slice, series: Floats | None, input_kw: Floats | float
    ) -> Floats | float:
        """A limit to what it can feed in these steps, from any state, given its series and at most this input."""
        return np.inf

    def yield_ranges(self) -> dict[tuple[str, str], tuple[float, float]]:
        """For each input and output that it converts between, the least and most kWh that one more kWh gives."""
        return {}


def joined_with(carrier: str, devices: Mapping[str, Parameters]) -> list[str]:
    """This carrier, and then those that inverters join to it."""
    found = [carrier]
    for own in found:
        links = (device.joined_carriers() for device in devices.values())
        found += sorted({other for sides in links if own in sides for other in sides} - {*found})
    return found
