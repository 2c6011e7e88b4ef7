"""An inverter joins a DC bus to an AC bus in both directions."""

from collections.abc import Mapping
from typing import Self

import numpy as np
from pydantic import model_validator

from hubloop.core.block import Block
from hubloop.core.carriers import ELECTRICITY, Carrier, Power
from hubloop.core.device import INVERTER, Device, Move, Offer, Outcome, Plot, Step
from hubloop.core.errors import bad_input
from hubloop.core.expression import Values
from hubloop.core.fields import Efficiency, NonNegative
from hubloop.core.timeline import Floats, Timeline
from hubloop.core.traits import Estimates, HasTraits, InputChecks, Traits


class Inverter(Device, HasTraits, InputChecks, Estimates):
    """Joins a DC carrier to an AC one, as a hybrid inverter does for the PV and the battery behind it.

    With x the power given to the AC side, and y the power taken from it::

        AC power = x − y            0 ≤ x, y ≤ max_kw
        DC power = y·η − x/η        x·y = 0

    η is `efficiency`. The set-point `power_kw` is the AC power.
    """

    role = "converter"
    setpoint_keys = ("power_kw",)

    dc: Carrier
    """The carrier on its DC side: any name, which the PV and the battery behind it take as their `carrier`."""
    ac: Carrier = ELECTRICITY
    """The carrier on its AC side."""
    max_kw: NonNegative
    """The most that it gives to the AC side, or takes from it."""
    efficiency: Efficiency = 1
    """The share of the power that gets through, in either direction."""

    @model_validator(mode="after")
    def _sides_differ(self) -> Self:
        if self.dc == self.ac:
            raise bad_input("is also its AC side", "Give the DC side a carrier of its own, such as dc.", key="dc")
        return self

    def carriers(self) -> tuple[str, ...]:
        return (self.ac, self.dc)

    def traits(self) -> Traits:
        sides = self.carriers()
        return Traits(supplies=sides, converts_from=sides, joined_carriers=sides)

    def key_of_carrier(self, carrier: str) -> tuple[str, ...]:
        return ("ac",) if carrier == self.ac else ("dc",)

    def link_warnings(self, devices: Mapping[str, Device]) -> list[str]:
        used = {carrier for device in devices.values() if device is not self for carrier in device.carriers()}
        return [f"no other device has the carrier {c!r}, so it cannot run." for c in self.carriers() if c not in used]

    def supply_prices(self, known: Mapping[str, Floats]) -> dict[str, Floats]:
        """Return each side's price, from that of the other side and the losses between them."""
        # A kWh on the DC side is worth the AC that it replaces. At what it costs to make, a battery would hoard it.
        prices = {self.dc: known[self.ac] * self.efficiency} if self.ac in known else {}
        return prices | ({self.ac: known[self.dc] / self.efficiency} if self.dc in known else {})

    def most_supply_kw(self, carrier: str, steps: slice, series: Floats | None, input_kw: Values) -> Values:
        return np.minimum(input_kw * self.efficiency, self.max_kw)

    def yield_ranges(self) -> dict[tuple[str, str], tuple[float, float]]:
        return dict.fromkeys([(self.ac, self.dc), (self.dc, self.ac)], (self.efficiency, self.efficiency))

    def action_ranges(self) -> dict[str, tuple[float, float]]:
        return {"power_kw": (-self.max_kw, self.max_kw)}

    def flows_kw(self, ac_kw: float) -> dict[str, float]:
        """Return the power into both buses, for this power into the AC bus."""
        return {self.ac: ac_kw, self.dc: -ac_kw / self.efficiency if ac_kw > 0 else -ac_kw * self.efficiency}

    def offer(self, step: Step) -> Offer:
        """Offer the set-point, and the paths from it to full power in either direction."""
        wanted_kw = step.setpoint.get("power_kw", 0.0)
        ac_kw = min(max(wanted_kw, -self.max_kw), self.max_kw)
        # The losses change sides at zero, so a path that crosses it has a corner there.
        more_kw = (0.0, self.max_kw) if ac_kw < 0 else (self.max_kw,)
        less_kw = (0.0, -self.max_kw) if ac_kw > 0 else (-self.max_kw,)
        more, less = ([Move(INVERTER, self.flows_kw(kw)) for kw in path] for path in (more_kw, less_kw))
        return Offer(self.flows_kw(ac_kw), more, less, abs(wanted_kw - ac_kw))

    def commit(self, step: Step, power_kw: Power) -> Outcome:
        return Outcome()

    def plan(self, block: Block) -> None:
        """Plan the two directions as variables of their own, since the losses differ between them."""
        most_kw = block.in_service() * self.max_kw
        given_kw, taken_kw = block.variable(high=most_kw), block.variable(high=most_kw)
        # With losses, running both ways at once would burn power, which pays at a negative price.
        block.exclusive(given_kw, taken_kw, where=self.efficiency < 1)
        block.supply(self.ac, given_kw - taken_kw)
        block.supply(self.dc, taken_kw * self.efficiency - given_kw / self.efficiency)
        block.setpoint("power_kw", given_kw - taken_kw)
        # Where power is free, curtailing it comes before burning it.
        block.discourage(taken_kw * (block.tie_price * block.hours * (self.efficiency < 1)))
        if block.reserve_hours:
            # Should the reserve be called on, the inverter changes to other flows. That passes headroom across.
            more_given_kw, more_taken_kw = (block.variable(high=most_kw) - kw for kw in (given_kw, taken_kw))
            block.headroom(self.ac, more_given_kw - more_taken_kw)
            block.headroom(self.dc, more_taken_kw * self.efficiency - more_given_kw / self.efficiency)

    def figures(self, columns: Mapping[str, Floats], timeline: Timeline) -> dict[str, float]:
        """Return the energy given to each side, and the losses."""
        ac_kwh, dc_kwh = (columns[f"{carrier}_kw"] * timeline.step_h for carrier in self.carriers())
        return {
            "to_ac_kwh": ac_kwh.clip(0).sum(),
            "to_dc_kwh": dc_kwh.clip(0).sum(),
            "losses_kwh": -(ac_kwh + dc_kwh).sum(),
        }

    def limits(self) -> dict[str, tuple[float, float]]:
        return {f"{self.ac}_kw": (-self.max_kw, self.max_kw)}

    def report_plots(self) -> list[Plot]:
        return [Plot("Into the AC bus (kW)", lines={"AC power": f"{self.ac}_kw"})]
