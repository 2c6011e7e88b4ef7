"""Generation that follows the weather."""

from typing import ClassVar

from hubloop.scenarios._device import ELECTRICITY, Carrier, Parameters
from hubloop.scenarios._schema import Efficiency, NonNegative, Number
from hubloop.scenarios._series import NonNegativeSeries
from hubloop.scenarios._timeline import Timeline


class RenewableParameters(Parameters):
    """Delivers up to `available_kw * efficiency`; curtailing is free."""

    role = "generation"
    forecast_key = "available_kw"
    setpoint_keys = ("power_kw", "curtail_kw")
    # `pv` or `wind`: names its key figures, and says whether it is dark at night.
    source: ClassVar[str]

    carrier: Carrier = ELECTRICITY
    rated_kw: NonNegative
    available_kw: NonNegativeSeries
    efficiency: Efficiency = 1
    om_price: Number = 0

    def highest_price(self, timeline: Timeline) -> float:
        return abs(self.om_price)
