"""Checks what a user's device returns. Built-in kinds skip these checks, which keeps the ordinary run fast."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from hubloop.core.carriers import Power, State
from hubloop.core.device import INVERTER, LAST_RESORT, STOP, TRIP, Device, Move, Offer, Outcome, Step
from hubloop.core.errors import did_you_mean, show
from hubloop.core.guard import BreachError
from hubloop.scenarios.sections import SHORTAGE_ORDER
from hubloop.simulators.connection import BID

_MEANS = (*SHORTAGE_ORDER, LAST_RESORT, STOP, TRIP)


def number(value: object, what: str) -> float:
    """Return a finite plain number as a float, or raise BreachError. `what` names it in the message."""
    if not isinstance(value, int | float):
        remedy = " Wrap it in float()." if hasattr(value, "__float__") else ""
        kind = "" if value is None else f", of type {type(value).__name__}, which cannot cross to another process"
        raise BreachError(f"{what} is {show(value)}{kind}; it must be a plain number.{remedy}")
    if not math.isfinite(value):
        raise BreachError(f"{what} is {'NaN' if math.isnan(value) else value}")
    return float(value)


def numbers(values: object, what: str) -> dict[str, float]:
    """Return a dict of finite plain numbers by name, or raise BreachError."""
    if not isinstance(values, Mapping) or not all(isinstance(key, str) for key in values):
        raise BreachError(f"{what} is {show(values)}; it must be a dict of numbers by name")
    return {key: number(value, f"{what}[{key!r}]") for key, value in values.items()}


def checked_setpoint(setpoint: Mapping[str, Any], name: str, keys: Collection[str] | None) -> dict[str, float]:
    """Return one device's set-points as plain numbers. `keys` are those it obeys, or None where it takes any."""
    checked: dict[str, Any] = {}
    for key, value in setpoint.items():
        if keys is not None and key not in keys:
            raise BreachError(f"{name!r} has no set-point {key!r}. {did_you_mean(key, keys)}".rstrip())
        if key == BID and keys is not None and isinstance(value, Iterable):
            # A bid has a value for each step. Its connection checks it, as that knows the steps.
            checked[key] = value
            continue
        plain = float(value) if isinstance(value, float | Real | np.bool_) else value
        checked[key] = number(plain, f"the set-point {name}.{key}")
    return checked


def _power(values: object, carriers: Collection[str], what: str) -> dict[str, float]:
    """Return a power for exactly these carriers, or raise BreachError."""
    power_kw = numbers(values, what)
    if power_kw.keys() != set(carriers):
        raise BreachError(f"{what} has the carriers {list(power_kw)}, but the device's are {list(carriers)}")
    return power_kw


class CheckedPhysics:
    """Stands in front of a user's device: it hands over copies, and returns the answers as plain numbers."""

    def __init__(self, device: Device) -> None:
        self._device, self._carriers = device, device.carriers()
        self._state_keys = list(self.initial_state())

    def initial_state(self) -> State:
        return numbers(self._device.initial_state(), "initial_state()")

    def offer(self, step: Step) -> Offer:
        """Return the device's offer, after checking each of its parts."""
        offer = self._ask("offer", step)
        if not isinstance(offer, Offer):
            raise BreachError(f"offer returned {show(offer)}; it must return a hubloop.Offer")
        return Offer(
            _power(offer.power_kw, self._carriers, "the offer's power_kw"),
            self._moves(offer.more, "more"),
            self._moves(offer.less, "less"),
            number(offer.clipped_kw, "the offer's clipped_kw"),
            bool(offer.is_demand),
        )

    def commit(self, step: Step, power_kw: Power) -> Outcome:
        """Return the device's outcome, after checking that its state is whole and that no two columns share a name."""
        outcome = self._ask("commit", step, dict(power_kw))
        if not isinstance(outcome, Outcome):
            raise BreachError(f"commit returned {show(outcome)}; it must return a hubloop.Outcome")
        state, readings = numbers(outcome.state, "state"), numbers(outcome.readings, "readings")
        for key in state.keys() - step.state.keys():
            raise BreachError(f"commit returned the state {key!r}, which initial_state() does not have")
        for key in self._state_keys - state.keys():
            raise BreachError(f"commit returned no state {key!r}; it must return all that initial_state() has")
        columns = [*state, *readings, *(f"{carrier}_kw" for carrier in self._carriers), "shortfall_kwh", "clipped_kw"]
        for key in (key for key in columns if columns.count(key) > 1):
            raise BreachError(f"its column {key!r} would be written twice; rename the state or the reading")
        emitted_kg = numbers(outcome.emitted_kg, "emitted_kg")
        for key in emitted_kg.keys() - self._device.pollutants():
            raise BreachError(f"it emits {key!r}, which pollutants() does not name")
        # A device planned as a storage owes that storage's final level, whether or not its author thought of it.
        owed_kwh = self._device._final_shortfall_kwh(state) if step.is_last else 0.0
        shortfall_kwh = max(number(outcome.shortfall_kwh, "shortfall_kwh"), owed_kwh)
        return Outcome(state, numbers(outcome.costs, "costs"), readings, shortfall_kwh, emitted_kg)

    def _moves(self, moves: object, path: str) -> list[Move]:
        """Return one of an offer's two paths, after checking each move."""
        if not isinstance(moves, list | tuple) or not all(isinstance(move, Move) for move in moves):
            raise BreachError(f"the offer's {path} is {show(moves)}; it must be a list of hubloop.Move")
        for move in moves:
            if move.means not in _MEANS and move.means != INVERTER:
                raise BreachError(f"a move has the unknown means {move.means!r}. {did_you_mean(move.means, _MEANS)}")
        return [
            Move(means, _power(power_kw, self._carriers, "a move's power_kw"), number(price, "a move's price"))
            for means, power_kw, price in moves
        ]

    def _ask(self, method: str, step: Step, *more: Any) -> object:
        """Call one of the device's methods, and raise BreachError if that changes the step's state or the device."""
        copy = replace(step, state=dict(step.state), setpoint=dict(step.setpoint))
        before = self._private_numbers()
        answer = getattr(self._device, method)(copy, *more)
        if copy.state != step.state:
            raise BreachError(f"{method} changed step.state; leave it as it is, and return a new dict from commit")
        # All runs of a study share the device, so what it remembered would leak from one into the next.
        after = self._private_numbers()
        for key in (key for key in before if after.get(key) != before[key]):
            raise BreachError(f"{method} changed self.{key}; keep all that changes over time in the state")
        return answer

    def _private_numbers(self) -> dict[str, float]:
        """Return the device's private attributes that are numbers, other than NaN."""
        held = {**vars(self._device), **(self._device.__pydantic_private__ or {})}
        return {k: v for k, v in held.items() if k.startswith("_") and isinstance(v, int | float) and v == v}
