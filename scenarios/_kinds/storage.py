"""A battery, a tank or any other store of one carrier."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from hubloop.scenarios._device import Carrier, Parameters
from hubloop.scenarios._errors import InputError, Problem
from hubloop.scenarios._schema import Efficiency, NonNegative, Number
from hubloop.scenarios._timeline import Timeline


class StorageParameters(Parameters):
    """Stores one carrier. Both power limits are at the bus."""

    role = "storage"
    setpoint_keys = ("power_kw",)

    carrier: Carrier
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

    @model_validator(mode="after")
    def _levels_fit(self) -> Self:
        problems = [
            Problem(f"is above max_kwh ({self.max_kwh:g})", "Lower it, or raise max_kwh.", key=key)
            for key in ("min_kwh", "initial_kwh", "final_kwh")
            if (getattr(self, key) or 0) > self.max_kwh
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

    def highest_price(self, timeline: Timeline) -> float:
        return self.wear_price
