"""These are the keys of a storage, and the equations that its physics and its plan share."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, ValidationError, ValidationInfo, field_validator, model_validator

from hubloop.core.carriers import Carrier
from hubloop.core.device import Device
from hubloop.core.errors import InputError, Problem, bad_input
from hubloop.core.fields import Efficiency, NonNegative, Number, Positive, Settings, Share, context_of, number_or_zero
from hubloop.core.limits import LARGEST_NUMBER
from hubloop.core.site import Situation
from hubloop.core.timeline import DAY_S, YEAR_DAYS, Floats, Timeline
from hubloop.scenarios.series.forms import NonNegativeSeries
from hubloop.simulators.storage.ageing import Ageing

# Water, at 1000 kg/m³ and 4.186 kJ/(kg K).
_KWH_PER_M3_KELVIN = 4.186 / 3.6
_FOLLOW_CAPACITY = {
    "c_rate": ("charge_kw", "discharge_kw"),
    "initial_share": ("initial_kwh",),
    "min_share": ("min_kwh",),
}


class Tank(Settings):
    """A water tank that works between two temperatures."""

    volume_m3: Positive
    """The volume of water."""
    hot_c: Number
    """The higher of its two temperatures."""
    cold_c: Number
    """The lower of its two temperatures."""
    flow_m3_per_hour: Positive | None = None
    """The largest flow, in place of `charge_kw` and `discharge_kw`."""

    @model_validator(mode="after")
    def _hot_is_above_cold(self) -> Self:
        if self.hot_c <= self.cold_c:
            remedy = "Swap the two, also for a cold store."
            raise bad_input(f"is not above cold_c ({self.cold_c:g})", remedy, key="hot_c")
        return self

    def sizes(self) -> dict[str, float]:
        """Return the keys of the storage that follow from the tank: its capacity, and with a flow also its powers.

        max_kwh = volume · ρ·c · (hot − cold)
        """
        kwh_per_m3 = _KWH_PER_M3_KELVIN * (self.hot_c - self.cold_c)
        amounts_m3 = {"max_kwh": self.volume_m3} | dict.fromkeys(("charge_kw", "discharge_kw"), self.flow_m3_per_hour)
        return {key: amount * kwh_per_m3 for key, amount in amounts_m3.items() if amount}


class StorageModel(Device):
    """This holds a storage's keys, and checks them. `Storage` says what they mean together."""

    carrier: Carrier
    """The carrier that it stores."""
    tank: Tank | None = None
    """A water tank's volume and temperatures, in place of `max_kwh`."""
    max_kwh: NonNegative
    """The most that it holds."""
    c_rate: NonNegative | None = None
    """In place of `charge_kw` and `discharge_kw`: both are so many times `max_kwh`."""
    initial_share: Share | None = None
    """In place of `initial_kwh`: its share of `max_kwh`."""
    min_share: Share | None = None
    """In place of `min_kwh`: its share of `max_kwh`."""
    min_kwh: NonNegative = 0
    """The level below which it gives nothing. Planners charge it up to this level."""
    reserve_kwh: NonNegativeSeries | None = None
    """A level that is kept for outages: it discharges below this only while no connection of its carrier is in
    service."""
    initial_kwh: NonNegative
    """The level at the run's start."""
    final_kwh: NonNegative | None = None
    """The level owed at the run's end; what is missing is shortfall. Default: `initial_kwh`."""
    final_exact: bool = False
    """Whether ending above the final level is shortfall too."""
    charge_efficiency: Efficiency = 1
    """The share of the power drawn from the bus that is stored."""
    discharge_efficiency: Efficiency = 1
    """The share of the energy taken from the store that reaches the bus."""
    min_charge_kw: NonNegative = 0
    """The least power at which it charges."""
    min_discharge_kw: NonNegative = 0
    """The least power at which it discharges."""
    charge_kw: NonNegative = None  # type: ignore[assignment]
    """The most that it draws from the bus. Default: no limit, which is the power that fills it in one step."""
    discharge_kw: NonNegative = None  # type: ignore[assignment]
    """The most that it gives to the bus. Default: no limit, which is the power that empties it in one step."""
    charge_own_only: bool = False
    """Whether it charges at most at the output of the site's PV and wind in the same step."""
    loss_per_hour: Annotated[Number, Field(ge=0, lt=1)] = 0
    """The share of the level that is lost each hour."""
    standby_kw: NonNegative = 0
    """A constant loss, for as long as it holds anything."""
    wear_price: NonNegative = 0
    """The cost of wear, per kWh delivered."""
    ageing: Ageing | None = None
    """How cycles and time wear it out, which sets `life_years` and its replacements."""

    # pydantic runs this after `_sized_by_tank`, which is declared later.
    @model_validator(mode="before")
    @classmethod
    def _sized_by_capacity(cls, keys: Any) -> Any:
        """Add the keys that are so many times `max_kwh`, and refuse those that are given twice."""
        for factor, followers in _FOLLOW_CAPACITY.items() if isinstance(keys, dict) else ():
            if keys.get(factor) is None:
                continue
            for key in (key for key in followers if keys.get(key) is not None):
                raise bad_input(f"also follows from `{factor}`", "Give one of the two.", key=key)
            keys = keys | dict.fromkeys(followers, number_or_zero(keys[factor]) * number_or_zero(keys.get("max_kwh")))
        return keys

    @model_validator(mode="before")
    @classmethod
    def _sized_by_tank(cls, keys: Any) -> Any:
        """Add the keys that follow from `tank`, and refuse those that are given twice."""
        if not isinstance(keys, dict) or keys.get("tank") is None:
            return keys
        try:
            sizes = Tank.model_validate(keys["tank"]).sizes()
        except ValidationError:
            # The field reports the tank's fault; the size it would have given is not missing as well.
            return {"max_kwh": 0, **keys}
        for key in sizes.keys() & keys.keys():
            raise bad_input("also follows from `tank`", "Give one of the two.", key=key)
        return {**keys, **sizes}

    @field_validator("charge_kw", "discharge_kw", mode="before")
    @classmethod
    def _whole_store_in_a_step(cls, power_kw: Any, info: ValidationInfo) -> Any:
        """Turn a power limit that is left out into one that never binds, so that controllers can still count
        with it.
        """
        if power_kw is not None:
            return power_kw
        keys, step_h = info.data, context_of(info).timeline.step_h
        is_charge = info.field_name == "charge_kw"
        per_kwh = 1 / keys.get("charge_efficiency", 1) if is_charge else keys.get("discharge_efficiency", 1)
        whole_kw, least_kw = keys.get("max_kwh", 0) * per_kwh / step_h, keys.get(f"min_{info.field_name}", 0)
        return min(max(whole_kw, least_kw), LARGEST_NUMBER)

    @model_validator(mode="after")
    def _levels_fit(self) -> Self:
        """Check that no level lies above the capacity, and no least power above its limit."""
        problems = [
            Problem(f"is above max_kwh ({self.max_kwh:g})", "Lower it, or raise max_kwh.", key=key)
            for key in ("min_kwh", "reserve_kwh", "initial_kwh", "final_kwh")
            if (level_kwh := getattr(self, key)) is not None and np.max(level_kwh) > self.max_kwh
        ]
        problems += [
            Problem(f"is above {key}", "Lower it.", key=f"min_{key}")
            for key in ("charge_kw", "discharge_kw")
            if getattr(self, f"min_{key}") > getattr(self, key)
        ]
        if problems:
            raise InputError(*problems)
        return self

    @property
    def target_kwh(self) -> float:
        """Return the least level at the run's end that is not charged as shortfall."""
        return self.initial_kwh if self.final_kwh is None else self.final_kwh

    def life_years(self, levels_kwh: Floats, timeline: Timeline) -> float:
        """Return how long it lasts by its `ageing`, if it goes on as in the steps that ended at these levels."""
        assert self.ageing
        run_years = levels_kwh.size * timeline.step_s / (YEAR_DAYS * DAY_S)
        return self.ageing.life_years(np.append(self.initial_kwh, levels_kwh) / (self.max_kwh or 1.0), run_years)

    def kept_share(self, hours: float) -> float:
        """Return the share of the level that self-discharge leaves after this long."""
        return float((1 - self.loss_per_hour) ** hours)

    def kept_kwh(self, energy_kwh: float, hours: float) -> float:
        """Return what is left after a step's losses. An empty store loses nothing."""
        return max(energy_kwh * self.kept_share(hours) - self.standby_kw * hours, 0.0)

    def held_reserve_kwh(self, situation: Situation, steps: int) -> Floats:
        """Return the reserve as a controller expects it to hold in the coming steps: 0 where the site is cut off."""
        if self.reserve_kwh is None:
            return np.zeros(steps)
        return self.reserve_kwh[situation.index : situation.index + steps] * situation._connected(steps)[self.carrier]
