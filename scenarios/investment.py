"""A device's `investment` says what it costs to buy, and `economics` how that is judged. No run's bill holds either."""

from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from hubloop.core.device import Device
from hubloop.core.errors import bad_input, did_you_mean
from hubloop.core.fields import Context, NonNegative, Number, Positive, Settings, Share
from hubloop.scenarios.faults import Faults
from hubloop.scenarios.series.options import is_finite
from hubloop.scenarios.shared_keys import INVESTMENT_KEY, shared_values


class Economics(Settings):
    """How the devices' investments are judged. With this section a run stands for a year."""

    years: Annotated[int, Field(ge=1, le=100, strict=True)]
    """The project's life, in whole years."""
    interest: Annotated[Number, Field(ge=0, lt=1)]
    """The yearly discount rate, such as 0.05 for 5 %."""
    price_rise: Annotated[Number, Field(gt=-1, lt=1)] = 0
    """The yearly growth of the saving from year 2 on, such as 0.02 for 2 %."""
    baseline: dict[str, Any] | None = None
    """Paths and values, as for `--set`, that make the site of doing nothing. Default: the site without the devices that
    have an `investment`."""


class Purchase(NamedTuple):
    """A purchase is an investment at the size that its device has."""

    price: float
    # The values of the device's keys that have a price.
    sizes: dict[str, float]
    # A share of the price, each year.
    upkeep: float
    lifetime_years: float
    interest: float
    # The fixed price of a device that is not bought, since its size is 0.
    spared_price: float

    def annuity(self, life_years: float) -> float:
        """Return the equal yearly payment that pays off the price with its interest, and the upkeep.

        It is price * (i / (1 - (1 + i)^-n) + upkeep) for the interest i and n years, with 1 / n where i is 0.
        """
        paid_off = 1 - float((1 + self.interest) ** -life_years)
        return self.price * ((self.interest / paid_off if paid_off else 1 / life_years) + self.upkeep)


class Investment(Settings):
    """What the device costs to buy, and how long it lasts. `economics` and studies weigh it against what it saves."""

    fixed: NonNegative = 0
    """The part of the price that does not depend on the size. It is not paid where all sizes under `per` are 0."""
    per: dict[str, NonNegative] = Field(default_factory=dict)
    """The price of each unit of some of the device's own keys, such as {max_kwh: 300, charge_kw: 100}."""
    lifetime_years: Positive
    """The years after which it is bought again."""
    interest: Share = 0
    """The yearly rate of interest in a study's annuity, such as 0.05 for 5 %. `economics.interest` replaces it."""
    upkeep: Share = 0
    """The share of the price that is paid each year, such as 0.02 for 2 %."""

    def purchase(self, device: Device) -> Purchase:
        """Return what this device costs: fixed + Σ unit price × size."""
        sizes = {key: value for key, value in device if is_finite(value)}
        for key in self.per.keys() - sizes.keys():
            raise bad_input(
                "is not a key of this device that holds a number", did_you_mean(key, sizes), key=f"per.{key}"
            )
        sizes = {key: float(sizes[key]) for key in self.per}
        price = self.fixed + sum(unit_price * sizes[key] for key, unit_price in self.per.items())
        spared_price = self.fixed if sizes and not any(sizes.values()) else 0.0
        return Purchase(price - spared_price, sizes, self.upkeep, self.lifetime_years, self.interest, spared_price)


def read_purchases(entries: Mapping[str, Any], devices: Mapping[str, Device], faults: Faults) -> dict[str, Purchase]:
    """Return the purchase of each device that states an investment."""
    purchases = {}
    for name, keys in shared_values(INVESTMENT_KEY, entries, devices).items():
        path = ("devices", name, INVESTMENT_KEY)
        if not isinstance(keys, Mapping):
            faults.add(path, "should be a section of keys", "Write {per: {max_kwh: 300}, lifetime_years: 15}.")
        elif investment := faults.validate(Investment, keys, path):
            with faults.at(*path):
                purchases[name] = investment.purchase(devices[name])
    return purchases


def read_economics(
    section: object, purchases: Mapping[str, Purchase], context: Context, faults: Faults
) -> Economics | None:
    """Return the `economics` section if there is one, and warn of each investment's rate that it replaces."""
    keys = faults.section(("economics",), section)
    economics = faults.validate(Economics, keys, ("economics",)) if isinstance(section, Mapping) else None
    for name, purchase in purchases.items():
        if economics and purchase.interest not in (0, economics.interest):
            context.warnings.append(f"{name}: investment.interest has no effect beside economics.interest.")
    return economics
