"""This models a user's network with the site's devices at their own buses: power flows, limits and sensitivities."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hubloop.core.carriers import ELECTRICITY
from hubloop.core.device import Device
from hubloop.core.feeder import ROUNDING, Cut
from hubloop.core.timeline import Flags, Floats, Integers
from hubloop.core.traits import traits_of
from hubloop.scenarios.network import Network
from hubloop.simulators.network.own_network import Complex, Element, OwnNetwork, reactive_share, with_reactive
from hubloop.simulators.network.power_flow import Flows, as_flows, summed_up

# The change of power from which a sensitivity is taken, as a share of what a usual feeder carries.
_NUDGE_SHARE = 1e-3
# A draw under which the voltage collapses is cut by this factor until it no longer does.
_RETREAT, _MOST_RETREATS = 0.7, 60
# A bus's slope is taken as 0 below this share of the steepest one's.
_NEGLIGIBLE_SHARE = 2e-3
# The site has no hold on a limit that changes less than this when a bus draws all that a usual feeder carries.
_LEAST_REACH = 1e-3


class Limit(NamedTuple):
    """This names one limit of one bus or branch."""

    # Its position among the network's elements.
    element: int
    # `min_vm_pu`, `max_vm_pu` or `max_loading_percent`.
    kind: str


def column_of(element: Element) -> str:
    """Return the name of an element's column of the time series, after `network.`."""
    table, index = element
    return f"{table}_{index}_{'vm_pu' if table == 'bus' else 'loading_percent'}"


class AcFeeder:
    """This is the `Feeder` of `core/feeder.py`, on AC power flows.

    The meter has no place on it: its exchange is the sum of the buses' draws.
    """

    def __init__(self, network: Network, devices: Mapping[str, Device], steps: int) -> None:
        assert network.grid is not None
        self.network, self._steps = network, steps
        self.bus_of = {
            name: network.device_buses.get(name, network.grid.bus_index)
            for name, device in devices.items()
            if ELECTRICITY in device.carriers() and name != network.connection
        }
        # Sorted, so that the devices' order changes nothing.
        self.buses: Sequence[int] = sorted({network.grid.bus_index, *self.bus_of.values()})
        # Where `network.bus` stands among them.
        self.home_position = self.buses.index(network.grid.bus_index)
        self.position_of: Mapping[str, int] = {name: self.buses.index(bus) for name, bus in self.bus_of.items()}
        supplying = {at for name, at in self.position_of.items() if ELECTRICITY in traits_of(devices[name]).supplies}
        self.dump_positions: Sequence[int] = sorted(supplying) or [self.home_position]
        followers = [(neighbour.table, neighbour.index) for neighbour in network.neighbours]
        self.model = model = OwnNetwork(network.grid.net(), self.buses, followers)
        self._neighbours_kva = np.array([other.power_kva for other in network.neighbours], complex).reshape(-1, steps)
        self._reactive_share = reactive_share(network.power_factor)
        self.limits = [Limit(at, kind) for kind in ("min_vm_pu", "max_vm_pu") for at in range(model.bus_count)]
        self.limits += [Limit(at, "max_loading_percent") for at in range(model.bus_count, len(model.elements))]

    def readings(self, draw_kw: Floats, steps: Integers) -> Floats:
        """Return voltages, loadings and losses for the buses' draws in these steps, as `OwnNetwork.readings` does."""
        return self._readings(self._with_reactive(draw_kw), steps, is_thorough=True)

    def place_at_home(self, name: str) -> None:
        """Count power that is no device's at `network.bus`."""
        self.position_of = {**self.position_of, name: self.home_position}

    def flows(self, draw_kw: Floats, first: int = 0) -> Flows:
        """Return the network's columns of the time series, for the steps from `first` on."""
        model, readings = self.model, self.readings(draw_kw, first + np.arange(draw_kw.shape[1]))
        flows = as_flows(self.network, summed_up(readings, model.bus_count))
        flows["vm_pu"] = readings[model.elements.index(("bus", self.buses[self.home_position]))]
        flows |= {f"bus_{bus}_draw_kw": bus_kw for bus, bus_kw in zip(self.buses, draw_kw, strict=True)}
        by_element = dict(zip(model.elements, readings, strict=False))
        return flows | {column_of(element): by_element[element] for element in sorted(by_element)}

    def excess_in(self, readings: Floats) -> Floats:
        """Return how far each of `limits` is broken in these readings, in the shares that `core/feeder.py` defines."""
        (low_pu, high_pu), buses = self.network.voltage_pu, self.model.bus_count
        vm_pu, half_band_pu = readings[:buses], (high_pu - low_pu) / 2
        overload = readings[buses:-1] / self.network.max_loading_percent - 1
        return np.vstack(((low_pu - vm_pu) / half_band_pu, (vm_pu - high_pu) / half_band_pu, overload))

    def excess_without_site(self, steps: Integers) -> Floats:
        """Return each limit's excess while the site draws nothing, with NaN where the voltage collapses even so."""
        return self._idle_excess[:, steps if self.network.neighbours else np.zeros_like(steps)]

    def is_broken_without_site(self, steps: Integers) -> Flags:
        """Return by limit and step whether the network breaks it while the site draws nothing."""
        return self.excess_without_site(steps) > ROUNDING

    def broken_without_site(self, steps: int) -> list[str]:
        """Return the elements that break a limit without the site, in any of the run's first `steps`."""
        limits = np.flatnonzero(self.is_broken_without_site(np.arange(steps)).any(axis=1))
        return list(dict.fromkeys(map(self.name_of, limits.tolist())))

    @cached_property
    def _idle_excess(self) -> Floats:
        """Return each limit's excess without the site, by step. Without neighbours, one column serves all steps."""
        steps = np.arange(self._steps if self.network.neighbours else 1)
        return self.excess_in(self.readings(np.zeros((len(self.buses), steps.size)), steps))

    def excess(self, draw_kw: Floats, steps: Integers) -> tuple[Floats, Floats]:
        """Return each limit's excess, and the draw at which it was found: less than asked if the voltage collapses."""
        draw_kw, excess = draw_kw.copy(), self._excess_at(self._with_reactive(draw_kw), steps)
        for _ in range(_MOST_RETREATS):
            if (has_collapsed := np.isnan(excess[0])).any():
                # No retreat helps where the neighbours alone collapse the voltage.
                has_collapsed &= ~np.isnan(self.excess_without_site(steps)[0])
            if not has_collapsed.any():
                break
            draw_kw[:, has_collapsed] *= _RETREAT
            retreated_kva = self._with_reactive(draw_kw[:, has_collapsed])
            excess[:, has_collapsed] = self._excess_at(retreated_kva, steps[has_collapsed])
        return np.nan_to_num(excess, nan=-1.0), draw_kw

    def cuts(self, draw_kw: Floats, step: int, limits: Sequence[int], steps: Integers | None = None) -> list[Cut]:
        """Linearise these limits at one step's draw, by finite differences in each bus's active and reactive power.

        The cuts serve `steps`, or else the whole run. A limit on which the site has no hold gets none.
        """
        steps, count = np.arange(self._steps) if steps is None else steps, len(self.buses)
        here_kva, nudge_kw = self._with_reactive(draw_kw[:, None]), _NUDGE_SHARE * self.model.scale_kw
        nudges_kva = nudge_kw * np.hstack((np.zeros((count, 1)), np.eye(count), 1j * np.eye(count)))
        excess = self._excess_at(here_kva + nudges_kva, np.full(2 * count + 1, step))[limits]
        here, slopes = excess[:, :1], (excess[:, 1:] - excess[:, :1]) / nudge_kw
        levels = np.repeat(here, steps.size, axis=1)
        if self.network.neighbours and steps.size > 1:
            elsewhen = self._excess_at(np.repeat(here_kva, steps.size, axis=1), steps)[limits]
            levels = np.where(np.isnan(elsewhen), levels, elsewhen)
        return list(self._as_cuts(draw_kw, limits, slopes, levels))

    def _as_cuts(self, draw_kw: Floats, limits: Sequence[int], slopes: Floats, levels: Floats) -> Iterator[Cut]:
        """Yield cuts from slopes by active and reactive power, with the reactive power that goes with each kW."""
        for limit, limit_slopes, level in zip(limits, slopes, levels, strict=True):
            by_active, by_reactive = np.split(limit_slopes, 2)
            per_drawn_kw = by_active + by_reactive * self._reactive_share
            per_fed_kw = -by_active + by_reactive * self._reactive_share
            # Where reactive power helps, as it does against a high voltage, a solver would draw and feed at once.
            # One slope then serves both ways: that of the bus's present direction. It errs on the safe side.
            does_help, is_feeding = by_reactive < 0, draw_kw < 0
            per_drawn_kw = np.where(does_help & is_feeding, -per_fed_kw, per_drawn_kw)
            per_fed_kw = np.where(does_help & ~is_feeding, -per_drawn_kw, per_fed_kw)
            size = np.maximum(abs(per_drawn_kw), abs(per_fed_kw))
            if size.max() * self.model.scale_kw > _LEAST_REACH:
                counts = size > _NEGLIGIBLE_SHARE * size.max()
                slopes_only = Cut(limit, per_drawn_kw * counts, per_fed_kw * counts, level)
                yield replace(slopes_only, constant=level - slopes_only.change(draw_kw))

    def name_of(self, limit: int) -> str:
        """Return the name of the bus or branch that has this limit."""
        return self.model.names[self.limits[limit].element]

    def _with_reactive(self, draw_kw: Floats) -> Complex:
        return with_reactive(draw_kw, self.network.power_factor)

    def _readings(self, site_kva: Complex, steps: Integers, is_thorough: bool) -> Floats:
        """Return the network's readings for the site's powers, beside the neighbours' powers in these steps."""
        return self.model.readings(np.vstack((site_kva, self._neighbours_kva[:, steps])), is_thorough)

    def _excess_at(self, site_kva: Complex, steps: Integers) -> Floats:
        """Return each limit's excess at these powers, with NaN near the voltage collapse."""
        return self.excess_in(self._readings(site_kva, steps, is_thorough=False))
