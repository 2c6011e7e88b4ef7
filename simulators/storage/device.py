"""These are the physics of a storage: what it offers the hub in a step, and how its level then changes."""

from collections.abc import Mapping
from typing import Self

import numpy as np
from pydantic import PrivateAttr

from hubloop.core.block import Block
from hubloop.core.carriers import TOLERANCE_KW, Power, State
from hubloop.core.device import TRIP, Device, Move, Offer, Outcome, Step, stand_in_of
from hubloop.core.expression import Values
from hubloop.core.outage import out_of_service
from hubloop.core.site import connected
from hubloop.core.timeline import Floats, Timeline
from hubloop.core.traits import Estimates, HasTraits, InputChecks, Traits, traits_of
from hubloop.scenarios.series.forms import value_at
from hubloop.simulators.storage.model import StorageModel
from hubloop.simulators.storage.plan import plan_storage


class Storage(StorageModel, HasTraits, InputChecks, Estimates):
    """Stores one carrier. Both power limits are at the bus.

    Over a step of h hours, the level goes from E to E′::

        kept  = max(E·(1 − λ)^h − s·h, 0)
        E′    = kept + (c·ηc − d/ηd)·h          E′ ≤ max_kwh
        power = d − c                           c·d = 0
        cost  = wear_price·d·h

    It discharges only as far as E′ ≥ `min_kwh`, and while a connection is in service also E′ ≥ `reserve_kwh`. Losses
    can take it lower. What it lacks of `final_kwh` at the run's end is shortfall.

    ====== ==================================================================
    Symbol Key or state
    ====== ==================================================================
    E      The state `energy_kwh`, from `initial_kwh`
    c      Charging power: 0, or from `min_charge_kw` to `charge_kw`
    d      Discharging power: 0, or from `min_discharge_kw` to `discharge_kw`
    ηc, ηd `charge_efficiency`, `discharge_efficiency`
    λ      `loss_per_hour`
    s      `standby_kw`
    ====== ==================================================================

    The set-point `power_kw` is the power into the bus. `offer` and `commit` are the physics, and `plan` states the
    same equations for all steps at once.
    """

    role = "storage"
    setpoint_keys = ("power_kw",)

    # By step, 1 while a connection is in service. Known once it stands in a plant.
    _is_connected: Values = PrivateAttr(default=1.0)

    def highest_price(self, timeline: Timeline) -> float:
        return self.wear_price

    def shortfall_per_kwh(self) -> float:
        return 1 / self.discharge_efficiency if self.target_kwh else 0.0

    def traits(self) -> Traits:
        return Traits(supplies=(self.carrier,), is_held_to_own_generation=self.charge_own_only)

    def link_warnings(self, devices: Mapping[str, Device]) -> list[str]:
        """Warn of a reserve without a connection, of own generation that the site lacks, and of a tank
        without refill.
        """
        warnings = []
        if self.reserve_kwh is not None and not connected(devices, lambda name: np.ones(1))[self.carrier].any():
            warnings.append(f"reserve_kwh has no effect, as no connection supplies {self.carrier!r}. Use min_kwh.")
        if self.charge_own_only and not any(traits_of(stand_in_of(d) or d).weather_source for d in devices.values()):
            warnings.append("it can never charge, as it has charge_own_only and the site has no PV or wind.")
        others = [traits_of(device) for device in devices.values() if device.role != "storage"]
        is_fuel = any(self.carrier in other.converts_from for other in others)
        is_refilled = any(self.carrier in other.supplies for other in others)
        if is_fuel and not is_refilled and self.initial_kwh and self.final_kwh is None:
            warnings.append(
                "nothing can refill it, yet it must end at initial_kwh. All that it gives is billed as shortfall, "
                "which can cost more than shedding load. For a fuel tank, set final_kwh: 0."
            )
        return warnings

    def _installed_among(self, devices: Mapping[str, Device], timeline: Timeline) -> Self:
        """Return the storage with the steps in which a connection is in service, since its reserve holds only then."""
        if self.reserve_kwh is None:
            return self
        is_connected = connected(devices, lambda name: np.where(out_of_service(devices[name].outages, timeline), 0, 1))
        installed = self.model_copy()
        installed._is_connected = np.broadcast_to(is_connected[self.carrier], timeline.count)
        return installed

    def initial_state(self) -> State:
        return {"energy_kwh": self.initial_kwh}

    def offer(self, step: Step) -> Offer:
        """Offer the set-point, within its power limits, the room that is left, and the energy above its floor."""
        kept_kwh = self.kept_kwh(step.state["energy_kwh"], step.hours)
        room_kw = max(self.max_kwh - kept_kwh, 0.0) / self.charge_efficiency / step.hours
        floor_kwh = self.min_kwh
        if self.reserve_kwh is not None:
            floor_kwh = max(floor_kwh, self.reserve_kwh.item(step.index) * value_at(self._is_connected, step.index))
        stock_kw = max(kept_kwh - floor_kwh, 0.0) * self.discharge_efficiency / step.hours
        wanted_kw = step.setpoint.get("power_kw", 0.0)
        low_kw, high_kw = -min(room_kw, self.charge_kw), min(stock_kw, self.discharge_kw)
        if self.min_charge_kw or self.min_discharge_kw:
            return self._offer_with_least_power(wanted_kw, low_kw, high_kw)
        return Offer.between(self.carrier, wanted_kw, low_kw, high_kw)

    def _offer_with_least_power(self, wanted_kw: float, low_kw: float, high_kw: float) -> Offer:
        """Offer the stretch of its range that lies nearest to the set-point: charging, discharging or neither.

        The hub stays within that stretch, but may cut off charging.
        """
        least_in_kw, least_out_kw = self.min_charge_kw, self.min_discharge_kw
        if least_in_kw and wanted_kw <= -least_in_kw / 2 and low_kw <= TOLERANCE_KW - least_in_kw:
            offer = Offer.between(self.carrier, wanted_kw, low_kw, max(-least_in_kw, low_kw))
            return offer._replace(more=(*offer.more, Move(TRIP, {self.carrier: 0.0})))
        if least_out_kw and wanted_kw >= least_out_kw / 2 and high_kw >= least_out_kw - TOLERANCE_KW:
            return Offer.between(self.carrier, wanted_kw, min(least_out_kw, high_kw), high_kw)
        return Offer.between(self.carrier, wanted_kw, 0.0 if least_in_kw else low_kw, 0.0 if least_out_kw else high_kw)

    def commit(self, step: Step, power_kw: Power) -> Outcome:
        """Advance the level, bill the wear, and at the run's end also what it lacks of its final level."""
        bus_kwh = power_kw[self.carrier] * step.hours
        energy_kwh = self.kept_kwh(step.state["energy_kwh"], step.hours)
        energy_kwh -= bus_kwh / self.discharge_efficiency if bus_kwh > 0 else bus_kwh * self.charge_efficiency
        energy_kwh = max(energy_kwh, 0.0)  # An emptied store can come out at -1e-16.
        state = {"energy_kwh": energy_kwh}
        shortfall_kwh = self._final_shortfall_kwh(state) if step.is_last else 0.0
        return Outcome(state, {"wear": max(bus_kwh, 0.0) * self.wear_price}, {}, shortfall_kwh)

    def _final_shortfall_kwh(self, state: State) -> float:
        missing_kwh = self.target_kwh - state["energy_kwh"]
        return abs(missing_kwh) if self.final_exact else max(missing_kwh, 0.0)

    def figures(self, columns: Mapping[str, Floats], timeline: Timeline) -> dict[str, float]:
        """Return the energy delivered, the full cycles of its usable capacity that this took, and how it ages."""
        delivered_kwh = columns[f"{self.carrier}_kw"].clip(0).sum() * timeline.step_h
        usable_kwh = self.max_kwh - self.min_kwh
        cycles = delivered_kwh / self.discharge_efficiency / usable_kwh if usable_kwh else 0.0
        figures = {"delivered_kwh": delivered_kwh, "cycles": cycles}
        if self.ageing:
            life_years = self.life_years(columns["energy_kwh"], timeline)
            figures |= {"life_years": life_years, "capacity_loss_per_year": (1 - self.ageing.end_share) / life_years}
        return figures

    def limits(self) -> dict[str, tuple[float, float]]:
        return {"energy_kwh": (self.min_kwh, self.max_kwh)}

    def most_supply_kw(self, carrier: str, steps: slice, series: Floats | None, input_kw: Values) -> Values:
        return self.discharge_kw

    def action_ranges(self) -> dict[str, tuple[float, float]]:
        return {"power_kw": (-self.charge_kw, self.discharge_kw)}

    def plan(self, block: Block) -> None:
        plan_storage(self, block)
