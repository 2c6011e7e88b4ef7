"""The sections of a scenario other than its devices."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, model_validator

from hubloop.scenarios._device import Carrier
from hubloop.scenarios._errors import bad_input
from hubloop.scenarios._schema import NonNegative, Positive, PositiveDuration, Settings
from hubloop.scenarios._timeline import HOUR_S, Timeline

Means = Literal["curtailment", "connection", "storage", "converter", "load"]
SHORTAGE_ORDER: tuple[Means, ...] = ("curtailment", "connection", "storage", "converter", "load")
SURPLUS_ORDER: tuple[Means, ...] = ("connection", "storage", "curtailment", "converter", "load")


class Penalties(Settings):
    """Prices per kWh for what should not happen."""

    unserved: Positive
    dumped: NonNegative
    shortfall: NonNegative

    @staticmethod
    def defaults(highest_price: float) -> dict[str, float]:
        price = highest_price or 1.0
        return {"unserved": 100 * price, "dumped": 10 * price, "shortfall": 50 * price}


def _listed_once(names: tuple[str, ...]) -> tuple[str, ...]:
    if len(set(names)) < len(names):
        raise bad_input("names an entry twice", "List each once.")
    return names


class HubOrder(Settings):
    """The order in which the hub corrects an imbalance. What is left out follows, in the default order."""

    carriers: Annotated[tuple[Carrier, ...], AfterValidator(_listed_once)] = ()
    shortage: Annotated[tuple[Means, ...], AfterValidator(_listed_once)] = SHORTAGE_ORDER
    surplus: Annotated[tuple[Means, ...], AfterValidator(_listed_once)] = SURPLUS_ORDER


class ControllerSettings(Settings):
    """The keys that every controller has."""

    horizon: PositiveDuration = "24h"  # type: ignore[assignment]
    every: PositiveDuration | None = None
    solver: Literal["scip", "highs"] = "scip"
    time_limit: PositiveDuration = "60s"  # type: ignore[assignment]
    optimum_time_limit: PositiveDuration = "5min"  # type: ignore[assignment]

    @model_validator(mode="after")
    def _plan_lasts_to_the_next(self) -> Self:
        if self.every and self.horizon < self.every:
            raise bad_input("is longer than the horizon", "Plan at least as far as the next plan.", key="every")
        return self

    def every_steps(self, timeline: Timeline) -> int:
        every_s = self.every or min(HOUR_S, self.horizon)
        return max(1, int(every_s // timeline.step_s))
