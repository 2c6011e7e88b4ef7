"""Reads a rate saved from the OpenEI Utility Rate Database (URDB) as the keys of a connection.

A rate lists its prices by *period*, each with one or more tiers. Schedules of 12 months by 24 hours, one for weekdays
and one for weekends, say which period holds. Every field is either read, known to be descriptive, or named in a
warning, so that nothing that could change the bill is dropped in silence.
"""

import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from hubloop.core.billing import RATCHET_PERIODS, BillingPeriods
from hubloop.core.errors import InputError, amending, bad_input, did_you_mean, show
from hubloop.core.fields import Context, Settings
from hubloop.core.limits import LARGEST_NUMBER, MOST_SCENARIO_BYTES
from hubloop.core.text_file import decode, parse_json, read_bytes
from hubloop.core.timeline import DAY_S, HOUR_S, Floats, Integers
from hubloop.core.wording import first_few
from hubloop.scenarios.series.coverage import warn
from hubloop.scenarios.series.options import Name

# The database's bulk download spells some fields differently from its API. Letter case is ignored.
_API_NAMES = {
    "ratename": "name", "energyratestrux": "energyratestructure", "demandratestrux": "demandratestructure",
    "flatdemandstrux": "flatdemandstructure", "coincidentratestrux": "coincidentratestructure",
    "energyweekdaysched": "energyweekdayschedule", "energyweekendsched": "energyweekendschedule",
    "demandweekdaysched": "demandweekdayschedule", "demandweekendsched": "demandweekendschedule",
    "flatdemandunits": "flatdemandunit", "demandrateunits": "demandrateunit",
    "demandreactpwrcharge": "demandreactivepowercharge",
    "energykeyvals": "energyattrs", "demandkeyvals": "demandattrs", "fixedkeyvals": "fixedattrs",
}  # fmt: skip
# Who may have the rate, where it comes from, and what only qualifies another field or a second meter.
_DESCRIPTIVE = frozenset({
    "_id", "label", "uri", "name", "utility", "utilityname", "utility_info", "eiaid", "country", "sector",
    "servicetype", "description", "source", "sourceparent", "sourcereference", "approved", "is_default", "isdefault",
    "startdate", "effectivedate", "enddate", "latest_update", "revisions", "supersedes", "supercedes",
    "basicinformationcomments", "energycomments", "demandcomments", "energytoulabels", "demandtoulabels",
    "peakkwcapacitymin", "peakkwcapacitymax", "peakkwcapacityhistory", "peakkwhusagemin", "peakkwhusagemax",
    "peakkwhusagehistory", "demandmin", "demandmax", "demandhist", "demandunits", "energymin", "energymax",
    "energyhist", "servicemax", "voltageminimum", "voltagemaximum", "voltagemin", "voltagemax", "voltagecategory",
    "phasewiring", "minchargeunits", "fixedchargeeaaddl", "coincidentrateunit", "coincidentrateunits",
    "coincidentrateschedule", "coincidentsched",
})  # fmt: skip
_READ = frozenset({
    "energyratestructure", "energyweekdayschedule", "energyweekendschedule", "fueladjustmentsmonthly",
    "demandratestructure", "demandweekdayschedule", "demandweekendschedule", "demandrateunit", "demandwindow",
    "flatdemandstructure", "flatdemandmonths", "flatdemandunit",
    "lookbackpercent", "lookbackrange", "lookbackmonths", "demandratchetpercentage",
    "fixedchargefirstmeter", "fixedchargeunits", "fixedmonthlycharge", "dgrules", "usenetmetering",
})  # fmt: skip
_NOT_MODELLED = {
    "mincharge": "a minimum charge",
    "minmonthlycharge": "a minimum charge",
    "annualmincharge": "a minimum charge",
    "demandreactivepowercharge": "a charge on reactive power",
    "coincidentratestructure": "a charge on the import at the utility's own peak",
    "energyattrs": "further energy terms in free text",
    "demandattrs": "further demand terms in free text",
    "fixedattrs": "further fixed terms in free text",
}
_PRICE_FIELDS = ("energyratestructure", "demandratestructure", "flatdemandstructure", "fixedchargefirstmeter")
_TIER_KEYS = ("rate", "adj", "max", "unit", "sell")
_MONTHS, _HOURS, _SATURDAY = 12, 24, 5
# 1 January 1970 was a Thursday.
_FIRST_WEEKDAY = 3
_AS_SAVED = "Save the rate from the database again."


class UrdbFile(Settings):
    """A rate saved from the OpenEI Utility Rate Database."""

    file: Name
    """The JSON file, relative to the scenario: the API's answer, one rate by itself, or a REopt input."""
    label: Name | None = None
    """The rate's label or name, where the file holds several."""


class _Tier(NamedTuple):
    """One tier of one period, as the database lists it."""

    price: float
    sell_price: float
    # Where the next tier begins.
    end: float
    unit: str


class _PriceStep(NamedTuple):
    """The change in price where one tier gives way to the next."""

    above: float
    surcharge: float
    unit: str


def connection_keys(source: UrdbFile, billing_day: int, exports: bool, context: Context) -> dict[str, Any]:
    """Return the rate as keys of a connection, with a value a step.

    What it leaves out goes into the context's warnings. `exports` says whether the connection may export at all.
    """
    path = context.folder / os.path.expanduser(source.file)
    with amending(file=source.file, key="urdb"):
        fields = _chosen_rate(_parsed(read_bytes(path, MOST_SCENARIO_BYTES, "Save only the rate you need.")), source)
        rate = _Rate(fields, BillingPeriods.of(context.timeline, billing_day))
        keys = rate.keys(exports)
    context.files.append(path)
    for field, what in rate.left_out:
        warn(context, source.file, f"{field} is not modelled, so the real bill may differ: {what}.")
    return keys


def _parsed(data: bytes) -> Any:
    """Return the JSON document in a file's bytes."""
    try:
        return parse_json(decode(data)[0])
    except json.JSONDecodeError as error:
        raise bad_input(f"is not JSON: {error.msg}", "Save the rate with format=json.", line=error.lineno) from None
    except (RecursionError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise bad_input("is not JSON that can be read", _AS_SAVED) from None


def _rates_in(node: Any, depth: int = 0) -> Iterator[dict[str, Any]]:
    """Yield every rate in a document, with its fields named as in the API.

    Rates may stand anywhere: under `items` in the API's answer, or under `urdb_response` in REopt's input.
    """
    if isinstance(node, dict):
        fields = {_API_NAMES.get(key.lower(), key.lower()): value for key, value in node.items()}
        if any(field in fields for field in (*_PRICE_FIELDS, "fixedmonthlycharge")):
            yield fields
            return
        node = list(node.values())
    if isinstance(node, list) and depth < 5:
        for item in node:
            yield from _rates_in(item, depth + 1)


def _chosen_rate(document: Any, source: UrdbFile) -> dict[str, Any]:
    """Return the document's only rate, or the one with the label that was asked for."""
    rates = list(_rates_in(document))
    if not rates:
        raise bad_input("holds no rate with prices", "Ask the database for one rate with detail=full, and save that.")
    labels = [str(rate.get("label") or rate.get("name")) for rate in rates]
    if source.label is not None:
        rates = [rate for rate in rates if source.label in (rate.get("label"), rate.get("name"))]
        if not rates:
            raise bad_input(f"has no rate {source.label!r}", did_you_mean(source.label, labels))
    if len(rates) > 1:
        remedy = f"Write urdb: {{file: …, label: …}} with one of: {first_few(labels)}."
        raise bad_input(f"holds {len(rates)} rates{' of that name' * (source.label is not None)}", remedy)
    return rates[0]


def _number(value: object, field: str) -> float:
    """Return a field's value as a number. An absent number is 0, and older records hold numbers as text."""
    with suppress(ValueError, OverflowError):
        if value is None or (isinstance(value, str | int | float) and np.isfinite(float(value or 0))):
            return float(value or 0)
    raise bad_input(f"{field} holds {show(value)}, which is not a number", _AS_SAVED)


def _is_set(value: object) -> bool:
    """Return whether a field holds anything other than zeros, blanks and `false`."""
    if isinstance(value, Mapping | list):
        return any(map(_is_set, value.values() if isinstance(value, Mapping) else value))
    return bool(value) and str(value).strip().lower() not in ("0", "0.0", "false")


def _price_steps(tiers: Sequence[_Tier]) -> tuple[_PriceStep, ...]:
    """Return the changes in price from each tier to the next, without those that are 0."""
    steps = []
    for lower, upper in pairwise(tiers):
        # Rounded, so that periods whose tiers differ by equal amounts compare as equal.
        if surcharge := round(upper.price - lower.price, 12):
            steps.append(_PriceStep(lower.end, surcharge, lower.unit))
    return tuple(steps)


class _Rate:
    """One rate, laid over the steps of a run."""

    def __init__(self, fields: Mapping[str, Any], periods: BillingPeriods) -> None:
        self._fields, self._periods, self._timeline = fields, periods, periods.timeline
        clock_s = self._timeline.clock_slices_s(HOUR_S)
        self._slice_month = clock_s.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64) % _MONTHS
        self._slice_hour = clock_s % DAY_S // HOUR_S
        self._is_weekend = (clock_s // DAY_S + _FIRST_WEEKDAY) % 7 >= _SATURDAY
        # What is billed by the period follows the month that has most of the period's steps in the run.
        self._step_month = self._slice_month.reshape(self._timeline.count, -1)[:, 0]
        steps_by_month = np.zeros((periods.count, _MONTHS))
        np.add.at(steps_by_month, (periods.number, self._step_month), 1)
        self._billed_month = steps_by_month.argmax(axis=1)[periods.number]
        # Each field that could change the bill, and what it is.
        self.left_out = [
            (field, _NOT_MODELLED.get(field, "a field that hubloop does not know"))
            for field, value in fields.items()
            if field not in _DESCRIPTIVE | _READ and _is_set(value)
        ]

    def keys(self, exports: bool) -> dict[str, Any]:
        """Return the connection's keys for energy, the standing charge and demand charges."""
        keys = self._energy_keys(exports) | {"standing_charge": self._standing_charge()}
        charges = [*self._flat_demand(), *self._timed_demand()]
        if (ratchet := self._ratchet()) and not any(charge["name"] == "demand" for charge in charges):
            self.left_out.append((ratchet[0], "a ratchet, in a rate that has no flat demand charge"))
        if charges and (window_min := self._number("demandwindow")):
            if window_min < 0 or window_min % 1 or DAY_S % (60 * window_min):
                self.left_out.append(("demandwindow", f"{window_min:g} minutes do not divide a day"))
            else:
                charges = [charge | {"interval": f"{window_min:g}min"} for charge in charges]
        return keys | ({"demand_charge": charges} if charges else {})

    def _energy_keys(self, exports: bool) -> dict[str, Any]:
        """Return `buy_price`, `sell_price` and `tiers`. Each step's prices are those of its period's first tier."""
        periods = self._structure("energyratestructure", "kwh")
        schedules = self._schedules("energy", len(periods)) if periods else np.zeros((2, _MONTHS, _HOURS), dtype=int)
        periods = periods or [[_Tier(0.0, 0.0, math.inf, "kwh")]]
        months = np.unique(self._step_month).tolist()
        by_month = {month: self._energy_steps(periods, schedules[:, month]) for month in months}
        in_force = self._in_force(schedules, self._season("energyratestructure", by_month))
        fuel = self._by_month("fueladjustmentsmonthly")[self._slice_month]
        buy_price = self._timeline.step_means(np.array([tiers[0].price for tiers in periods])[in_force] + fuel)
        sell_price = self._timeline.step_means(np.array([tiers[0].sell_price for tiers in periods])[in_force])
        tiers = self._tiers(by_month, "above_kwh")
        rules = str(self._fields.get("dgrules") or "Net Metering" * _is_set(self._fields.get("usenetmetering")))
        if not rules and "usenetmetering" not in self._fields and any(tiers[0].sell_price for tiers in periods):
            rules = "Net Metering"
            what = "the rate has `sell` but no rule for exports, so net metering is assumed, as in SAM"
            self.left_out += [("dgrules", f"{what}. For net billing, give sell_price")] * exports
        if rules.lower() == "buy all sell all":
            what = "buying all and selling all; one meter nets import and export in each step"
            self.left_out.append(("dgrules", what))
        elif exports:
            self.left_out += self._export_gaps(rules.lower(), periods, bool(tiers))
        is_netted = rules.lower() == "net metering"
        return {"buy_price": buy_price, "sell_price": buy_price if is_netted else sell_price, "tiers": tiers}

    def _energy_steps(self, periods: Sequence[Sequence[_Tier]], schedule: Integers) -> tuple[_PriceStep, ...]:
        """Return the price steps of one month, or none if its periods have different ones."""
        steps, *others = {_price_steps(periods[period]) for period in np.unique(schedule)}
        if others:
            what = "tiers that differ between the periods of one month, so all energy has its first tier's price"
        elif units := {step.unit for step in steps} - {"kwh", "kwh daily"}:
            what = f"tiers in {show(min(units))}, so all energy has its first tier's price"
        else:
            return steps
        self.left_out.append(("energyratestructure", what))
        return ()

    def _export_gaps(self, rules: str, periods: Sequence[Sequence[_Tier]], has_tiers: bool) -> list[tuple[str, str]]:
        """Return each field whose rule for exports is not modelled exactly, with what differs."""
        if rules == "net metering":
            what = "credit that is carried over; exports earn the retail price at once, less any excess_export_fee"
            return [("dgrules", what), *[("dgrules", "tiers on net energy; they count all imports")] * has_tiers]
        gaps = []
        if any(len({tier.sell_price for tier in tiers}) > 1 for tiers in periods):
            gaps.append(("energyratestructure", "`sell` by tier, so all exports earn the first tier's"))
        if not rules and not any(tiers[0].sell_price for tiers in periods):
            gaps.append(("dgrules", "the rate does not say what exports earn, so give sell_price"))
        is_per_step = rules == "net billing hourly" and self._timeline.step_s == HOUR_S
        if rules not in ("", "net billing instantaneous") and not is_per_step:
            gaps.append(("dgrules", f"{show(rules)}; import and export are netted within each step"))
        return gaps

    def _standing_charge(self) -> Floats | float:
        """Return the fixed charge per 24 hours. A monthly one is spread over the hours of its billing period."""
        per_month = self._number("fixedmonthlycharge")
        if charge := self._number("fixedchargefirstmeter"):
            unit = str(self._fields.get("fixedchargeunits") or "$/month").rpartition("/")[2].strip().lower()
            if unit == "day":
                return charge
            if unit not in ("month", "year"):
                self.left_out.append(("fixedchargefirstmeter", f"a fixed charge per {show(unit)}"))
                return 0.0
            per_month = charge / _MONTHS if unit == "year" else charge
        return per_month * _HOURS / self._periods.hours

    def _flat_demand(self) -> Iterator[dict[str, Any]]:
        """Yield the demand charge that holds at all hours, if there is one, as keys of a `DemandCharge`."""
        if not (periods := self._demand_structure("flatdemandstructure", "flatdemandunit")):
            return
        is_one = len(periods) == 1 and "flatdemandmonths" not in self._fields
        months = [0] * _MONTHS if is_one else self._positions("flatdemandmonths", (_MONTHS,), len(periods)).tolist()
        tiers = self._tiers({month: _price_steps(periods[months[month]]) for month in range(_MONTHS)}, "above_kw")
        self._season("flatdemandmonths", {month: periods[period] for month, period in enumerate(months)})
        price = np.array([periods[period][0].price for period in months])[self._billed_month]
        if price.any() or tiers:
            ratchet = self._ratchet()
            yield {"name": "demand", "price": price, "tiers": tiers, "ratchet": ratchet[1] if ratchet else 0.0}

    def _timed_demand(self) -> Iterator[dict[str, Any]]:
        """Yield a demand charge for each time-of-use period that the run meets."""
        if not (periods := self._demand_structure("demandratestructure", "demandrateunit")):
            return
        schedules = self._schedules("demand", len(periods))
        by_month = {month: set(schedules[:, month].flat) for month in range(_MONTHS)}
        in_force = self._in_force(schedules, self._season("demandratestructure", by_month))
        for period in np.unique(in_force).tolist():
            tiers = [{"above_kw": step.above, "surcharge": step.surcharge} for step in _price_steps(periods[period])]
            if (price := periods[period][0].price) or tiers:
                during = self._timeline.step_means((in_force == period).astype(float))
                yield {"name": f"demand in period {period + 1}", "price": price, "tiers": tiers, "during": during}

    def _demand_structure(self, field: str, unit_field: str) -> list[list[_Tier]]:
        """Return the tiers of each demand period, or none where the charge is free or cannot be modelled."""
        periods = self._structure(field, str(self._fields.get(unit_field) or "kW").lower())
        priced = [tier for tiers in periods for tier in tiers if tier.price]
        if any(tier.price < 0 for tier in priced):
            self.left_out.append((field, "a negative price on demand, so the whole charge is left out"))
            return []
        if units := {tier.unit for tier in priced} - {"kw", "kva"}:
            self.left_out.append((unit_field, f"demand in {show(min(units))}, so the whole charge is left out"))
            return []
        if any(tier.unit == "kva" for tier in priced):
            self.left_out.append((unit_field, "demand in kVA, which is billed as kW, at a power factor of 1"))
        general_unit = str(self._fields.get("demandunits") or "kW")
        if priced and not self._fields.get(unit_field) and general_unit.lower() != "kw":
            self.left_out.append(("demandunits", f"demand in {show(general_unit)}, which is billed as kW"))
        return periods if priced else []

    def _ratchet(self) -> tuple[str, float] | None:
        """Return the field that gives a ratchet, and its share, where it can be modelled."""
        field, shares = "lookbackpercent", {self._number("lookbackpercent")}
        if not any(shares):
            field, shares = "demandratchetpercentage", set(self._by_month("demandratchetpercentage").tolist())
        if not any(shares):
            return None
        months = self._fields.get("lookbackmonths")
        back = self._number("lookbackrange") or RATCHET_PERIODS
        periods_before = self._periods.count - 1
        if len(shares) > 1:
            self.left_out.append((field, "a ratchet that differs by month"))
        elif not 0 < max(shares) <= 1:
            self.left_out.append((field, f"a ratchet of {max(shares):g}, which is no share of 1"))
        elif isinstance(months, list) and _is_set(months) and not all(map(_is_set, months)):
            self.left_out.append(("lookbackmonths", "a ratchet on the peaks of some months only"))
        else:
            if min(back, periods_before) != min(RATCHET_PERIODS, periods_before):
                what = f"a ratchet over {back:g} months; {RATCHET_PERIODS} are counted"
                self.left_out.append(("lookbackrange", what))
            return field, max(shares)
        return None

    def _tiers(self, by_month: Mapping[int, Sequence[_PriceStep]], above_key: str) -> list[dict[str, Floats]]:
        """Return tiers as a connection takes them. Each month's first price step is one tier, its second another, and
        so on.
        """
        tiers: list[dict[str, Floats]] = []
        for month in np.unique(self._billed_month).tolist():
            in_month = self._billed_month == month
            for position, step in enumerate(by_month[month]):
                if position == len(tiers):
                    tiers.append({key: np.zeros(in_month.size) for key in (above_key, "surcharge")})
                days = self._periods.days[in_month] if step.unit == "kwh daily" else 1
                tiers[position][above_key][in_month] = step.above * days
                tiers[position]["surcharge"][in_month] = step.surcharge
        return tiers

    def _structure(self, field: str, unit: str) -> list[list[_Tier]]:
        """Return the tiers of each period in a field. `unit` holds for those that name none."""
        periods = self._fields.get(field) or []
        structure = []
        for entry in periods if isinstance(periods, list) else [None]:
            # The bulk download puts each period's tiers under a key.
            tiers = next(iter(entry.values())) if isinstance(entry, dict) and len(entry) == 1 else entry
            if not isinstance(tiers, list) or not all(isinstance(tier, dict) for tier in tiers):
                raise bad_input(f"{field} is not a list of periods, each with a list of tiers", _AS_SAVED)
            stated_unit = next((str(tier["unit"]).lower() for tier in tiers if tier.get("unit")), unit)
            structure.append(self._in_order([self._tier(tier, field, stated_unit) for tier in tiers or [{}]], field))
        return structure

    def _in_order(self, tiers: list[_Tier], field: str) -> list[_Tier]:
        """Return a period's tiers if their ends rise in one unit, and otherwise only the first."""
        ends = [tier.end for tier in tiers[:-1]]
        if len({tier.unit for tier in tiers[:-1]}) <= 1 and ends == sorted(ends) and math.inf not in ends:
            return tiers
        if len({tier.price for tier in tiers}) > 1:
            self.left_out.append((field, "tiers whose ends do not rise in one unit, so the first tier's price holds"))
        return tiers[:1]

    def _tier(self, entry: Mapping[str, Any], field: str, unit: str) -> _Tier:
        """Read one tier. Its price is the sum of `rate` and `adj`, and it has no end without `max`."""
        for key in entry:
            if key not in _TIER_KEYS and _is_set(entry[key]):
                self.left_out.append((field, f"a tier's {show(key)}, which hubloop does not know"))
        rate, adjustment, end, sell_price = (_number(entry.get(key), field) for key in ("rate", "adj", "max", "sell"))
        if end < 0:
            raise bad_input(f"{field} has a tier that ends at {end:g}", _AS_SAVED)
        is_open = entry.get("max") in (None, "") or end > LARGEST_NUMBER
        unit = str(entry.get("unit") or unit).lower()
        return _Tier(rate + adjustment, sell_price, math.inf if is_open else end, unit)

    def _schedules(self, kind: str, periods: int) -> Integers:
        """Return the period by (weekday, weekend), month and hour."""
        fields = [f"{kind}{days}schedule" for days in ("weekday", "weekend")]
        if periods == 1 and not any(field in self._fields for field in fields):
            return np.zeros((2, _MONTHS, _HOURS), dtype=np.int64)
        return np.array([self._positions(field, (_MONTHS, _HOURS), periods) for field in fields])

    def _in_force(self, schedules: Integers, slice_month: Integers) -> Integers:
        """Return the period in each slice of the run, by the schedules of these months."""
        return np.asarray(schedules[self._is_weekend.astype(int), slice_month, self._slice_hour])

    def _season(self, field: str, by_month: Mapping[int, object]) -> Integers:
        """Return the month whose schedule holds in each slice. `by_month` has what a month bills by the period.

        That is the calendar month, as in SAM. But one period's bill cannot have the tiers or the demand charges of two
        seasons, so where these change inside it, all of it follows its billed month.
        """
        is_same = [[by_month.get(one) == by_month.get(other) for one in range(_MONTHS)] for other in range(_MONTHS)]
        differs = ~np.array(is_same)[self._step_month, self._billed_month]
        if differs.any():
            what = "a season that changes inside a billing period, which is billed by the season of most of its steps"
            self.left_out.append((field, f"{what}. With billing_day: 1, periods are calendar months, as in SAM"))
        slices = self._slice_month.size // differs.size
        return np.where(differs.repeat(slices), self._billed_month.repeat(slices), self._slice_month)

    def _positions(self, field: str, shape: tuple[int, ...], periods: int) -> Integers:
        """Return a field that names periods, as a table of this shape."""
        table = self._table(field, shape)
        if (wrong := table[~np.isin(table, range(periods))]).size:
            raise bad_input(f"{field} names period {wrong[0]:g}, but the rate has 0 to {periods - 1}", _AS_SAVED)
        return table.astype(np.int64)

    def _by_month(self, field: str) -> Floats:
        """Return a field's value for each month. It may hold twelve numbers or one."""
        is_list = isinstance(self._fields.get(field), list) and self._fields[field]
        return self._table(field, (_MONTHS,)) if is_list else np.full(_MONTHS, self._number(field))

    def _table(self, field: str, shape: tuple[int, ...]) -> Floats:
        """Return a field as a table of finite numbers of this shape."""
        with suppress(TypeError, ValueError, OverflowError):
            table = np.array(self._fields.get(field), dtype=float)
            if table.shape == shape and np.isfinite(table).all():
                return table
        fault = "is missing" if field not in self._fields else f"is not {' by '.join(map(str, shape))} numbers"
        raise bad_input(f"{field} {fault}", _AS_SAVED)

    def _number(self, field: str) -> float:
        return _number(self._fields.get(field) or None, field)
