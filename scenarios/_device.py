"""The part of a device that plant and controller share: its parameters."""

import re
from collections.abc import Mapping
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import AfterValidator

from hubloop.scenarios._errors import bad_input
from hubloop.scenarios._outage import Outage
from hubloop.scenarios._schema import Settings
from hubloop.scenarios._timeline import Flags, Floats, Timeline

ELECTRICITY = "electricity"
# Owns the costs that belong to no device. No device can have this name, as it holds a dot.
SITE = "site."
# Power below this is solver noise.
TOLERANCE_KW = 1e-6
# The state that is 1 while the step about to begin lies in an outage.
OUT_OF_SERVICE = "out_of_service"

State = dict[str, float]
Setpoint = Mapping[str, float]
Power = Mapping[str, float]


def check_name(name: str) -> str:
    """Names become parts of column names and of `--set` paths, which a dot separates."""
    if not name or len(name) > 100 or name != name.strip() or re.search(r"[.\x00-\x1f\x7f]", name):
        raise bad_input(
            f"{name[:100]!r} cannot be a name",
            "Use 1 to 100 characters, with no dot, line break or outer space.",
        )
    return name


Carrier = Annotated[str, AfterValidator(check_name)]
Pollutant = Carrier


class Parameters(Settings):
    """The keys of one device kind."""

    # How key figures and reports treat it: connection, generation, load, converter, storage or other.
    role: ClassVar[str] = "other"
    # The series that a `forecast` entry for this device forecasts.
    forecast_key: ClassVar[str | None] = None
    # The set-points it obeys, where a controller's other keys should be refused.
    setpoint_keys: ClassVar[tuple[str, ...] | None] = None

    outages: tuple[Outage, ...] = ()

    def carriers(self) -> tuple[str, ...]:
        """The carriers it exchanges power with."""
        carrier = getattr(self, "carrier", None)
        if not isinstance(carrier, str):
            raise bad_input(f"{type(self).__name__} names no carrier", "Give it a `carrier` key or `carriers()`.")
        return (carrier,)

    def supplies(self) -> tuple[str, ...]:
        """The carriers it can feed."""
        return self.carriers()

    def pollutants(self) -> tuple[str, ...]:
        """What it emits."""
        return ()

    def check_links(self, devices: Mapping[str, "Parameters"]) -> None:
        """Raise InputError if a key names another device wrongly."""

    def out_of_service(self, timeline: Timeline) -> Flags:
        is_out = np.zeros(timeline.count, dtype=bool)
        for outage in self.outages:
            is_out[outage.steps.start : outage.steps.stop] = True
        return is_out

    def as_known(self, has_foresight: bool) -> Self:
        """The device with only those outages that a controller may know of in advance."""
        if not self.outages:
            return self
        return self.model_copy(update={"outages": tuple(outage.as_known(has_foresight) for outage in self.outages)})

    def supply_prices(self, known: Mapping[str, Floats]) -> dict[str, Floats]:
        """What one more kWh from this device costs at each step, given the carrier prices found so far."""
        return {}

    def highest_price(self, timeline: Timeline) -> float:
        """The largest size of any of its prices per kWh. The default penalties follow from it."""
        return 0.0
