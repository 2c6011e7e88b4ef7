"""A controller knows the site as it believes it to be, and the situation at one step."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from hubloop.core.carriers import OUT_OF_SERVICE, Power, State
from hubloop.core.device import Device, forecast_series
from hubloop.core.feeder import Feeder
from hubloop.core.fields import Settings
from hubloop.core.outage import assumed_outage_s
from hubloop.core.penalties import EmissionRule, Penalties
from hubloop.core.shedding import freed_per_shed_kwh
from hubloop.core.timeline import DAY_S, Floats, Timeline
from hubloop.core.traits import OwnGenerationPool, estimates_of, own_generation_pools, systems_of, traits_of

# By forecast: the step that it starts at, and its values.
Issued = Mapping[str, tuple[int, Sequence[float]]]


@dataclass(frozen=True)
class Choice:
    """A choice holds a controller or a forecast model: the name it was asked for by, its class and its checked keys."""

    name: str
    cls: type[Any]
    settings: Settings
    # From reading its keys, where it takes the place of the scenario's own.
    warnings: tuple[str, ...] = ()
    # For a forecast model that asks: what was measured in the steps before the run, NaN where nothing was.
    past: Floats | None = field(default=None, compare=False)


class Outcomes(NamedTuple):
    """Outcomes are what a series may turn out to be, over the steps of a forecast."""

    # A row for each outcome.
    values: Sequence[Sequence[float]]
    # Rows of different series that have the same label come true together, as those of one past day do.
    labels: Sequence[int]
    # How unlike the present each row's situation was, with 1 for the usual. All 0 where they are equally likely.
    distances: Sequence[float]


@dataclass(frozen=True, eq=False)
class Site:
    """A site holds the devices as a controller believes them to be.

    A series that is forecast imperfectly is NaN here, so no controller can read the future.
    """

    timeline: Timeline
    devices: Mapping[str, Device]
    carriers: Sequence[str]
    penalties: Penalties
    # The model behind each imperfect forecast.
    forecasts: Mapping[str, Choice] = field(default_factory=dict)
    emissions: Mapping[str, EmissionRule] = field(default_factory=dict)
    # The devices whose series is believed through `model:`, so that a meter may read otherwise.
    misjudged: frozenset[str] = frozenset()
    # The network on which the devices stand, where plans must keep its limits bus by bus.
    feeder: Feeder | None = None

    @cached_property
    def highest_price(self) -> float:
        """Return the largest price per kWh of any device, or 1 if all is free. It is the scale for tie-breaks."""
        return max(estimates_of(device).highest_price(self.timeline) for device in self.devices.values()) or 1.0

    @cached_property
    def systems(self) -> dict[str, str]:
        """Return the system of each carrier. The two sides of an inverter are in the same."""
        return systems_of(self.devices)

    @cached_property
    def pools(self) -> dict[str, OwnGenerationPool]:
        """Return the generators and the rivals of each device that is held to own generation."""
        return own_generation_pools(self.devices)

    @cached_property
    def shedding_prices(self) -> dict[str, float]:
        """Return for each carrier the least penalty at which shedding demand somewhere could free a kWh of it."""
        return {carrier: self.penalties.unserved / kwh for carrier, kwh in freed_per_shed_kwh(self.devices).items()}

    @cached_property
    def supply_prices(self) -> dict[str, Floats]:
        """Return what the cheapest way to one more kWh of each carrier costs in each step, whatever the limits.

        Prices spread from the connections through the converters, one conversion in each round.
        """
        # A carrier that cannot be bought is worth keeping, but never at the price of shedding load: hence half.
        ceiling = {c: np.full(self.timeline.count, self.shedding_prices[c] / 2) for c in self.carriers}
        known: dict[str, Floats] = {}
        for _ in self.carriers:
            for device in self.devices.values():
                for carrier, price in device.supply_prices(known).items():
                    known[carrier] = np.minimum(known.get(carrier, ceiling[carrier]), price)
        return ceiling | known

    @cached_property
    def later_prices(self) -> dict[str, Floats]:
        """Return each carrier's mean supply price over the day that follows each step, and at least 0."""
        count = self.timeline.count
        first = np.minimum(np.arange(1, count + 1), count - 1)
        end = np.minimum(first + self.timeline.steps(DAY_S), count)
        sums = {carrier: np.append(0, price.cumsum()) for carrier, price in self.supply_prices.items()}
        return {carrier: ((total[end] - total[first]) / (end - first)).clip(0) for carrier, total in sums.items()}


def connected(devices: Mapping[str, Device], in_service: Callable[[str], Floats]) -> Mapping[str, Floats]:
    """Return by carrier 1 for each step in which a connection is in service on it, or behind inverters that are."""
    reached: defaultdict[str, Floats] = defaultdict(lambda: np.zeros(1))
    inverters = defaultdict(list)
    for name, device in devices.items():
        for carrier in device.carriers() if device.role == "connection" else ():
            reached[carrier] = np.maximum(reached[carrier], in_service(name))
        for near, far in permutations(traits_of(device).joined_carriers, 2):
            inverters[near].append((far, in_service(name)))
    # A carrier passes its supply on whenever it has gained a step.
    gained = list(reached)
    for near in gained:
        for far, works in inverters[near]:
            if ((passed := reached[near] * works) > reached[far]).any():
                reached[far] = np.maximum(reached[far], passed)
                gained.append(far)
    return reached


@dataclass(frozen=True)
class Situation:
    """What has been measured and forecast when a step begins.

    Attributes
    ----------
    site
        The controller's site, with the latest forecasts of prices, temperatures and yields in its devices' keys.
    index
        The number of the step that begins, from 0.
    state
        By device, its state now.
    power_kw
        By device and carrier, its power into the bus in the step before. It is empty in the first step.
    measured
        In `Controller.revise`: by device, the true value of its series in this step.
    to_commit
        By connection with `commit_by`, the range of steps whose gate closes now. It is empty in most steps.
    committed_kw
        By such connection, its commitment for each step of the run, with import positive. It is NaN where still open.

    Examples
    --------
    >>> energy_kwh = situation.state["battery"]["energy_kwh"]
    >>> sun_kw = situation.forecast("roof", 6)
    """

    # With the latest forecasts of prices, temperatures and yields filled in. A new object whenever those change.
    site: Site
    index: int
    state: Mapping[str, State]
    # Each device's power in the step before; empty in the first step.
    power_kw: Mapping[str, Power]
    # The latest of each imperfect forecast.
    issued: Issued
    # For the forecasts that bring outcomes of their own, from the same step on.
    outcomes: Mapping[str, Outcomes] = field(default_factory=dict)
    # In real time: the true value of each metered series in this step. Empty before the step is measured.
    measured: Mapping[str, float] = field(default_factory=dict)
    # Whether `issued` holds one of the outcomes that a controller hedges over, in place of the forecasts.
    _is_outcome: bool = field(default=False, repr=False)
    # For each series that is forecast: the days before the run, then the whole run, with NaN where nothing is measured.
    _recorded: Mapping[str, Floats] = field(default_factory=dict, repr=False)
    # Whether `measured` is of an earlier step, so that real time cannot catch a spike.
    _is_late: bool = field(default=False, repr=False)
    to_commit: Mapping[str, range] = field(default_factory=dict, kw_only=True)
    committed_kw: Mapping[str, Floats] = field(default_factory=dict, kw_only=True)
    _connected_by_steps: dict[int, Mapping[str, Floats]] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    def _connected(self, steps: int) -> Mapping[str, Floats]:
        """Return by carrier in which of the coming steps a connection is expected. All storages share the answer."""
        if steps not in self._connected_by_steps:
            self._connected_by_steps[steps] = connected(self.site.devices, lambda name: self.in_service(name, steps))
        return self._connected_by_steps[steps]

    def forecast(self, device: str, steps: int) -> Floats:
        """Return a device's forecast in kW, from this step on. In real time the first value is the measured one.

        Parameters
        ----------
        device
            The name of a device that has a series, such as a PV array or a load.
        steps
            How many values to give. There are fewer where the forecast or the run ends sooner.
        """
        first, values = self.issued.get(device) or (0, forecast_series(self.site.devices[device]))
        forecast = np.array(values[self.index - first : self.index - first + steps], dtype=float)
        if device in self.measured:
            forecast[:1] = self.measured[device]
        return forecast

    def past(self, name: str, steps: int) -> Floats:
        """Return what was measured of a series in the steps before this one, the latest last.

        A series that is forecast has the 31 days before the run too, where its file holds them. The rest is NaN.

        Parameters
        ----------
        name
            The name of a device that has a series, or of another series that is forecast, such as `grid.buy_price`.
        steps
            How many values to give.
        """
        series = self._recorded[name] if name in self._recorded else forecast_series(self.site.devices[name])
        end = series.size - self.site.timeline.count + self.index
        return np.append(np.full(max(steps - end, 0), np.nan), series[max(end - steps, 0) : end])

    def in_service(self, device: str, steps: int) -> Floats:
        """Return 1 for each step from this one in which the device is expected to work, and 0 in an outage.

        An unannounced outage that is under way is taken to last for its `assumed_duration`.
        """
        in_service = np.ones(steps)
        for outage in self.site.devices[device].outages:
            in_service[max(outage.steps.start - self.index, 0) : max(outage.steps.stop - self.index, 0)] = 0
        if in_service[0] and self.state[device].get(OUT_OF_SERVICE):
            assumed_s = assumed_outage_s(self.site.devices[device].outages, self.state[device])
            in_service[: max(self.site.timeline.steps(assumed_s), 1)] = 0
        return in_service
