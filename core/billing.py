"""The calendar of a utility's bill: its billing periods and metering intervals, and the lines that it lists."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple, Self
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from hubloop.core.timeline import DAY_S, HOUR_S, Flags, Floats, Integers, Timeline

Months = NDArray[np.datetime64]
# How many billing periods a ratchet looks back: with the present one, a year.
RATCHET_PERIODS = 11


class BillPart(NamedTuple):
    """One line of a period's bill. `kind` is the kind of cost that it adds to in a run's summary."""

    kind: str
    name: str
    quantity: float
    unit: str
    cost: float


@dataclass(frozen=True)
class BillingPeriods:
    """Months that open at local midnight on the billing day, or on the last day of a month that is too short for it.

    A step belongs to the period in which it begins. All arrays have a value for each step.
    """

    timeline: Timeline
    billing_day: int
    # The month in which the step's period opened, which may lie before the run.
    month: Months
    # Whether the step is the first of a period that opened during the run.
    starts: Flags

    @classmethod
    def of(cls, timeline: Timeline, billing_day: int) -> Self:
        """Lay the billing periods over the steps of a run."""
        first_day = timeline.local_clock_s(timeline.edges_s[:1]) // DAY_S
        days = (first_day + timeline.day).astype("datetime64[D]")
        month = days.astype("datetime64[M]")
        month = np.where(days < _opening_day(month, billing_day), month - 1, month)
        return cls(timeline, billing_day, month, np.append(False, month[1:] != month[:-1]))

    @property
    def number(self) -> Integers:
        """Return the number of each step's period, counted from 0."""
        return self.starts.cumsum()

    @property
    def count(self) -> int:
        """Return how many periods the run touches."""
        return int(self.starts.sum()) + 1

    @property
    def ends(self) -> Flags:
        """Return whether each step is the last of its period, or of the run."""
        return np.append(self.starts[1:], True)

    @property
    def days(self) -> Floats:
        """Return how many days each step's period has, also where the run covers only a part of it."""
        length = _opening_day(self.month + 1, self.billing_day) - _opening_day(self.month, self.billing_day)
        return length.astype(float)

    @property
    def hours(self) -> Floats:
        """Return how long each step's whole period lasts, with its clock change if it has one.

        The instant of a local midnight is found in two rounds, as the zone's offset depends on that instant.
        """
        edges = _opening_day(np.append(np.unique(self.month), self.month[-1] + 1), self.billing_day)
        clock_s = edges.astype("datetime64[s]").astype(np.int64)
        guess_s = 2 * clock_s - self.timeline.local_clock_s(clock_s)
        instants_s = guess_s + clock_s - self.timeline.local_clock_s(guess_s)
        return np.asarray(np.diff(instants_s)[self.number] / HOUR_S)

    @property
    def billed_share(self) -> Floats:
        """Return the share of its period's demand prices and kWh thresholds that applies in each step.

        It is 1, except in a run that stands for a year, where it is the share of the period that the run covers.
        """
        if not self.timeline.stands_for_year:
            return np.ones(self.timeline.count)
        return np.asarray(np.bincount(self.number)[self.number] * self.timeline.step_h / self.hours).round(12)

    def spans(self, steps: int) -> Iterator[slice]:
        """Return the steps of each period, in a run that got as far as `steps`."""
        firsts = [0, *np.flatnonzero(self.starts[:steps]).tolist()]
        return map(slice, firsts, [*firsts[1:], steps])

    def bill(self, steps: slice, parts: list[BillPart]) -> dict[str, Any]:
        """Return a period's bill as a summary holds it. Its start and end are those of its steps in the run."""
        edges_s, zone = self.timeline.edges_s[[steps.start, steps.stop]].tolist(), ZoneInfo(self.timeline.timezone)
        start, end = (datetime.fromtimestamp(edge_s, zone).isoformat() for edge_s in edges_s)
        # Adding zero turns -0.0 into 0.0.
        lines = [part._asdict() | {"cost": part.cost + 0.0} for part in parts]
        return {"start": start, "end": end, "total": sum(part.cost for part in parts), "parts": lines}

    def at_opening(self, values: float | Floats) -> Floats:
        """Return, for each step, the value in the first step of its period."""
        firsts = np.append(0, np.flatnonzero(self.starts))
        return np.asarray(np.broadcast_to(values, self.starts.shape)[firsts][self.number], dtype=float)


def _opening_day(month: Months, billing_day: int) -> Months:
    """Return the day on which a billing period opens in each of these months."""
    last_day = (month + 1).astype("datetime64[D]") - 1
    return np.asarray(np.minimum(month.astype("datetime64[D]") + (billing_day - 1), last_day))


@dataclass(frozen=True)
class DemandIntervals:
    """How each step lies in a meter's intervals, which follow the local clock from midnight.

    A step's power adds `first_share` of itself to the mean of the interval in which the step begins. If an interval
    ends inside the step, it also adds `last_share` to the one in which the step ends, and may fill others between them.
    """

    # Whether the step begins in an interval that has begun already.
    continues: Flags
    first_share: Floats
    is_cut: Flags
    last_share: Floats
    fills_one: Flags

    @classmethod
    def of(cls, timeline: Timeline, interval_s: int) -> Self | None:
        """Lay a meter's intervals over the steps of a run.

        Return None where every step holds whole intervals, so that each of their means is the step's power.
        """
        grain_s = timeline.clock_grain_s(interval_s)
        instants_s = np.arange(timeline.start_s - 2 * DAY_S, timeline.end_s + 2 * DAY_S, grain_s)
        number, past_s = np.divmod(timeline.local_clock_s(instants_s), interval_s)
        # When the clocks go back, the repeated hour has its own intervals, but only lengthens a longer one.
        is_repeated = (past_s[1:] == 0) & (math.gcd(interval_s, HOUR_S) == interval_s)
        edges_s = instants_s[1:][(np.diff(number) != 0) | is_repeated]
        begin_s, end_s, lengths_s = timeline.edges_s[:-1], timeline.edges_s[1:], np.diff(edges_s)
        if np.isin(timeline.edges_s, edges_s).all():
            return None
        first, last = np.searchsorted(edges_s, begin_s, "right") - 1, np.searchsorted(edges_s, end_s) - 1
        return cls(
            continues=edges_s[first] < begin_s,
            first_share=(np.minimum(edges_s[first + 1], end_s) - begin_s) / lengths_s[first],
            is_cut=last > first,
            last_share=np.where(last > first, (end_s - edges_s[last]) / lengths_s[last], 0.0),
            fills_one=last > first + 1,
        )
