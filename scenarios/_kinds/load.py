"""A demand that follows a series, and may shift or be curtailed."""

from typing import Self

from pydantic import model_validator

from hubloop.scenarios._device import Carrier, Parameters
from hubloop.scenarios._errors import bad_input
from hubloop.scenarios._schema import NonNegative, Settings, Share
from hubloop.scenarios._series import NonNegativeSeries
from hubloop.scenarios._timeline import Timeline


class Shift(Settings):
    """Each step may move by `share` of its demand, and each local day keeps its energy."""

    share: Share
    up_price: NonNegative = 0
    down_price: NonNegative = 0


class Curtail(Settings):
    """Up to `share` of each step's demand may be dropped, for a payment per kWh."""

    share: Share
    price: NonNegative = 0


class LoadParameters(Parameters):
    """Draws `demand_kw`, changed by demand response."""

    role = "load"
    forecast_key = "demand_kw"
    setpoint_keys = ("shift_kw", "curtail_kw")

    carrier: Carrier
    demand_kw: NonNegativeSeries
    shift: Shift | None = None
    curtail: Curtail | None = None

    @model_validator(mode="after")
    def _cannot_go_negative(self) -> Self:
        if self.shift and self.curtail and self.shift.share + self.curtail.share > 1 + 1e-12:
            raise bad_input("with shift.share it removes more than the demand", "Lower one.", key="curtail.share")
        return self

    def supplies(self) -> tuple[str, ...]:
        return ()

    def highest_price(self, timeline: Timeline) -> float:
        shift_price = self.shift.up_price + self.shift.down_price if self.shift else 0.0
        return max(shift_price, self.curtail.price if self.curtail else 0.0)
