"""The `emissions` section: a price or a cap for each pollutant."""

from collections.abc import Mapping
from typing import Any

from hubloop.scenarios._device import Parameters
from hubloop.scenarios._errors import did_you_mean
from hubloop.scenarios._faults import Faults
from hubloop.scenarios._schema import NonNegative, Positive, Settings
from hubloop.scenarios._sections import Penalties


class EmissionRule(Settings):
    """Prices are per kg; the cap is on the whole run."""

    price: NonNegative = 0
    cap_kg: NonNegative | None = None
    excess_price: Positive | None = None

    def price_above_cap(self, penalties: Penalties) -> float:
        return penalties.shortfall if self.excess_price is None else self.excess_price


def emitted_key(pollutant: str) -> str:
    """The state, and the column, that holds what a device has emitted since the run's start."""
    return f"emitted_{pollutant}_kg"


def read_emission_rules(section: Any, devices: Mapping[str, Parameters], faults: Faults) -> dict[str, EmissionRule]:
    """A rule for every pollutant that a device emits."""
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
