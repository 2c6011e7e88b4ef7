"""A metered connection to a utility, on any carrier."""

import math
from collections.abc import Mapping
from typing import Self

from hubloop.scenarios._device import Carrier, Parameters
from hubloop.scenarios._schema import Efficiency, NonNegative
from hubloop.scenarios._series import Series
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
    buy_price: Series = 0  # type: ignore[assignment]
    sell_price: Series = 0  # type: ignore[assignment]
    import_efficiency: Efficiency = 1
    demand_charge: NonNegative = 0

    @property
    def import_limit_kw(self) -> float:
        return math.inf if self.import_kw is None else self.import_kw

    def limited_to(self, import_kw: float, export_kw: float) -> Self:
        """The same connection behind a line that carries at most this much."""
        limits = {
            "import_kw": min(import_kw, self.import_limit_kw),
            "export_kw": min(export_kw, self.export_kw),
        }
        return self.model_copy(update=limits)

    def supplies(self) -> tuple[str, ...]:
        return (self.carrier,) if self.import_limit_kw else ()

    def supply_prices(self, known: Mapping[str, Floats]) -> dict[str, Floats]:
        return dict.fromkeys(self.supplies(), self.buy_price / self.import_efficiency)

    def highest_price(self, timeline: Timeline) -> float:
        peak_price = _DEMAND_CHARGE_WEIGHT * self.demand_charge / timeline.step_h
        return float(max(abs(self.buy_price).max(), abs(self.sell_price).max(), peak_price))
