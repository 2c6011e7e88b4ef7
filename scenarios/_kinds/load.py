"""A demand that follows a series, and may respond."""

from typing import Self

import numpy as np
from pydantic import PrivateAttr, ValidationInfo, model_validator

from hubloop.scenarios._device import Carrier, Parameters
from hubloop.scenarios._errors import bad_input
from hubloop.scenarios._kinds.response import Curtail, Elasticity, Replace, Satisfaction, Shift, Tariff
from hubloop.scenarios._schema import context_of
from hubloop.scenarios._series import NonNegativeSeries
from hubloop.scenarios._timeline import Floats, Timeline


class LoadParameters(Parameters):
    """Draws `demand_kw`, changed by demand response."""

    role = "load"
    forecast_key = "demand_kw"
    setpoint_keys = ("shift_kw", "curtail_kw", "replace_kw")

    carrier: Carrier
    demand_kw: NonNegativeSeries
    shift: Shift | None = None
    curtail: Curtail | None = None
    replace: Replace | None = None
    tariff: Tariff | None = None
    elasticity: Elasticity | None = None
    satisfaction: Satisfaction | None = None
    revenue_price: NonNegativeSeries | None = None
    _response: Floats = PrivateAttr()
    _mean_reference_price: float = PrivateAttr(default=1.0)

    @model_validator(mode="after")
    def _is_consistent(self, info: ValidationInfo) -> Self:
        removable = (self.shift.most_down if self.shift else 0) + (self.curtail.share if self.curtail else 0)
        if np.max(removable + (self.replace.share if self.replace else 0)) > 1 + 1e-12:
            raise bad_input("its shares of shift, curtail and replace add up to more than 1", "Lower them.")
        if self.replace and self.replace.carrier == self.carrier:
            raise bad_input("is the load's own carrier", "Name the carrier that stands in.", key="replace.carrier")
        if not self.tariff and (self.elasticity or (self.satisfaction and self.satisfaction.bill is not None)):
            remedy = "Add tariff: {price, reference_price}, as elasticity and satisfaction.bill need it."
            raise bad_input("is missing", remedy, key="tariff")
        self._respond(context_of(info).timeline)
        return self

    @property
    def response(self) -> Floats:
        """Demand after its answer to the tariff, as a multiple of `demand_kw`."""
        return self._response

    @property
    def mean_reference_price(self) -> float:
        """Turns money into kWh, so that a missed floor on the bill can be charged as shortfall."""
        return self._mean_reference_price

    def at_price(self, price: Floats, timeline: Timeline) -> Self:
        """The same load, with its tariff set to this."""
        assert self.tariff is not None
        load = self.model_copy(update={"tariff": self.tariff.model_copy(update={"price": price})})
        load._respond(timeline)
        return load

    def _respond(self, timeline: Timeline) -> None:
        change = np.zeros(timeline.count)
        if self.tariff:
            self._mean_reference_price = float(self.tariff.reference_price.mean())
        if self.tariff and self.elasticity:
            change = self.elasticity.relative_change(self.tariff, timeline)
            if self.satisfaction and self.satisfaction.use is not None:
                # Users hold back where the full response would take a day below the floor.
                moved = np.bincount(timeline.day, abs(change) * self.demand_kw)
                allowed = np.bincount(timeline.day, self.demand_kw) * (1 - self.satisfaction.use)
                change *= np.divide(allowed, moved, out=np.ones_like(moved), where=moved > allowed)[timeline.day]
        self._response = 1 + change

    def carriers(self) -> tuple[str, ...]:
        return (self.carrier, self.replace.carrier) if self.replace else (self.carrier,)

    def supplies(self) -> tuple[str, ...]:
        return ()

    def highest_price(self, timeline: Timeline) -> float:
        prices = [own.price for own in (self.curtail, self.replace) if own]
        prices.append(self.shift.up_price + self.shift.down_price if self.shift else 0.0)
        return max(*prices, 0.0 if self.revenue_price is None else float(self.revenue_price.max()))
