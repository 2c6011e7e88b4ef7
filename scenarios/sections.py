"""This module holds the sections `controller`, `hub` and `emissions` of a scenario."""

import inspect
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, ValidationInfo, model_validator

from hubloop.core.carriers import Carrier
from hubloop.core.device import Device
from hubloop.core.errors import bad_input, did_you_mean
from hubloop.core.fields import Duration, PositiveDuration, Settings, Share, context_of
from hubloop.core.penalties import EmissionRule
from hubloop.core.timeline import HOUR_S, Timeline
from hubloop.scenarios.faults import Faults

Means = Literal["curtailment", "connection", "storage", "converter", "load"]
SHORTAGE_ORDER: tuple[Means, ...] = ("curtailment", "connection", "storage", "converter", "load")
SURPLUS_ORDER: tuple[Means, ...] = ("connection", "storage", "curtailment", "converter", "load")


def _listed_once(names: tuple[str, ...]) -> tuple[str, ...]:
    if len(set(names)) < len(names):
        raise bad_input("names an entry twice", "List each once.")
    return names


class ControllerSettings(Settings):
    """The keys that every controller has."""

    horizon: PositiveDuration = "24h"  # type: ignore[assignment]
    """How far ahead it gets forecasts and plans."""
    every: PositiveDuration | None = None
    """How often it gets new forecasts and plans again. By default each hour, or each step of a coarser planner."""
    real_time: bool = False
    """Whether it may revise a step's set-points once that step's load and generation are measured.
    The default is true in version 2."""
    solver: Literal["scip", "highs"] = "scip"
    """The solver for problems with integer decisions."""
    time_limit: PositiveDuration = "60s"  # type: ignore[assignment]
    """The longest that one plan's solve may take."""
    optimum_time_limit: PositiveDuration | None = None
    """The longest that the solve for `optimal_cost` may take. By default it stops after a fixed amount of work."""

    @model_validator(mode="after")
    def _plan_lasts_to_the_next(self) -> Self:
        if self.every and self.horizon < self.every:
            raise bad_input("is longer than the horizon", "Plan at least as far as the next plan.", key="every")
        return self

    def every_steps(self, timeline: Timeline) -> int:
        """Return how many of the plant's steps lie between two plans."""
        every_s = self.every or min(HOUR_S, self.horizon)
        return max(1, int(every_s // timeline.step_s))


class Reserve(Settings):
    """Power to keep in hand, in running units and storage, against a wrong forecast."""

    generation: Share = 0
    """The share of the forecast PV and wind output that may go missing without load being shed."""
    load: Share = 0
    """The share of the forecast demand that may come on top."""


class PlannerSettings(ControllerSettings):
    """The keys of `mpc` and of the controllers that derive from it."""

    outlook: Duration = "0h"  # type: ignore[assignment]
    """How far beyond `horizon` a coarser plan looks, to value stored energy, peaks and what is owed.
    The default is 31d in version 2."""
    step: PositiveDuration | None = None
    """The planner's own resolution, a multiple of `time.step`. By default the plant's."""
    slack: bool = False
    """Whether plans keep room below limits, as far as the forecasts' errors make that pay.
    The default is true in version 2."""
    reserve: Reserve | None = None
    """The shares of the coming steps' forecast that running units and storage must be able to make up."""

    @model_validator(mode="after")
    def _step_fits(self, info: ValidationInfo) -> Self:
        if self.step is None:
            return self
        if self.step % context_of(info).timeline.step_s:
            raise bad_input("is not a whole number of the plant's steps", "Give a multiple of time.step.", key="step")
        if self.step > self.horizon:
            raise bad_input("is longer than the horizon", "Shorten it, or lengthen controller.horizon.", key="step")
        if self.every and self.every % self.step:
            remedy = "Give a multiple of controller.step."
            raise bad_input("is not a whole number of the planner's steps", remedy, key="every")
        return self

    def plant_steps_per_step(self, timeline: Timeline) -> int:
        """Return how many of the plant's steps make one of the planner's."""
        return timeline.steps(self.step or timeline.step_s)

    def every_steps(self, timeline: Timeline) -> int:
        """Return how many of the plant's steps lie between two plans, which is a whole number of the
        planner's steps.
        """
        stride = self.plant_steps_per_step(timeline)
        return max(super().every_steps(timeline) // stride, 1) * stride


def redefines_slack(model: type[Settings]) -> bool:
    """Return whether a user's controller has a key `slack` of its own, which then keeps its meaning."""
    return any("slack" in inspect.get_annotations(base) for base in model.__mro__ if base is not PlannerSettings)


class HubOrder(Settings):
    """The order in which the hub corrects an imbalance. What is left out follows, in the default order."""

    carriers: Annotated[tuple[Carrier, ...], AfterValidator(_listed_once)] = ()
    """The carriers that are balanced first."""
    shortage: Annotated[tuple[Means, ...], AfterValidator(_listed_once)] = SHORTAGE_ORDER
    """The means that make up for a shortage, in the order in which they are tried."""
    surplus: Annotated[tuple[Means, ...], AfterValidator(_listed_once)] = SURPLUS_ORDER
    """The means that take up a surplus, in the order in which they are tried."""


def read_emission_rules(section: Any, devices: Mapping[str, Device], faults: Faults) -> dict[str, EmissionRule]:
    """Return a rule for every pollutant that a device emits. One that the section leaves out is only reported."""
    rules = {pollutant: EmissionRule() for device in devices.values() for pollutant in device.pollutants()}
    # A device that failed its own checks may be the one that emits it.
    are_devices_whole = not faults.problems
    for pollutant, entry in faults.section(("emissions",), section).items():
        if pollutant not in rules and are_devices_whole:
            remedy = did_you_mean(pollutant, rules) or "Give a connection or converter an `emissions` key."
            faults.add(("emissions", pollutant), "no device emits this", remedy)
        if rule := faults.validate(EmissionRule, entry, ("emissions", pollutant)):
            rules[pollutant] = rule
    return rules
