"""Carriers and devices have checked names, and power, state and set-points pass between layers in these types."""

import re
from collections.abc import Mapping
from typing import Annotated

from pydantic import AfterValidator

from hubloop.core.errors import bad_input

ELECTRICITY = "electricity"
# Owns the costs that belong to no device. No device can have this name, as it holds a dot.
SITE = "site."
# Power below this is solver noise.
TOLERANCE_KW = 1e-6
# The state that is 1 while the step about to begin lies in an outage.
OUT_OF_SERVICE = "out_of_service"
# Which of its `outages` that is, from 1. Only a device whose unannounced outages differ in `assumed_duration` has it.
OUTAGE_NUMBER = "outage_number"

State = dict[str, float]
Setpoint = Mapping[str, float]
Power = Mapping[str, float]


def check_name(name: str) -> str:
    """Return a name if it can be part of a column's name and of a `--set` path, whose parts a dot separates."""
    if not name or len(name) > 100 or name != name.strip() or re.search(r"[.\x00-\x1f\x7f]", name):
        raise bad_input(
            f"{name[:100]!r} cannot be a name",
            "Use 1 to 100 characters, with no dot, line break or outer space.",
        )
    return name


Carrier = Annotated[str, AfterValidator(check_name)]
Pollutant = Carrier
