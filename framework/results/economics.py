"""This module lets a run stand for a year, and appraises an investment from that year and the baseline's."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from hubloop.controllers.milp.program import Plan
from hubloop.controllers.optimal import Optimum
from hubloop.core.billing import BillingPeriods
from hubloop.core.errors import bad_input
from hubloop.core.timeline import YEAR_DAYS, Floats
from hubloop.formats.commands import described
from hubloop.formats.text import cost_label, money
from hubloop.results import cash_flows
from hubloop.results.accounts import Accounts
from hubloop.runtime.baseline import BASELINE_KEY, BASELINE_REMEDY, baseline_overrides
from hubloop.scenarios.days import length_in_days
from hubloop.scenarios.scenario import Scenario
from hubloop.simulators.connection import Connection
from hubloop.simulators.storage import Storage

# The summary's `year`: `cost`, `costs` by kind, `life_years` by device and `annuity`, and the same under `foresight`.
Year = Mapping[str, Any]
# These steer a controller, but nobody pays them.
_PENALTY_KINDS = ("unserved", "dumped", "shortfall", "discomfort")
_YEAR_PERIODS = 12
# A run this long needs no warning that it is not a year.
_NEARLY_A_YEAR_DAYS = 360
# Less than this is rounding: a watt-hour, and half a cent a year.
_NOTABLE_KWH, _NOTABLE_COST = 1e-3, 0.005


def year_figures(accounts: Accounts, best: Optimum | None) -> dict[str, Any]:
    """Return the summary's `year`, for a run and its optimum."""
    scenario = accounts.setup.scenario
    levels_kwh = {name: accounts.columns[name]["energy_kwh"] for name in _ageing_storages(scenario)}
    return _year(scenario, accounts.costs, levels_kwh) | {"foresight": optimum_year(scenario, best)}


def optimum_year(scenario: Scenario, best: Optimum | None) -> dict[str, Any] | None:
    """Return the year with perfect foresight, in which the storages age by the optimum's cycles."""
    if not (best and best.plan and best.costs):
        return None
    levels_kwh = {name: _planned_levels_kwh(best.plan, name) for name in _ageing_storages(scenario)}
    return _year(scenario, best.costs, levels_kwh)


def _planned_levels_kwh(plan: Plan, storage: str) -> Floats:
    level = plan.program.compile([plan.program.formulation.states[storage, "energy_kwh"]])
    return np.asarray(level.unknown @ plan.decisions + level.offset(plan.knowns))


def _ageing_storages(scenario: Scenario) -> dict[str, Storage]:
    devices = scenario.devices.items()
    return {name: device for name, device in devices if isinstance(device, Storage) and device.ageing}


def _year(
    scenario: Scenario, costs: Mapping[tuple[str, str], Floats], levels_kwh: Mapping[str, Floats]
) -> dict[str, Any]:
    """Scale a run's costs to a year, which has 365 days and twelve demand charges, and add what the devices cost."""
    by_kind: defaultdict[str, float] = defaultdict(float)
    for (name, kind), amounts in costs.items():
        runs_a_year = YEAR_DAYS / length_in_days(scenario)
        if kind == "demand_charge" and isinstance(device := scenario.devices[name], Connection):
            periods = BillingPeriods.of(scenario.timeline, device.billing_day)
            runs_a_year = _YEAR_PERIODS / periods.billed_share[periods.ends].sum()
        by_kind[kind] += float(amounts.sum() * runs_a_year)
    life_years = {name: purchase.lifetime_years for name, purchase in scenario.purchases.items()}
    for name, storage in _ageing_storages(scenario).items():
        if name in life_years:
            life_years[name] = min(life_years[name], storage.life_years(levels_kwh[name], scenario.timeline))
    annuity = _annuity(scenario, life_years)
    return {"cost": sum(by_kind.values()), "costs": dict(by_kind), "life_years": life_years, "annuity": annuity}


def _annuity(scenario: Scenario, life_years: Mapping[str, float]) -> float:
    """Return the saving a year that would just pay for the devices.

    With `economics` it follows the project's cash flows, so that the least annual cost has the highest NPV.
    """
    if (economics := scenario.economics) is None:
        return float(sum(purchase.annuity(life_years[name]) for name, purchase in scenario.purchases.items()))
    equipment = cash_flows.equipment_payments(scenario.purchases, life_years, economics)
    worth_of_saving = cash_flows.present_value(cash_flows.saving_payments(1, economics), economics.interest)
    return -cash_flows.present_value(equipment, economics.interest) / worth_of_saving + 0.0


def check_baseline(baseline: Scenario, unserved_kwh: float | None) -> None:
    """Raise InputError if the baseline left demand unserved."""
    if unserved_kwh and unserved_kwh > _NOTABLE_KWH:
        message = f"leaves {unserved_kwh:.6g} kWh of demand unserved, and avoiding a penalty is no saving"
        remedy = f"{BASELINE_REMEDY} If an outage is the cause, leave it out; `hubloop survival` judges backup."
        raise bad_input(message, remedy, key=BASELINE_KEY, file=baseline.document.source)


class Appraisal:
    """An appraisal sets a project's year against the baseline's, over the project's life.

    What the baseline buys is spared, so a device that both have does not count. A penalty counts against the project
    where it has more of it, and never for it.
    """

    def __init__(self, scenario: Scenario, year: Year, baseline: Scenario, baseline_year: Year) -> None:
        assert scenario.economics
        self.scenario, self._baseline, self._economics = scenario, baseline, scenario.economics
        self._year, self._baseline_year = year, baseline_year
        kinds = dict.fromkeys([*baseline_year["costs"], *year["costs"]])
        self.after = {kind: year["costs"].get(kind, 0.0) for kind in kinds}
        self.before = {kind: baseline_year["costs"].get(kind, 0.0) for kind in kinds}
        is_excess_priced = any(rule.excess_price is not None for rule in scenario.emissions.values())
        unpaid = (*_PENALTY_KINDS, *([] if is_excess_priced else ["emission_excess"]))
        self._penalty_kinds = [kind for kind in kinds if kind in unpaid]
        for kind in self._penalty_kinds:
            self.before[kind] = min(self.before[kind], self.after[kind])
        self.saving = sum(self.before.values()) - sum(self.after.values())
        spared = cash_flows.equipment_payments(baseline.purchases, baseline_year.get("life_years", {}), self._economics)
        self._payments = [
            *cash_flows.saving_payments(self.saving, self._economics),
            *cash_flows.equipment_payments(scenario.purchases, year.get("life_years", {}), self._economics),
            *(payment._replace(amount=-payment.amount) for payment in spared),
        ]
        self._parts = cash_flows.by_part_and_year(self._payments, self._economics.years)
        self.npv = cash_flows.present_value(self._payments, self._economics.interest)

    def figures(self) -> dict[str, Any]:
        """Return the summary's `economics`."""
        scenario, flows = self.scenario, np.sum(list(self._parts.values()), axis=0)
        best, baseline_best = self._year.get("foresight"), self._baseline_year.get("foresight")
        foresight = Appraisal(scenario, best, self._baseline, baseline_best) if best and baseline_best else None
        return {
            "annual_saving": self.saving,
            "investment": 0.0 - flows.item(0),
            "npv": self.npv,
            "irr": cash_flows.internal_rate(self._payments) if flows[0] < 0 else None,
            "payback_years": cash_flows.payback_years(flows),
            "cash_flows": flows.tolist(),
            "npv_with_foresight": foresight and foresight.npv,
            "cash_flow_parts": {part: amounts.tolist() for part, amounts in self._parts.items()},
            "bill": {"before": self.before, "after": self.after},
            "purchases": _purchases(scenario, self._year),
            "baseline": described(baseline_overrides(scenario)),
            "baseline_purchases": _purchases(self._baseline, self._baseline_year),
            **self._economics.model_dump(include={"years", "interest", "price_rise"}),
            "run_start": scenario.timeline.index[0].isoformat(),
            "run_days": length_in_days(scenario),
        }

    def warnings(self) -> Iterator[str]:
        """Yield what makes the figures less sure, or other than they seem."""
        scenario, currency = self.scenario, self.scenario.currency
        yield from year_warnings([scenario], length_in_days(scenario), "Run a whole year")
        yield from self._baseline.warnings
        if not baseline_overrides(scenario):
            yield "No device has an `investment` and there is no economics.baseline, so nothing is saved."
        for name, purchase in scenario.purchases.items():
            is_changed = any(path.startswith(f"devices.{name}.") for path in baseline_overrides(scenario))
            if is_changed and purchase.price and self._baseline.purchases.get(name) == purchase:
                yield f"The baseline buys {name} too, so its price does not count. To drop it: devices.{name}: null."
        for kind in self._penalty_kinds:
            if abs(extra := self.after[kind] - self._baseline_year["costs"].get(kind, 0.0)) > _NOTABLE_COST:
                penalty = f"{money(abs(extra), currency)} a year more of the penalty for {cost_label(kind)}"
                yield f"The NPV bears {penalty}." if extra > 0 else f"The baseline has {penalty}. That is no saving."
        for name, device in scenario.devices.items():
            if isinstance(device, Storage) and device.target_kwh < device.initial_kwh and name in scenario.purchases:
                yield f"{name} may end below its initial level, and each run's saving then includes that free energy."
        totals = np.sum(list(self._parts.values()), axis=0).cumsum()
        if totals[0] < 0 and (totals[np.maximum.accumulate(totals) > 0] < 0).any():
            yield "The project pays back once, but later payments take its sum below zero again."


def _purchases(scenario: Scenario, year: Year) -> dict[str, dict[str, Any]]:
    """Return the price, the share for upkeep, the life and the priced sizes of each device that is bought."""
    return {
        name: {"sizes": sizes, "price": price, "upkeep": upkeep, "life_years": year["life_years"][name]}
        for name, (price, sizes, upkeep, *_) in scenario.purchases.items()
        if price
    }


def year_warnings(scenarios: Iterable[Scenario], covered_days: float, remedy: str) -> Iterator[str]:
    """Yield a warning for each way in which runs that cover so many days stand badly for a year."""
    if covered_days < _NEARLY_A_YEAR_DAYS:
        yield (
            f"Annual costs take {covered_days:g} day{'s' * (covered_days != 1)} to stand for a whole year. "
            f"{remedy}, or the answer is that for this weather alone."
        )
    in_part = [
        device
        for scenario in scenarios
        for device in scenario.devices.values()
        if isinstance(device, Connection)
        and length_in_days(scenario) < _NEARLY_A_YEAR_DAYS
        and BillingPeriods.of(scenario.timeline, device.billing_day).billed_share.min() < 1
    ]
    remedy = "so let runs cover whole billing periods where that matters."
    if any(connection.demand_charge for connection in in_part):
        yield (
            "Annual costs count the mean demand charge of a run's billing periods twelve times. "
            f"A month's peak is higher than that of a part of it, {remedy}"
        )
    if any(connection.tiers or connection.excess_export_fee for connection in in_part):
        yield f"Annual costs misjudge tiers and the excess export fee, which follow a whole month's energy, {remedy}"
