"""PV and wind are generation that follows the weather."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

from pydantic import ModelWrapValidatorHandler, ValidationInfo, model_validator

from hubloop.core.block import Block
from hubloop.core.carriers import ELECTRICITY, TOLERANCE_KW, Carrier, Power
from hubloop.core.device import Device, Offer, Outcome, Step
from hubloop.core.errors import bad_input
from hubloop.core.expression import Values
from hubloop.core.fields import Efficiency, NonNegative, Number, context_of, number_or_zero
from hubloop.core.timeline import Floats, Timeline
from hubloop.core.traits import Estimates, HasTraits, InputChecks, Traits
from hubloop.scenarios.plausibility import generation_warnings
from hubloop.scenarios.series.forms import NonNegativeSeries, not_negative, resolve, under_key


class Renewable(Device, HasTraits, InputChecks, Estimates):
    """Delivers what the weather makes available, or less where it is curtailed.

    In a step of h hours::

        0 ≤ power ≤ A·η             power = A·η if it is not `curtailable`
        cost = om_price·power·h

    ====== ==============
    Symbol Key
    ====== ==============
    A      `available_kw`
    η      `efficiency`
    ====== ==============

    The set-point `power_kw` is a cap, and `curtail_kw` alone is taken off what is available. With neither it gives all.
    """

    role = "generation"
    forecast_key = "available_kw"
    setpoint_keys = ("power_kw", "curtail_kw")
    weather_source: ClassVar[str]

    carrier: Carrier = ELECTRICITY
    """The carrier that it feeds. Behind an `inverter`, that is the inverter's `dc`."""
    rated_kw: NonNegative
    """Its rated power, of which forecast errors are shares."""
    available_kw: NonNegativeSeries
    """What the weather lets it give, before `efficiency`."""
    available_per_kw: NonNegativeSeries | None = None
    """In place of `available_kw`: what each kW of `rated_kw` can give, so that the output follows the size."""
    efficiency: Efficiency = 1
    """The share of the available power that reaches the bus."""
    om_price: Number = 0
    """The cost of operation and maintenance, per kWh delivered. A subsidy makes it negative."""
    curtailable: bool = True
    """Whether it can be turned down. If not, what the site can neither use nor export is dumped, at its penalty."""

    @model_validator(mode="wrap")
    @classmethod
    def _sized_by_rating(cls, keys: Any, validate: ModelWrapValidatorHandler[Self], info: ValidationInfo) -> Self:
        """Turn `available_per_kw` into `available_kw`. It is not kept, as it would show controllers the future."""
        if not isinstance(keys, dict) or keys.get("available_per_kw") is None:
            return validate(keys)
        if keys.get("available_kw") is not None:
            raise bad_input("also follows from `available_per_kw`", "Give one of the two.", key="available_kw")
        context, rated_kw = context_of(info), number_or_zero(keys.get("rated_kw"))
        with under_key("available_per_kw"):
            per_kw = not_negative(resolve(keys["available_per_kw"], context, rated_kw=1.0), info)
        device = validate(keys | {"available_kw": per_kw * rated_kw, "available_per_kw": None})
        context.averaged[:] = [
            found._replace(means=device.available_kw, values=found.values * rated_kw)
            if found.means is per_kw
            else found
            for found in context.averaged
        ]
        return device

    def traits(self) -> Traits:
        return Traits(
            supplies=(self.carrier,),
            weather_source=self.weather_source,
            series_rating_kw=self.rated_kw,
            power_per_series_kw=self.efficiency,
        )

    def most_supply_kw(self, carrier: str, steps: slice, series: Floats | None, input_kw: Values) -> Values:
        assert series is not None
        return series * self.efficiency

    def input_warnings(self, timeline: Timeline) -> list[str]:
        return list(generation_warnings(self.available_kw, self.rated_kw, timeline, self.weather_source == "pv"))

    def highest_price(self, timeline: Timeline) -> float:
        return abs(self.om_price)

    def offer(self, step: Step) -> Offer:
        """Offer what is available, less what the set-point curtails. The hub may use the whole range."""
        available_kw = self.available_kw.item(step.index) * self.efficiency
        # A plan that curtails nothing wants all there is, however much it expected.
        is_capped = step.setpoint.get("curtail_kw", 1.0) > TOLERANCE_KW and "power_kw" in step.setpoint
        wanted_kw = min(step.setpoint["power_kw"], available_kw) if is_capped else available_kw
        if "power_kw" not in step.setpoint:
            wanted_kw = available_kw - step.setpoint.get("curtail_kw", 0.0)
        least_kw = 0.0 if self.curtailable else available_kw
        return Offer.between(self.carrier, wanted_kw, least_kw, available_kw, "curtailment", self.om_price)

    def commit(self, step: Step, power_kw: Power) -> Outcome:
        readings = {"available_kw": 0.0 if step.is_out else self.available_kw.item(step.index) * self.efficiency}
        return Outcome({}, {"om": power_kw[self.carrier] * self.om_price * step.hours}, readings)

    def figures(self, columns: Mapping[str, Floats], timeline: Timeline) -> dict[str, float]:
        """Return the energy that was available, used and curtailed."""
        available_kwh = columns["available_kw"].sum() * timeline.step_h
        used_kwh = columns[f"{self.carrier}_kw"].sum() * timeline.step_h
        return {
            f"{self.weather_source}_available_kwh": available_kwh,
            f"{self.weather_source}_used_kwh": used_kwh,
            f"{self.weather_source}_curtailed_kwh": max(available_kwh - used_kwh, 0.0),
        }

    def plan(self, block: Block) -> None:
        """Plan any output up to the forecast. What is curtailed counts as reserve."""
        available_kw = block.forecast() * self.efficiency
        power_kw = block.variable(low=0.0 if self.curtailable else available_kw, high=available_kw)
        block.supply(self.carrier, power_kw)
        block.setpoint("power_kw", power_kw)
        block.setpoint("curtail_kw", -power_kw + available_kw)
        block.headroom(self.carrier, -power_kw + available_kw)
        block.cost("om", power_kw * (self.om_price * block.hours))


class Pv(Renewable):
    """A photovoltaic array."""

    weather_source = "pv"


class Wind(Renewable):
    """A wind turbine."""

    weather_source = "wind"
