"""A metered connection to a utility, on any carrier."""

import math
from collections.abc import Mapping
from typing import Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from hubloop.scenarios._device import Carrier, Parameters, Pollutant
from hubloop.scenarios._errors import bad_input
from hubloop.scenarios._schema import Efficiency, NonNegative, Number, Positive
from hubloop.scenarios._series import NonNegativeSeries, Series
from hubloop.scenarios._timeline import Floats, Timeline

# Makes the default price of unserved energy twice the demand charge that shedding for one step would save.
_DEMAND_CHARGE_WEIGHT = 0.02


class ConnectionParameters(Parameters):
    """Buys and sells one carrier. Limits and prices apply on the utility's side."""

    role = "connection"
    setpoint_keys = ("power_kw",)

    carrier: Carrier
    import_kw: NonNegative | None = None
    export_kw: NonNegative = 0
    kwh_per_m3: Positive | None = None
    buy_price_per_m3: Series | None = None
    buy_price: Series = 0  # type: ignore[assignment]
    sell_price: Series = 0  # type: ignore[assignment]
    import_efficiency: Efficiency = 1
    demand_charge: NonNegative = 0
    ramp_kw_per_hour: Positive | None = None
    # The exchange just before the run, for the ramp; without it the first step is free.
    initial_kw: Number | None = None
    # In kg per kWh bought.
    emissions: dict[Pollutant, NonNegativeSeries] = Field(default_factory=dict)

    @field_validator("buy_price")
    @classmethod
    def _from_volume(cls, price: Floats, info: ValidationInfo) -> Floats:
        per_m3, kwh_per_m3 = info.data.get("buy_price_per_m3"), info.data.get("kwh_per_m3")
        return price if per_m3 is None or kwh_per_m3 is None else per_m3 / kwh_per_m3

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.buy_price_per_m3 is not None and "buy_price" in self.model_fields_set:
            raise bad_input("stands beside buy_price", "Give one of the two.", key="buy_price_per_m3")
        if self.buy_price_per_m3 is not None and self.kwh_per_m3 is None:
            raise bad_input("is missing", "A price by volume needs the heating value, such as 9.7.", key="kwh_per_m3")
        if self.initial_kw is not None and not -self.export_kw <= self.initial_kw <= self.import_limit_kw:
            raise bad_input("is outside the limits", "Give import as positive, export as negative.", key="initial_kw")
        return self

    def pollutants(self) -> tuple[str, ...]:
        return tuple(self.emissions)

    @property
    def import_limit_kw(self) -> float:
        return math.inf if self.import_kw is None else self.import_kw

    def limited_to(self, import_kw: float, export_kw: float) -> Self:
        """The same connection behind a line that carries at most this much."""
        limits = {
            "import_kw": min(import_kw, self.import_limit_kw),
            "export_kw": min(export_kw, self.export_kw),
        }
        if self.initial_kw is not None:
            limits["initial_kw"] = min(max(self.initial_kw, -limits["export_kw"]), limits["import_kw"])
        return self.model_copy(update=limits)

    def supplies(self) -> tuple[str, ...]:
        return (self.carrier,) if self.import_limit_kw else ()

    def supply_prices(self, known: Mapping[str, Floats]) -> dict[str, Floats]:
        return dict.fromkeys(self.supplies(), self.buy_price / self.import_efficiency)

    def highest_price(self, timeline: Timeline) -> float:
        peak_price = _DEMAND_CHARGE_WEIGHT * self.demand_charge / timeline.step_h
        return float(max(abs(self.buy_price).max(), abs(self.sell_price).max(), peak_price))
