"""A battery, a tank or any other store of one carrier."""

from typing import Annotated, Any, Self

from pydantic import Field, ValidationError, model_validator

from hubloop.scenarios._device import Carrier, Parameters
from hubloop.scenarios._errors import InputError, Problem, bad_input
from hubloop.scenarios._schema import Efficiency, NonNegative, Number, Positive, Settings
from hubloop.scenarios._timeline import Timeline

# Water, at 1000 kg/m³ and 4.186 kJ/(kg K).
_KWH_PER_M3_KELVIN = 4.186 / 3.6


class Tank(Settings):
    """A water tank that works between two temperatures."""

    volume_m3: Positive
    hot_c: Number
    cold_c: Number
    flow_m3_per_hour: Positive | None = None

    @model_validator(mode="after")
    def _hot_is_above_cold(self) -> Self:
        if self.hot_c <= self.cold_c:
            raise bad_input(
                f"is not above cold_c ({self.cold_c:g})", "Swap the two, also for a cold store.", key="hot_c"
            )
        return self

    def sizes(self) -> dict[str, float]:
        kwh_per_m3 = _KWH_PER_M3_KELVIN * (self.hot_c - self.cold_c)
        powers = ("charge_kw", "discharge_kw") if self.flow_m3_per_hour else ()
        return {"max_kwh": self.volume_m3 * kwh_per_m3} | dict.fromkeys(
            powers, (self.flow_m3_per_hour or 0) * kwh_per_m3
        )


class StorageParameters(Parameters):
    """Stores one carrier. Both power limits are at the bus."""

    role = "storage"
    setpoint_keys = ("power_kw",)

    carrier: Carrier
    tank: Tank | None = None
    max_kwh: NonNegative
    min_kwh: NonNegative = 0
    initial_kwh: NonNegative
    final_kwh: NonNegative | None = None
    charge_kw: NonNegative
    discharge_kw: NonNegative
    charge_efficiency: Efficiency = 1
    discharge_efficiency: Efficiency = 1
    loss_per_hour: Annotated[Number, Field(ge=0, lt=1)] = 0
    wear_price: NonNegative = 0
    standby_kw: NonNegative = 0
    min_charge_kw: NonNegative = 0
    min_discharge_kw: NonNegative = 0
    # Whether ending above the final level is charged too.
    final_exact: bool = False

    @model_validator(mode="before")
    @classmethod
    def _sized_by_tank(cls, keys: Any) -> Any:
        if not isinstance(keys, dict) or keys.get("tank") is None:
            return keys
        try:
            sizes = Tank.model_validate(keys["tank"]).sizes()
        except ValidationError:
            # The field reports the tank's fault; the sizes it would have given are not missing as well.
            return {"max_kwh": 0, "charge_kw": 0, "discharge_kw": 0, **keys}
        for key in sizes.keys() & keys.keys():
            raise bad_input("also follows from `tank`", "Give one of the two.", key=key)
        return {**keys, **sizes}

    @model_validator(mode="after")
    def _levels_fit(self) -> Self:
        problems = [
            Problem(f"is above max_kwh ({self.max_kwh:g})", "Lower it, or raise max_kwh.", key=key)
            for key in ("min_kwh", "initial_kwh", "final_kwh")
            if (getattr(self, key) or 0) > self.max_kwh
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
        """The least level at the run's end that is not charged as shortfall."""
        return self.initial_kwh if self.final_kwh is None else self.final_kwh

    def kept_share(self, hours: float) -> float:
        return float((1 - self.loss_per_hour) ** hours)

    def kept_kwh(self, energy_kwh: float, hours: float) -> float:
        """What is left after a step's losses. An empty store loses nothing."""
        return max(energy_kwh * self.kept_share(hours) - self.standby_kw * hours, 0.0)

    def highest_price(self, timeline: Timeline) -> float:
        return self.wear_price
