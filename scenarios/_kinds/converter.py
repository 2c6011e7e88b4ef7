"""A unit that turns one carrier into others."""

import math
from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import Field, model_validator

from hubloop.scenarios._device import Carrier, Parameters
from hubloop.scenarios._errors import InputError, Problem
from hubloop.scenarios._schema import Duration, NonNegative, Number, Positive
from hubloop.scenarios._series import NonNegativeSeries
from hubloop.scenarios._timeline import Floats, Timeline

# Well above any heat pump's COP, and below any efficiency typed in percent.
_HIGHEST_YIELD = 20


class ConverterParameters(Parameters):
    """Each output is the input times its yield. Limits and prices are on the first output."""

    role = "converter"
    setpoint_keys = ("output_kw",)

    input: Carrier
    outputs: Annotated[dict[Carrier, NonNegativeSeries], Field(min_length=1)]
    max_kw: NonNegative
    min_kw: NonNegative = 0
    ramp_kw_per_hour: Positive | None = None
    om_price: Number = 0
    initial_kw: NonNegative = 0
    start_cost: NonNegative = 0
    min_up: Duration = "0h"  # type: ignore[assignment]
    min_down: Duration = "0h"  # type: ignore[assignment]

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        problems = []
        if self.input in self.outputs:
            problems.append(Problem("is also an output", "Name the two sides differently.", key="input"))
        if self.first_yield.min() <= 0:
            key = f"outputs.{next(iter(self.outputs))}"
            problems.append(Problem("the first output's yield reaches 0", "Keep it above 0.", key=key))
        problems += [
            Problem(f"is above {_HIGHEST_YIELD}", "Write kW out per kW in: 0.9, not 90.", key=f"outputs.{carrier}")
            for carrier, factor in self.outputs.items()
            if factor.max() > _HIGHEST_YIELD
        ]
        if self.min_kw > self.max_kw:
            problems.append(Problem(f"is above max_kw ({self.max_kw:g})", "Lower it.", key="min_kw"))
        if self.initial_kw and not self.min_kw <= self.initial_kw <= self.max_kw:
            remedy = f"Give 0, or {self.min_kw:g} to {self.max_kw:g}."
            problems.append(Problem("is outside the unit's range", remedy, key="initial_kw"))
        problems += [
            Problem("needs min_kw, which says what being on means", "Set min_kw above 0.", key=key)
            for key in ("start_cost", "min_up", "min_down")
            if getattr(self, key) and not self.min_kw
        ]
        if problems:
            raise InputError(*problems)
        return self

    @property
    def first_yield(self) -> Floats:
        return next(iter(self.outputs.values()))

    def step_ramp_kw(self, step_h: float) -> float:
        return math.inf if self.ramp_kw_per_hour is None else self.ramp_kw_per_hour * step_h

    def carriers(self) -> tuple[str, ...]:
        return (self.input, *self.outputs)

    def supplies(self) -> tuple[str, ...]:
        return tuple(self.outputs)

    def supply_prices(self, known: Mapping[str, Floats]) -> dict[str, Floats]:
        if self.input not in known or not self.max_kw:
            return {}
        price = (known[self.input] + self.om_price * self.first_yield) / sum(self.outputs.values())
        return dict.fromkeys(self.outputs, price)

    def highest_price(self, timeline: Timeline) -> float:
        return abs(self.om_price)
