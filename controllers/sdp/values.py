"""This solves Bellman's equation for one storage behind one meter, backwards in time and on a grid.

    V[t](drift, peak, level) = E[ min over the charging power of  cost[t] + V[t + 1](drift', peak', level') ]

The expectation is over the step's net load, which real time measures before it decides. `peak` is the import that the
billing period has paid for, and the last V holds its price. V is linear between the grid's points.

The minimum needs no search. At a given price of energy the best power heads for a target level, as in an inventory
problem, and the step has only three prices: those of curtailing, selling and buying.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates

from hubloop.controllers.sdp.net_load import PROBABILITIES, NetLoad
from hubloop.core.timeline import Floats
from hubloop.simulators.storage import Storage


class Stage(NamedTuple):
    """This is what is known of one step beforehand. Powers and prices are at the bus."""

    step: int
    # The net load of the devices whose series is known.
    known_kw: float
    # What a kWh costs to buy, earns when sold, and earns when it is beyond `export_kw`: 0, or less if it is dumped.
    buy_price: float
    sell_price: float
    surplus_price: float
    unserved_price: float
    import_kw: float
    export_kw: float
    # The import at which buying begins and selling ends: 0, or what was committed on a day-ahead market.
    committed_kw: float
    # The price of a kW above the peak, which is 0 where the step's import does not count.
    peak_price: float
    # The storage's limits: 0 kW in an outage, and the level below which it gives nothing.
    charge_kw: float
    discharge_kw: float
    floor_kwh: float


class Values:
    """This holds the expected cost from each step's end on, by drift, peak and level."""

    def __init__(self, storage: Storage, hours: float, load: NetLoad, peaks_kw: Floats, levels_kwh: Floats) -> None:
        self._storage, self._hours, self.load = storage, hours, load
        self._peaks_kw, self._levels_kwh = peaks_kw, levels_kwh
        self.after: dict[int, Floats] = {}

    def sweep(self, stages: Sequence[Stage], last: Floats, kept_end: int) -> None:
        """Work back through the stages from the values after the last, and keep those before step `kept_end`."""
        values = np.broadcast_to(last, (self.load.drift_grid_kw(0).size, self._peaks_kw.size, self._levels_kwh.size))
        for stage in reversed(stages):
            if stage.step < kept_end:
                self.after[stage.step] = values
            values = self._before(stage, values)

    def best_kw(self, stage: Stage, level_kwh: float, peak_kw: float, loads_kw: Floats, weights: Floats) -> float:
        """Return the charging power with the least expected cost, over these outcomes of the step's uncertain load.

        The cost is piecewise linear in the power, so only its corners are tried.
        """
        net_kw, kept_kwh = loads_kw + stage.known_kw, self._kept_kwh(np.array(level_kwh))
        exchanges_kw = np.array([stage.committed_kw, -stage.export_kw, stage.import_kw, peak_kw, *self._peaks_kw])
        corners_kw = [0.0, *self._power_to(self._levels_kwh, kept_kwh), *np.subtract.outer(exchanges_kw, net_kw).flat]
        powers_kw = self._within_limits(stage, np.array(corners_kw)[:, None], kept_kwh, net_kw.max())
        peaks_kw = np.maximum(peak_kw, np.minimum(net_kw + powers_kw, stage.import_kw) * (stage.peak_price > 0))
        drifts_kw = self.load.drift_after(stage.step, self.load.drift_kw, loads_kw)
        positions = np.broadcast_arrays(
            _position(drifts_kw, self.load.drift_grid_kw(stage.step + 1)),
            _position(peaks_kw, self._peaks_kw),
            _position(self._level_after(powers_kw, kept_kwh), self._levels_kwh),
        )
        later = map_coordinates(self.after[stage.step], positions, order=1, mode="nearest")
        costs = (self._cost(stage, powers_kw, net_kw, max(peak_kw, self._peaks_kw[-1])) + later) @ weights
        # Of equally good powers the lowest is taken, so that a purchase waits until more is known.
        return float(powers_kw[costs <= costs.min() + 1e-12 * np.abs(costs).max()].min())

    def _before(self, stage: Stage, after: Floats) -> Floats:
        """Return the values at a step's start. The arrays' axes are drift, outcome, peak and level."""
        load, storage, kept_kwh = self.load, self._storage, self._kept_kwh(self._levels_kwh)
        drifts_kw = load.drift_grid_kw(stage.step)
        loads_kw = load.outcomes_kw(stage.step, drifts_kw)
        at = _position(load.drift_after(stage.step, drifts_kw[:, None], loads_kw), load.drift_grid_kw(stage.step + 1))
        # These weights of the grid's drifts interpolate linearly.
        later = np.tensordot((1 - np.abs(at[..., None] - np.arange(drifts_kw.size))).clip(0), after, 1)
        net_kw, peaks_kw = loads_kw[..., None, None] + stage.known_kw, self._peaks_kw[:, None]

        @cache
        def wanted_kw(price: float) -> Floats:
            """Charge up to where a stored kWh is worth its cost, or discharge down to where it is worth its yield."""
            cost, gain = price / storage.charge_efficiency, (price - storage.wear_price) * storage.discharge_efficiency
            low_kwh, high_kwh = (self._levels_kwh[(later + p * self._levels_kwh).argmin(axis=-1)] for p in (cost, gain))
            return self._power_to(np.maximum(np.minimum(kept_kwh, high_kwh[..., None]), low_kwh[..., None]), kept_kwh)

        most_kw = np.minimum(peaks_kw, stage.import_kw) if stage.peak_price else stage.import_kw
        curtailing_kw = np.minimum(wanted_kw(stage.surplus_price), -stage.export_kw - net_kw)
        kept_to_kw = np.minimum(stage.committed_kw, most_kw) - net_kw
        selling_kw = np.maximum(curtailing_kw, np.minimum(wanted_kw(stage.sell_price), kept_to_kw))
        buying_kw = np.minimum(wanted_kw(stage.buy_price), most_kw - net_kw)
        # Where selling earns more than buying costs, either side of the commitment has a minimum of its own.
        is_convex, costs = stage.sell_price <= stage.buy_price, []
        for choice_kw in [np.maximum(selling_kw, buying_kw)] if is_convex else [selling_kw, buying_kw]:
            power_kw = self._within_limits(stage, choice_kw, kept_kwh, net_kw)
            at = _position(self._level_after(power_kw, kept_kwh), self._levels_kwh)
            costs.append(self._cost(stage, power_kw, net_kw, peaks_kw) + _along_last_axis(later, at))
        # It may also accept a higher peak, and then import up to that.
        least = np.minimum.accumulate(np.min(costs, axis=0)[:, :, ::-1], axis=2)[:, :, ::-1]
        return np.asarray(np.einsum("o,dopl->dpl", PROBABILITIES, least))

    def _cost(self, stage: Stage, power_kw: Floats, net_kw: Floats, peak_kw: Floats | float) -> Floats:
        """Return the step's cost at this charging power, with the import above `peak_kw` at the peak's price."""
        wanted_kw = net_kw + power_kw
        exchange_kw = wanted_kw.clip(-stage.export_kw, stage.import_kw)
        beyond_kw, traded_kw = wanted_kw - exchange_kw, exchange_kw - stage.committed_kw
        per_hour = traded_kw * np.where(traded_kw > 0, stage.buy_price, stage.sell_price)
        per_hour += beyond_kw * np.where(beyond_kw > 0, stage.unserved_price, stage.surplus_price)
        per_hour -= self._storage.wear_price * np.minimum(power_kw, 0)
        return np.asarray(per_hour * self._hours + stage.peak_price * np.maximum(exchange_kw - peak_kw, 0))

    def _within_limits(self, stage: Stage, power_kw: Floats, kept_kwh: Floats, net_kw: Floats) -> Floats:
        """Return the nearest charging power that the storage can take, and that gives no more than can be used."""
        low_kw = self._power_to(np.minimum(stage.floor_kwh, kept_kwh), kept_kwh).clip(-stage.discharge_kw)
        high_kw = self._power_to(np.array(self._storage.max_kwh), kept_kwh).clip(0, stage.charge_kw)
        usable_kw = np.maximum(net_kw + stage.export_kw, 0)
        return np.asarray(np.minimum(power_kw, high_kw).clip(np.maximum(low_kw, -usable_kw)))

    def _kept_kwh(self, level_kwh: Floats) -> Floats:
        """Return what is left of a level after a step's losses."""
        storage = self._storage
        return np.asarray(np.maximum(level_kwh * storage.kept_share(self._hours) - storage.standby_kw * self._hours, 0))

    def _power_to(self, level_kwh: Floats, kept_kwh: Floats) -> Floats:
        """Return the charging power at the bus that reaches a level in one step."""
        stored_kw, storage = (level_kwh - kept_kwh) / self._hours, self._storage
        return np.asarray(np.maximum(stored_kw / storage.charge_efficiency, stored_kw * storage.discharge_efficiency))

    def _level_after(self, power_kw: Floats, kept_kwh: Floats) -> Floats:
        """Return the level at the end of a step with this charging power."""
        bus_kwh, storage = power_kw * self._hours, self._storage
        return kept_kwh + np.minimum(bus_kwh * storage.charge_efficiency, bus_kwh / storage.discharge_efficiency)


def _position(values: Floats, grid: Floats) -> Floats:
    """Return where the values lie in a rising grid, as fractional indices within its ends."""
    return np.asarray(np.interp(values, grid, np.arange(grid.size)))


def _along_last_axis(table: Floats, positions: Floats) -> Floats:
    """Interpolate each row of a table at its own fractional indices."""
    row_starts = np.arange(0, table.size, table.shape[-1]).reshape(*table.shape[:-1], 1)
    return np.asarray(np.interp(row_starts + positions, np.arange(table.size), table.ravel()))
