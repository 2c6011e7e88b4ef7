"""A device's `investment` says what buying it costs a year. No run's bill holds it; studies rank sizes by it."""

from collections.abc import Mapping
from typing import Any

from pydantic import Field

from hubloop.core.device import Device
from hubloop.core.errors import bad_input, did_you_mean
from hubloop.core.fields import NonNegative, Positive, Settings, Share
from hubloop.scenarios.faults import Faults
from hubloop.scenarios.series.options import is_finite
from hubloop.scenarios.shared_keys import INVESTMENT_KEY, shared_values


class Investment(Settings):
    """What the device costs to buy, and how long it lasts. Studies add its annuity to a year's cost of running."""

    fixed: NonNegative = 0
    """The part of the price that does not depend on the size."""
    per: dict[str, NonNegative] = Field(default_factory=dict)
    """The price of each unit of some of the device's own keys, such as {max_kwh: 300, charge_kw: 100}."""
    lifetime_years: Positive
    """The years over which the price is paid off."""
    interest: Share = 0
    """The yearly rate of interest, such as 0.05 for 5 %."""

    def annuity(self, device: Device) -> float:
        """Return the equal yearly payment that pays off the price with its interest.

        It is price * i / (1 - (1 + i)^-n), for the interest i and n years, or price / n without interest.
        """
        sizes = {key: value for key, value in device if is_finite(value)}
        for key in self.per.keys() - sizes.keys():
            raise bad_input(
                "is not a key of this device that holds a number", did_you_mean(key, sizes), key=f"per.{key}"
            )
        price = self.fixed + sum(unit_price * float(sizes[key]) for key, unit_price in self.per.items())
        paid_off = 1 - float((1 + self.interest) ** -self.lifetime_years)
        return price * (self.interest / paid_off if paid_off else 1 / self.lifetime_years)


def read_annuities(entries: Mapping[str, Any], devices: Mapping[str, Device], faults: Faults) -> dict[str, float]:
    """Return the annuity of each device that states an investment."""
    annuities = {}
    for name, keys in shared_values(INVESTMENT_KEY, entries, devices).items():
        path = ("devices", name, INVESTMENT_KEY)
        if not isinstance(keys, Mapping):
            faults.add(path, "should be a section of keys", "Write {per: {max_kwh: 300}, lifetime_years: 15}.")
        elif investment := faults.validate(Investment, keys, path):
            with faults.at(*path):
                annuities[name] = investment.annuity(devices[name])
    return annuities
