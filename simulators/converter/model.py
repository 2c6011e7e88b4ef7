"""These are the keys of a converter, and the characteristic and operating rules that its physics and plan share."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PrivateAttr, ValidationInfo, ValidatorFunctionWrapHandler, WrapValidator, model_validator

from hubloop.core.carriers import TOLERANCE_KW, Carrier, Pollutant, State
from hubloop.core.device import Device
from hubloop.core.errors import InputError, Problem, did_you_mean
from hubloop.core.expression import Values
from hubloop.core.fields import Duration, NonNegative, Number, Positive, Settings, context_of
from hubloop.core.timeline import HOUR_S, Floats
from hubloop.scenarios.series.forms import NonNegativeOrSeries, NonNegativeSeries, Series, value_at
from hubloop.simulators.connection.limits import highest, in_steps, ramped_down

# Well above any heat pump's COP, and below any efficiency typed in percent.
_HIGHEST_YIELD = 20


class TemperatureCurve(Settings):
    """A yield at each of some temperatures: linear between them, and level beyond."""

    temperature_c: Series
    """The temperature that the yield depends on, such as the outdoor air's."""
    curve: Annotated[dict[Number, Positive], Field(min_length=2)]
    """From a temperature in °C to the yield there."""


def _series_or_curve(spec: Any, as_series: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
    """Read a yield, which is a series or else a curve over a series of temperatures."""
    if not (isinstance(spec, Mapping) and spec.keys() & TemperatureCurve.model_fields):
        return as_series(spec)
    given = TemperatureCurve.model_validate(spec, context=info.context)
    return as_series(interpolate(given.curve, given.temperature_c))


def interpolate(curve: Mapping[float, float], at: Any) -> Any:
    """Return a curve's values at these points. It is linear between its own points, and level beyond them."""
    points = sorted(curve)
    return np.interp(at, points, [curve[point] for point in points])


Yield = Annotated[NonNegativeSeries, WrapValidator(_series_or_curve)]
# From a share of `max_kw` to what the yield is multiplied by there.
PartLoadCurve = Annotated[
    dict[Annotated[Number, Field(gt=0, le=1)], Annotated[Number, Field(gt=0, le=3)]], Field(min_length=1)
]


class ConverterModel(Device):
    """This holds a converter's keys, and checks them. `Converter` says what they mean together."""

    input: Carrier
    """The carrier that it draws."""
    outputs: Annotated[dict[Carrier, Yield], Field(min_length=1)]
    """Each carrier that it makes, with its yield in kW per kW of input: a series, or a curve by temperature."""
    max_kw: NonNegativeOrSeries
    """The highest first output. In a step in which it is below `min_kw`, the unit cannot run."""
    min_kw: NonNegative = 0
    """The lowest first output while it is on."""
    ramp_kw_per_hour: Positive | None = None
    """How fast the first output may change. Default: no limit."""
    om_price: Number = 0
    """The cost of operation and maintenance, per kWh of the first output."""
    initial_kw: NonNegative = 0
    """The first output just before the run."""
    start_cost: NonNegative = 0
    """The cost of each start. Needs `min_kw`."""
    min_up: Duration = "0h"  # type: ignore[assignment]
    """How long it stays on after a start. Needs `min_kw`."""
    min_down: Duration = "0h"  # type: ignore[assignment]
    """How long it stays off after a stop. Needs `min_kw`."""
    part_load: dict[Carrier, PartLoadCurve] = Field(default_factory=dict)
    """For any output, from a share of `max_kw` to the factor on its yield there."""
    follows: str | None = None
    """The load whose demand it tracks, in place of a set-point: a heat-led CHP."""
    emissions: dict[Pollutant, NonNegativeSeries] = Field(default_factory=dict)
    """By pollutant, in kg per kWh of input."""

    _limit_kw: Values = PrivateAttr()

    @model_validator(mode="after")
    def _is_consistent(self, info: ValidationInfo) -> Self:
        self._limit_kw = self.max_kw
        if isinstance(self.max_kw, np.ndarray):
            # A step in which it cannot run stops it as an outage does, so it need not ramp down ahead of that.
            can_run = (self.max_kw >= self.min_kw) & (self.max_kw > 0)
            ramp_kw = self.step_ramp_kw(context_of(info).timeline.step_h)
            reachable_kw = ramped_down(np.where(can_run, self.max_kw, self.rated_kw), ramp_kw)
            self._limit_kw = np.where(can_run, reachable_kw, 0.0)
        if problems := list(self._problems()):
            raise InputError(*problems)
        return self

    def _problems(self) -> Iterator[Problem]:
        """Yield each fault in keys that do not fit together."""
        if self.input in self.outputs:
            yield Problem("is also an output", "Name the two sides differently.", key="input")
        if self.first_yield.min() <= 0:
            yield Problem("the first output's yield reaches 0", "Keep it above 0.", key=f"outputs.{self.first_output}")
        for carrier, factor in self.outputs.items():
            if factor.max() > _HIGHEST_YIELD:
                remedy = "Write kW out per kW in: 0.9, not 90."
                yield Problem(f"is above {_HIGHEST_YIELD}", remedy, key=f"outputs.{carrier}")
        if self.min_kw > self.rated_kw:
            yield Problem(f"is above max_kw ({self.rated_kw:g})", "Lower it.", key="min_kw")
        if self.initial_kw and not self.min_kw <= self.initial_kw <= self.rated_kw:
            remedy = f"Give 0, or {self.min_kw:g} to {self.rated_kw:g}."
            yield Problem("is outside the unit's range", remedy, key="initial_kw")
        for key in ("start_cost", "min_up", "min_down"):
            if getattr(self, key) and not self.min_kw:
                yield Problem("needs min_kw, which says what being on means", "Set min_kw above 0.", key=key)
        for carrier in self.part_load.keys() - self.outputs.keys():
            yield Problem("is not an output", did_you_mean(carrier, self.outputs), key=f"part_load.{carrier}")
        if self.part_load and self.rated_kw and any((np.diff(abs(kw)) <= 0).any() for kw in self.curve_kw.values()):
            remedy = "Check the factors: each power must rise with the first output."
            yield Problem("makes the input or an output fall as the load rises", remedy, key="part_load")

    def carriers(self) -> tuple[str, ...]:
        return (self.input, *self.outputs)

    @cached_property
    def first_output(self) -> str:
        """Return the carrier on which its limits, prices and set-point are stated."""
        return next(iter(self.outputs))

    @property
    def first_yield(self) -> Floats:
        return self.outputs[self.first_output]

    @cached_property
    def rated_kw(self) -> float:
        """Return the highest `max_kw` of the run."""
        return highest(self.max_kw)

    @cached_property
    def limit_kw(self) -> Values:
        """Return `max_kw`, lowered ahead of a fall so that the ramp can follow, and 0 where the unit cannot run."""
        return self._limit_kw

    @cached_property
    def derating(self) -> Values:
        """Return `max_kw` as a share of `rated_kw`, by which `curve_kw` shrinks. It is 1 where `max_kw` is 0."""
        if isinstance(self.max_kw, np.ndarray):
            return np.divide(self.max_kw, self.rated_kw, out=np.ones_like(self.max_kw), where=self.max_kw > 0)
        return 1.0

    def along_curve_kw(self, known: str, known_kw: Values, wanted: str, derating: Values) -> Any:
        """Return one carrier's power on the derated `curve_kw`, from another's. Both are without sign."""
        return np.interp(known_kw / derating, abs(self.curve_kw[known]), abs(self.curve_kw[wanted])) * derating

    @cached_property
    def curve_kw(self) -> dict[str, Floats]:
        """Return each carrier's power at the corners of the part-load curve, at `rated_kw` and were all yields 1."""
        at = np.array(sorted({0.0, 1.0, *(share for curve in self.part_load.values() for share in curve)}))
        factors = {carrier: interpolate(self.part_load.get(carrier, {1.0: 1.0}), at) for carrier in self.outputs}
        input_kw = at * self.rated_kw / factors[self.first_output]
        outputs_kw = {carrier: input_kw * factor for carrier, factor in factors.items()}
        curve_kw = {self.input: -input_kw, **outputs_kw, self.first_output: at * self.rated_kw}
        if not (self.part_load and self.min_kw):
            return curve_kw
        # It never runs below `min_kw`, so that part becomes one stretch. The rest of the curve stays as it is.
        least = self.min_kw / self.rated_kw
        kept = np.array([0.0, least, *at[at > least + 1e-9]])
        return {carrier: np.interp(kept, at, kw) for carrier, kw in curve_kw.items()}

    @cached_property
    def per_first_output(self) -> dict[str, Floats]:
        """Return by carrier what the yields multiply `curve_kw` by, in each step: its yield over the first output's."""
        relative = {carrier: factor / self.first_yield for carrier, factor in self.outputs.items()}
        return {self.input: 1 / self.first_yield, **relative}

    def power_kw(self, index: int, output_kw: float) -> dict[str, float]:
        """Return its power into each bus at this first output."""
        curve_kw = dict.fromkeys(self.per_first_output, output_kw)
        if self.part_load:
            derating = value_at(self.derating, index)
            for carrier in curve_kw.keys() - {self.first_output}:
                curve_kw[carrier] = float(self.along_curve_kw(self.first_output, output_kw, carrier, derating))
        power_kw = {carrier: kw * self.per_first_output[carrier].item(index) for carrier, kw in curve_kw.items()}
        power_kw[self.input] *= -1
        return power_kw

    def fed_output_kw(self, input_kw: Values, steps: slice) -> Floats:
        """Return the highest first output that this input can feed, or 0 where that is below `min_kw`."""
        on_curve_kw = input_kw / self.per_first_output[self.input][steps]
        output_kw = self.along_curve_kw(self.input, on_curve_kw, self.first_output, in_steps(self.derating, steps))
        output_kw = np.minimum(output_kw, in_steps(self.limit_kw, steps))
        return np.where(output_kw < self.min_kw - TOLERANCE_KW, 0.0, output_kw)

    def step_ramp_kw(self, step_h: float) -> float:
        """Return how far the first output may change from one step to the next."""
        return math.inf if self.ramp_kw_per_hour is None else self.ramp_kw_per_hour * step_h

    def range_kw(self, state: State, index: int, wanted_kw: float | None, step_h: float) -> tuple[float, float]:
        """Return the lowest and highest first output within reach, once `wanted_kw` has decided between on and off.

        Without a set-point, or while a minimum time runs, the unit stays on or off as it is.
        """
        last_kw, ramp_kw = state["output_kw"], self.step_ramp_kw(step_h)
        if not (limit_kw := value_at(self.limit_kw, index)):
            return 0.0, 0.0
        if self.min_kw:
            was_on = last_kw > 0
            is_on = was_on if wanted_kw is None or state.get("held_h") else wanted_kw >= self.min_kw / 2
            jump_kw = max(self.min_kw, ramp_kw)
            if not is_on and last_kw <= jump_kw + TOLERANCE_KW:
                return 0.0, 0.0
            if not was_on:
                return self.min_kw, min(jump_kw, limit_kw)
        return min(max(last_kw - ramp_kw, self.min_kw), limit_kw), min(last_kw + ramp_kw, limit_kw)

    def next_state(self, state: State, output_kw: float, step_h: float) -> State:
        """Return the state after a step at this output. `held_h` is how much longer it must stay on, or off."""
        if not self.min_kw:
            return {"output_kw": output_kw}
        is_on, was_on = output_kw > 0, state["output_kw"] > 0
        held_h = state.get("held_h", 0.0) if is_on == was_on else (self.min_up if is_on else self.min_down) / HOUR_S
        return {"output_kw": output_kw, "held_h": held_h - step_h if held_h - step_h > 1e-9 else 0.0}

    def tracking_kw(self, state: State, index: int, carrier: str, demand_kw: float, step_h: float) -> float:
        """Return the first output that comes nearest to a demand. Below its least power the unit prefers to stop."""
        factor, derating = self.per_first_output[carrier].item(index), value_at(self.derating, index)
        wanted_kw = (
            float(self.along_curve_kw(carrier, demand_kw / factor, self.first_output, derating)) if factor else 0.0
        )
        wanted_kw = wanted_kw if wanted_kw >= self.min_kw - TOLERANCE_KW else 0.0
        low_kw, high_kw = self.range_kw(state, index, wanted_kw, step_h)
        return min(max(wanted_kw, low_kw), high_kw)
