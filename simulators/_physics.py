"""The plant side of a device: what it offers the hub, and what it then does."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from hubloop.scenarios._device import Parameters, Power, Setpoint, State
from hubloop.scenarios._timeline import Floats, Timeline

# Means that come after every order a scenario can set.
LAST_RESORT = "last_resort"
# A jump to zero, taken whole, when what a unit draws cannot be supplied.
TRIP = "trip"


@dataclass(slots=True)
class Step:
    """What a device knows in one step."""

    index: int
    hours: float
    state: State
    setpoint: Setpoint
    timeline: Timeline
    # In an outage `offer` is not asked, and `commit` gets zero power.
    is_out: bool = False

    @property
    def is_last(self) -> bool:
        return self.index == self.timeline.count - 1


class Move(NamedTuple):
    """An operating point that the hub may go to, or part of the way, to correct an imbalance."""

    # Its place in the hub's order: curtailment, connection, storage, converter or load.
    means: str
    power_kw: Power
    # Per kWh; decides among moves of the same means.
    price: float = 0.0


class Offer(NamedTuple):
    """What a device does on its set-point, and how far the hub may move it. Power is into the bus."""

    power_kw: Power
    # Two paths away from `power_kw`, nearest point first.
    more: Sequence[Move] = ()
    less: Sequence[Move] = ()
    # How far the set-point lay outside what the device can do.
    clipped_kw: float = 0.0
    # Whether its draw is a user's demand, which can go unserved.
    is_demand: bool = False

    @classmethod
    def between(cls, carrier: str, wanted_kw: float, low_kw: float, high_kw: float, means: str = "storage") -> "Offer":
        """One carrier: `wanted_kw` clipped to a range, all of which the hub may use."""
        power_kw = min(max(wanted_kw, low_kw), high_kw)
        more, less = (Move(means, {carrier: high_kw}),), (Move(means, {carrier: low_kw}),)
        return cls({carrier: power_kw}, more, less, abs(wanted_kw - power_kw))


class Outcome(NamedTuple):
    """What one step did to a device. State and readings become columns of the time series."""

    state: State = {}  # noqa: RUF012
    # Money for this step, by kind.
    costs: Mapping[str, float] = {}
    readings: Mapping[str, float] = {}
    # Energy that fell due in this step and was not delivered; billed at `penalties.shortfall`.
    shortfall_kwh: float = 0.0
    # By pollutant, for those that `pollutants()` names.
    emitted_kg: Mapping[str, float] = {}


class Physics(Parameters):
    """How a device behaves in the plant. All that changes over time lives in its state."""

    def installed_among(self, devices: Mapping[str, Parameters], timeline: Timeline) -> Self:
        """The device as it stands in the plant, for one that senses another."""
        return self

    def initial_state(self) -> State:
        return {}

    def offer(self, step: Step) -> Offer:
        raise NotImplementedError(f"{type(self).__name__} needs an offer(step) method")

    def commit(self, step: Step, power_kw: Power) -> Outcome:
        """Run the step at the power that the hub settled on."""
        return Outcome(step.state)

    def figures(self, columns: Mapping[str, Floats], timeline: Timeline) -> dict[str, float]:
        """Its own key figures, from its columns of the time series."""
        return {}

    def limits(self) -> dict[str, tuple[float, float]]:
        """The range of any of its columns, for reports."""
        return {}
