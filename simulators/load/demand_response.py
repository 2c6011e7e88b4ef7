"""These sections under a `load` state the ways in which it responds."""

from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from hubloop.core.carriers import Carrier
from hubloop.core.errors import bad_input, did_you_mean
from hubloop.core.fields import ClockTime, NonNegative, Number, Positive, Settings, Share
from hubloop.core.timeline import DAY_S, Floats, Timeline
from hubloop.scenarios.series.forms import NonNegativeSeries, Series

FINAL: Literal["final"] = "final"


def _at_most_one(values: Floats) -> Floats:
    if values.max() > 1:
        raise bad_input(f"reaches {values.max():g}", "Write a share from 0 to 1: 0.1, not 10.")
    return values


ShareSeries = Annotated[NonNegativeSeries, AfterValidator(_at_most_one)]


class Shift(Settings):
    """Each step may move by a share of its demand, and each local day keeps its energy."""

    share: ShareSeries | None = None
    """The most that a step may move up or down, as a share of its demand."""
    up_share: ShareSeries | None = None
    """The most that may be moved into a step, in place of `share`."""
    down_share: ShareSeries | None = None
    """The most that may be moved out of a step, in place of `share`."""
    up_price: NonNegative = 0
    """The payment per kWh moved into a step."""
    down_price: NonNegative = 0
    """The payment per kWh moved out of a step."""

    @model_validator(mode="after")
    def _has_both_bounds(self) -> Self:
        if self.share is None and (self.up_share is None or self.down_share is None):
            raise bad_input("is missing", "Give it, or both up_share and down_share.", key="share")
        return self

    @property
    def most_up(self) -> Floats:
        return np.asarray(self.share) if self.up_share is None else self.up_share

    @property
    def most_down(self) -> Floats:
        return np.asarray(self.share) if self.down_share is None else self.down_share


class Curtail(Settings):
    """Up to `share` of each step's demand may be dropped, for a payment per kWh."""

    share: Share
    """The most that may be dropped, as a share of the step's demand."""
    price: NonNegative = 0
    """The payment per kWh dropped."""
    min_share: ShareSeries | None = None
    """The least that must be dropped, as a share of the step's demand: a reduction that has been promised."""

    @model_validator(mode="after")
    def _least_is_within_most(self) -> Self:
        if self.min_share is not None and self.min_share.max() > self.share:
            raise bad_input(f"is above share ({self.share:g})", "Lower it, or raise share.", key="min_share")
        return self


class Replace(Settings):
    """Up to `share` of the demand may be met by `factor` times as much of another carrier."""

    carrier: Carrier
    """The carrier that stands in."""
    share: ShareSeries
    """The most that may be replaced, as a share of the step's demand."""
    factor: Positive
    """The kWh of the other carrier that each replaced kWh draws."""
    price: NonNegative = 0
    """The payment per kWh replaced."""


class Tariff(Settings):
    """What the load's user pays now, and paid before. It moves demand and satisfaction, and is on no bill."""

    reference_price: Series
    """The price per kWh at which the demand is `demand_kw`."""
    price: Series | None = Field(default=None, json_schema_extra={"anyOf": [{}, {"const": FINAL}]})
    """The price per kWh now, or `final` for the site's own final energy price. Default: `reference_price`."""
    is_final: bool = Field(default=False, exclude=True, json_schema_extra={"readOnly": True})
    """Follows from `price: final`."""

    @model_validator(mode="before")
    @classmethod
    def _read_final(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and isinstance(keys.get("price"), str) and keys["price"] == FINAL:
            return {**keys, "price": None, "is_final": True}
        return keys

    @field_validator("reference_price")
    @classmethod
    def _is_positive(cls, price: Floats) -> Floats:
        if price.min() <= 0:
            raise bad_input(f"reaches {price.min():g}", "Price changes are relative to it, so keep it above 0.")
        return price

    @cached_property
    def mean_reference_price(self) -> float:
        """Return the price that turns money into kWh, so that a missed floor on the bill can count as shortfall."""
        return float(self.reference_price.mean())

    @property
    def paid(self) -> Floats:
        return self.reference_price if self.price is None else self.price


class Elasticity(Settings):
    """`matrix[p][q]` is the relative change of demand in period p for a relative change of price in period q."""

    share: Share = 1
    """The share of the demand that responds."""
    periods: Annotated[dict[ClockTime, str], Field(min_length=1)]
    """From a clock time to the name of the period that begins then."""
    matrix: dict[str, dict[str, Number]]
    """From period to period to elasticity. Entries that are left out are 0."""
    cross: Literal["per_period", "per_hour"] = "per_period"
    """Whether a cross-elasticity counts once for the other period, or once for each of its hours."""

    @field_validator("matrix")
    @classmethod
    def _names_the_periods(cls, matrix: dict[str, dict[str, float]], info: ValidationInfo) -> Any:
        names = set(info.data.get("periods", {}).values())
        for period, row in matrix.items():
            for name in (period, *row):
                if names and name not in names:
                    remedy = did_you_mean(name, sorted(names))
                    raise bad_input(f"{name!r} is not one of the periods", remedy, key=period)
            if row.get(period, 0) > 0:
                remedy = "Demand falls as its own price rises: make it negative."
                raise bad_input("is positive", remedy, key=f"{period}.{period}")
        return matrix

    def relative_change(self, tariff: Tariff, timeline: Timeline) -> Floats:
        """Return the relative change of the whole demand in each step.

        A step answers its own price, and the same day's mean price in the other periods::

            change[t] = share · Σ_q matrix[p(t)][q] · (price_q − reference_q) / reference_q
        """
        price_change = tariff.paid / tariff.reference_price - 1
        shares = {
            name: timeline.daily_mean({at_s % DAY_S: float(period == name) for at_s, period in self.periods.items()})
            for name in set(self.periods.values())
        }
        cross_change = {}
        for name, share in shares.items():
            total, steps = np.bincount(timeline.day, price_change * share), np.bincount(timeline.day, share)
            by_day = total * timeline.step_h if self.cross == "per_hour" else total / np.where(steps, steps, 1)
            cross_change[name] = by_day[timeline.day]
        change = np.zeros(timeline.count)
        for period, row in self.matrix.items():
            for other, elasticity in row.items():
                change += shares[period] * elasticity * (price_change if other == period else cross_change[other])
        # The responsive part can vanish, but not turn negative.
        return self.share * np.maximum(change, -1.0)


class Satisfaction(Settings):
    """Floors for the two indices, held over each local day."""

    use: Share | None = None
    """The floor on 1 − Σ |draw − demand| / Σ demand."""
    bill: NonNegative | None = None
    """The floor on 2 − the bill / the reference bill. At 1 the user pays no more than before."""
