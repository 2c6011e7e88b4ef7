"""A unit that turns one carrier into others."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from hubloop.scenarios._device import TOLERANCE_KW, Carrier, Parameters, Pollutant, State
from hubloop.scenarios._errors import InputError, Problem, bad_input, did_you_mean
from hubloop.scenarios._kinds.load import LoadParameters
from hubloop.scenarios._kinds.yields import PartLoadCurve, Yield, interpolate
from hubloop.scenarios._schema import Duration, NonNegative, Number, Positive
from hubloop.scenarios._series import NonNegativeSeries
from hubloop.scenarios._timeline import HOUR_S, Floats, Timeline

# Well above any heat pump's COP, and below any efficiency typed in percent.
_HIGHEST_YIELD = 20


class ConverterParameters(Parameters):
    """Each output is the input times its yield. Limits and prices are on the first output."""

    role = "converter"
    setpoint_keys = ("output_kw",)

    input: Carrier
    outputs: Annotated[dict[Carrier, Yield], Field(min_length=1)]
    max_kw: NonNegative
    min_kw: NonNegative = 0
    ramp_kw_per_hour: Positive | None = None
    om_price: Number = 0
    initial_kw: NonNegative = 0
    start_cost: NonNegative = 0
    min_up: Duration = "0h"  # type: ignore[assignment]
    min_down: Duration = "0h"  # type: ignore[assignment]
    part_load: dict[Carrier, PartLoadCurve] = Field(default_factory=dict)
    # The load whose demand it tracks, in place of a set-point.
    follows: str | None = None
    # In kg per kWh of input.
    emissions: dict[Pollutant, NonNegativeSeries] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if problems := list(self._problems()):
            raise InputError(*problems)
        return self

    def _problems(self) -> Iterator[Problem]:
        if self.input in self.outputs:
            yield Problem("is also an output", "Name the two sides differently.", key="input")
        if self.first_yield.min() <= 0:
            yield Problem("the first output's yield reaches 0", "Keep it above 0.", key=f"outputs.{self.first_output}")
        for carrier, factor in self.outputs.items():
            if factor.max() > _HIGHEST_YIELD:
                remedy = "Write kW out per kW in: 0.9, not 90."
                yield Problem(f"is above {_HIGHEST_YIELD}", remedy, key=f"outputs.{carrier}")
        if self.min_kw > self.max_kw:
            yield Problem(f"is above max_kw ({self.max_kw:g})", "Lower it.", key="min_kw")
        if self.initial_kw and not self.min_kw <= self.initial_kw <= self.max_kw:
            remedy = f"Give 0, or {self.min_kw:g} to {self.max_kw:g}."
            yield Problem("is outside the unit's range", remedy, key="initial_kw")
        for key in ("start_cost", "min_up", "min_down"):
            if getattr(self, key) and not self.min_kw:
                yield Problem("needs min_kw, which says what being on means", "Set min_kw above 0.", key=key)
        for carrier in self.part_load.keys() - self.outputs.keys():
            yield Problem("is not an output", did_you_mean(carrier, self.outputs), key=f"part_load.{carrier}")
        if self.part_load and self.max_kw and any((np.diff(abs(kw)) <= 0).any() for kw in self.curve_kw.values()):
            remedy = "Check the factors: each power must rise with the first output."
            yield Problem("makes the input or an output fall as the load rises", remedy, key="part_load")

    def check_links(self, devices: Mapping[str, Parameters]) -> None:
        loads = [name for name, d in devices.items() if isinstance(d, LoadParameters) and d.carrier in self.outputs]
        if self.follows is not None and self.follows not in loads:
            raise bad_input("is not a load on one of the outputs", did_you_mean(self.follows, loads), key="follows")

    @cached_property
    def first_output(self) -> str:
        return next(iter(self.outputs))

    @property
    def first_yield(self) -> Floats:
        return self.outputs[self.first_output]

    @cached_property
    def curve_kw(self) -> dict[str, Floats]:
        """Each carrier's power at the corners of the part-load curve, were all yields 1. Linear in between."""
        shares = {0.0, 1.0, *(share for curve in self.part_load.values() for share in curve)}
        if self.part_load and self.min_kw:
            least = self.min_kw / self.max_kw
            shares = {0.0, least, *(share for share in shares if share > least + 1e-9)}
        at = np.array(sorted(shares))
        factors = {carrier: interpolate(self.part_load.get(carrier, {1.0: 1.0}), at) for carrier in self.outputs}
        input_kw = at * self.max_kw / factors[self.first_output]
        outputs_kw = {carrier: input_kw * factor for carrier, factor in factors.items()}
        return {self.input: -input_kw, **outputs_kw, self.first_output: at * self.max_kw}

    @cached_property
    def per_first_output(self) -> dict[str, Floats]:
        """What the yields make of `curve_kw`, at each step."""
        relative = {carrier: factor / self.first_yield for carrier, factor in self.outputs.items()}
        return {self.input: 1 / self.first_yield, **relative}

    def power_kw(self, index: int, output_kw: float) -> dict[str, float]:
        """All its powers at this first output."""
        factors = self.per_first_output
        if not self.part_load:
            power_kw = {carrier: output_kw * factor.item(index) for carrier, factor in factors.items()}
            power_kw[self.input] *= -1
            return power_kw
        corners_kw = self.curve_kw[self.first_output]
        power_kw = {
            c: float(np.interp(output_kw, corners_kw, kw)) * factors[c].item(index) for c, kw in self.curve_kw.items()
        }
        return power_kw | {self.first_output: output_kw}

    def step_ramp_kw(self, step_h: float) -> float:
        return math.inf if self.ramp_kw_per_hour is None else self.ramp_kw_per_hour * step_h

    def range_kw(self, state: State, wanted_kw: float | None, step_h: float) -> tuple[float, float]:
        """The first outputs within reach, once `wanted_kw` has decided between on and off."""
        last_kw, ramp_kw = state["output_kw"], self.step_ramp_kw(step_h)
        if self.min_kw:
            was_on = last_kw > 0
            is_on = was_on if wanted_kw is None or state.get("held_h") else wanted_kw >= self.min_kw / 2
            jump_kw = max(self.min_kw, ramp_kw)
            if not is_on and last_kw <= jump_kw + TOLERANCE_KW:
                return 0.0, 0.0
            if not was_on:
                return self.min_kw, min(jump_kw, self.max_kw)
        return max(last_kw - ramp_kw, self.min_kw), min(last_kw + ramp_kw, self.max_kw)

    def next_state(self, state: State, output_kw: float, step_h: float) -> State:
        """`held_h` is how much longer it must stay on, or off."""
        if not self.min_kw:
            return {"output_kw": output_kw}
        is_on, was_on = output_kw > 0, state["output_kw"] > 0
        held_h = state.get("held_h", 0.0) if is_on == was_on else (self.min_up if is_on else self.min_down) / HOUR_S
        return {"output_kw": output_kw, "held_h": held_h - step_h if held_h - step_h > 1e-9 else 0.0}

    def tracking_kw(self, state: State, index: int, carrier: str, demand_kw: float, step_h: float) -> float:
        """The first output that comes nearest to a demand. Below its least power the unit prefers to stop."""
        made_kw = self.curve_kw[carrier] * self.per_first_output[carrier].item(index)
        wanted_kw = float(np.interp(demand_kw, made_kw, self.curve_kw[self.first_output])) if made_kw[-1] else 0.0
        wanted_kw = wanted_kw if wanted_kw >= self.min_kw - TOLERANCE_KW else 0.0
        low_kw, high_kw = self.range_kw(state, wanted_kw, step_h)
        return min(max(wanted_kw, low_kw), high_kw)

    def carriers(self) -> tuple[str, ...]:
        return (self.input, *self.outputs)

    def supplies(self) -> tuple[str, ...]:
        return tuple(self.outputs)

    def pollutants(self) -> tuple[str, ...]:
        return tuple(self.emissions)

    def supply_prices(self, known: Mapping[str, Floats]) -> dict[str, Floats]:
        if self.input not in known or not self.max_kw or self.follows:
            return {}
        price = (known[self.input] + self.om_price * self.first_yield) / sum(self.outputs.values())
        return dict.fromkeys(self.outputs, price)

    def highest_price(self, timeline: Timeline) -> float:
        return abs(self.om_price)
