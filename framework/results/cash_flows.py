"""This module lays a project's payments over its years, and measures them: NPV, IRR and payback.

The investment falls in year 0, and savings and upkeep at each year's end. A device is bought again at the moment when
its life ends, also within a year. At the project's end the unused share of its life comes back.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from hubloop.core.timeline import YEAR_DAYS, Floats
from hubloop.scenarios.investment import Economics, Purchase

PARTS = ("investment", "saving", "upkeep", "renewal", "residual")
# A life that the solver's rounding leaves this near to a year's end, ends with that year.
_ROUNDING_YEARS = 1e-6
# The rates between which the IRR is sought: from −99 % to a thousandfold return a year, in steps of about 1 %.
_RATES = np.geomspace(0.01, 1000, 1200) - 1


class Payment(NamedTuple):
    """A payment is money that comes in, or if negative goes out, so many years after the investment."""

    part: str
    years: float
    amount: float


def equipment_payments(
    purchases: Mapping[str, Purchase], life_years: Mapping[str, float], economics: Economics
) -> Iterator[Payment]:
    """Yield what it costs to buy, keep and replace the devices, and what is left of them at the end."""
    for name, purchase in purchases.items():
        # Nothing is bought more often than daily, which bounds the number of payments.
        life = max(life_years[name], 1 / YEAR_DAYS)
        times_bought = max(math.ceil((economics.years - _ROUNDING_YEARS) / life), 1)
        unused_share = max(times_bought - economics.years / life, 0.0)
        yield Payment("investment", 0, -purchase.price)
        yield from (Payment("upkeep", year + 1, -purchase.upkeep * purchase.price) for year in range(economics.years))
        yield from (Payment("renewal", number * life, -purchase.price) for number in range(1, times_bought))
        yield Payment("residual", economics.years, unused_share * purchase.price)


def saving_payments(annual_saving: float, economics: Economics) -> list[Payment]:
    """Return each year's saving, which grows by `price_rise` from year 2 on."""
    growth = 1 + economics.price_rise
    return [Payment("saving", year + 1, annual_saving * growth**year) for year in range(economics.years)]


def present_value(payments: Iterable[Payment], rate: float) -> float:
    """Return Σ amount / (1 + rate)^years."""
    return math.fsum(payment.amount * (1 + rate) ** -payment.years for payment in payments)


def internal_rate(payments: Iterable[Payment]) -> float | None:
    """Return the rate at which the present value is zero, or None if there is none.

    Replacements can give several such rates, and then it is the one nearest to zero.
    """
    # SciPy's optimisers take longer to import than a short run takes.
    from scipy.optimize import brentq

    years, amounts = np.array([(payment.years, payment.amount) for payment in payments]).T

    def value_at(rate: float) -> float:
        return float(amounts @ (1 + rate) ** -years)

    is_positive = np.array([value_at(rate) > 0 for rate in _RATES])
    roots = [float(brentq(value_at, *_RATES[at : at + 2])) for at in np.flatnonzero(np.diff(is_positive))]
    return min(roots, key=abs, default=None)


def by_part_and_year(payments: Iterable[Payment], years: int) -> dict[str, Floats]:
    """Return each part's sum in each year, from year 0."""
    flows = {part: np.zeros(years + 1) for part in PARTS}
    for payment in payments:
        flows[payment.part][math.ceil(payment.years - _ROUNDING_YEARS)] += payment.amount
    return flows


def payback_years(cash_flows: Floats) -> float | None:
    """Return when the undiscounted sum first reaches zero, interpolated within that year, or None if it never does."""
    totals = cash_flows.cumsum()
    if totals[0] >= 0:
        return 0.0 if totals[-1] >= 0 else None
    # A saving that just repays the price must not miss it by rounding.
    is_repaid = totals >= 1e-9 * totals[0]
    year = int(is_repaid.argmax())
    return float(year - totals[year] / cash_flows[year]) if is_repaid.any() else None
