"""A run's record as columns, checked for balance, and the bill that follows from them."""

import math
from functools import cached_property

import numpy as np

from hubloop.core.carriers import ELECTRICITY, SITE, TOLERANCE_KW
from hubloop.core.errors import RunError
from hubloop.core.feeder import bus_draw_kw
from hubloop.core.penalties import emitted_key
from hubloop.core.timeline import Floats
from hubloop.core.traits import accounting_of
from hubloop.runtime.setup import Setup
from hubloop.simulators.network.power_flow import Flows, power_flows
from hubloop.simulators.plant.record import Record

Columns = dict[str, Floats]


class Bill:
    """The costs of the recorded steps from `first` on, which come from what the plant did and never from a solver."""

    def __init__(self, setup: Setup, record: Record, first: int = 0) -> None:
        self.setup, self.record, self._first = setup, record, first
        end, step_h, penalties = record.steps, setup.timeline.step_h, setup.scenario.penalties
        self.steps = steps = end - first
        # For each step, by device and kind.
        self.costs: dict[tuple[str, str], Floats] = {}
        for name, recorded in record.devices.items():
            if clash := next((c for c in setup.carriers if f"{c}_kw" in recorded.values), None):
                raise RunError(f"device {name!r} has a reading {clash}_kw; give the carrier {clash!r} another name")
            self.costs |= {(name, kind): amounts for kind, amounts in recorded.costs.arrays(end, first).items()}
            if "shortfall_kwh" in recorded.values:
                shortfall_kwh = np.array(recorded.values["shortfall_kwh"][first:end])
                self.costs[name, "shortfall"] = shortfall_kwh * penalties.shortfall
        self.unserved_kw, self.dumped_kw = record.unserved_kw.arrays(end, first), record.dumped_kw.arrays(end, first)
        for kind, left_kw in (("unserved", self.unserved_kw), ("dumped", self.dumped_kw)):
            self.costs[kind, kind] = sum(left_kw.values(), np.zeros(steps)) * step_h * getattr(penalties, kind)
        self._forfeit_revenue()
        self.emitted_kg = self._bill_emissions()

    @cached_property
    def columns(self) -> dict[str, Columns]:
        """Return the columns by device, and then by their name without the device. A step's cost seldom needs them."""
        first, end, columns = self._first, self._first + self.steps, {}
        for name, recorded in self.record.devices.items():
            power_kw = {f"{carrier}_kw": values for carrier, values in recorded.power_kw.arrays(end, first).items()}
            columns[name] = power_kw | recorded.values.arrays(end, first)
        columns["unserved"] = {f"{carrier}_kw": kw for carrier, kw in self.unserved_kw.items()}
        columns["dumped"] = {f"{carrier}_kw": -kw for carrier, kw in self.dumped_kw.items()}
        return columns

    def power_kw(self, carrier: str, *roles: str) -> dict[str, Floats]:
        """Return each device's power on a carrier, for devices of these roles."""
        key, names = f"{carrier}_kw", [name for name, device in self.setup.plant.items() if device.role in roles]
        return {name: self.columns[name][key] for name in names if key in self.columns[name]}

    def _forfeit_revenue(self) -> None:
        """Take back the revenue of energy that was not served, from the loads that pay least first."""
        plant, zeros = self.setup.plant, np.zeros(self.steps)
        for carrier, unserved_kw in self.unserved_kw.items():
            if not unserved_kw.any():
                continue
            draws_kw = {name: (-power_kw).clip(0) for name, power_kw in self.power_kw(carrier, "load").items()}
            paying = [n for n in draws_kw if "revenue_price" in self.columns[n] and plant[n].carriers()[0] == carrier]
            prices = {name: self.columns[name]["revenue_price"] if name in paying else zeros - 1 for name in draws_kw}
            for name in paying:
                # What is shed ahead of this load: of those that pay less, or as much and come first by name.
                before_kw = zeros
                for other, draw_kw in draws_kw.items():
                    is_before = (prices[other] < prices[name]) | ((prices[other] == prices[name]) & (other < name))
                    before_kw = before_kw + accounting_of(plant[other]).sheddable_part_kw(draw_kw) * is_before
                lost_kw = np.clip(unserved_kw - before_kw, 0, draws_kw[name])
                self.costs[name, "revenue"] += lost_kw * prices[name] * self.setup.timeline.step_h

    def _bill_emissions(self) -> dict[str, float]:
        """Add the price of emissions and of any excess over a cap to the costs, and return the kg of each pollutant."""
        scenario, totals_kg = self.setup.scenario, {}
        for pollutant, rule in scenario.emissions.items():
            key, so_far_kg = emitted_key(pollutant), np.zeros(1 + self.steps)
            for name in (name for name, recorded in self.record.devices.items() if key in recorded.values):
                recorded_kg, first = self.record.devices[name].values[key], self._first
                device_kg = np.append(recorded_kg[first - 1] if first else 0.0, recorded_kg[first : first + self.steps])
                cost = np.diff(device_kg) * rule.price
                self.costs[name, "emissions"] = self.costs.get((name, "emissions"), 0) + cost
                so_far_kg += device_kg
            if rule.cap_kg is not None:
                cost = np.diff((so_far_kg - rule.cap_kg).clip(0)) * rule.price_above_cap(scenario.penalties)
                self.costs[SITE, "emission_excess"] = self.costs.get((SITE, "emission_excess"), 0) + cost
            totals_kg[pollutant] = float(so_far_kg[-1])
        return totals_kg


def last_step_cost(setup: Setup, record: Record) -> float:
    """Return the whole cost of the step that was recorded last."""
    cost = float(sum(amounts.item() for amounts in Bill(setup, record, record.steps - 1).costs.values()))
    if not math.isfinite(cost):
        raise RunError(f"a device gave a cost of {cost} at {setup.timeline.label(record.steps - 1)}")
    return cost


class Accounts(Bill):
    """The bill of a run as far as it got, checked for balance, with its power flows."""

    def __init__(self, setup: Setup, record: Record) -> None:
        super().__init__(setup, record)
        self._check()
        self.flows = self._flows()

    def _check(self) -> None:
        """Raise RunError if a column or a cost is not finite, or if a carrier's powers do not add up to zero."""
        label = self.setup.timeline.label
        named = [(name, key, values) for name, group in self.columns.items() for key, values in group.items()]
        named += [(name, f"the cost {kind!r}", amounts) for (name, kind), amounts in self.costs.items()]
        is_finite = np.isfinite([values for _, _, values in named])
        if not is_finite.all():
            step, row = np.argwhere(~is_finite.T)[0]
            name, key, values = named[row]
            raise RunError(f"device {name!r} gave {values[step]} for {key} at {label(step)}")
        for carrier in self.setup.carriers:
            power_kw = np.array([values for _, key, values in named if key == f"{carrier}_kw"])
            residual_kw = power_kw.sum(axis=0)
            is_off = abs(residual_kw) > TOLERANCE_KW + 1e-9 * abs(power_kw).sum(axis=0)
            if is_off.any():
                step = int(is_off.argmax())
                raise RunError(f"{carrier} is out of balance by {residual_kw[step]:g} kW at {label(step)}")

    def _flows(self) -> Flows:
        """Return the AC power flow of each recorded step, on the tie-line or the feeder."""
        network = self.setup.scenario.network
        if network is None:
            return {}
        if feeder := self.setup.feeder:
            power_kw = {name: self.columns[name][f"{ELECTRICITY}_kw"] for name in feeder.position_of}
            demands = self.power_kw(ELECTRICITY, "load")
            if feeder.network.enforce:
                # The hub chose the buses at which it shed and dumped.
                draw_kw = bus_draw_kw(feeder, power_kw, demands, *np.zeros((2, self.steps)))
                for step in (step for step in self.record.left_by_bus_kw if step < self.steps):
                    draw_kw[:, step] += self.record.left_by_bus_kw[step]
            else:
                left_kw = self.unserved_kw[ELECTRICITY], self.dumped_kw[ELECTRICITY]
                draw_kw = bus_draw_kw(feeder, power_kw, demands, *left_kw)
            return feeder.flows(draw_kw)
        if self.record.flows is None:  # The run ended before the tie-line's batch.
            return power_flows(network, self.columns[network.connection][f"{ELECTRICITY}_kw"])
        return self.record.flows
