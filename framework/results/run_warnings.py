"""What a user must know about a run that finished."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hubloop.controllers.controller import Controller, SolveLog
from hubloop.controllers.mpc import Mpc
from hubloop.controllers.planner import held_devices
from hubloop.controllers.rules.controller import Rules, unsteered_plugins
from hubloop.core.carriers import ELECTRICITY, TOLERANCE_KW
from hubloop.core.traits import traits_of
from hubloop.core.wording import count, first_few
from hubloop.results.accounts import Accounts
from hubloop.results.feeder_figures import bound_by_feeder
from hubloop.results.network_figures import network_warnings

# Smaller amounts than this are left to the key figures.
_NOTABLE_KWH = 1e-3
_NOTABLE_REGRET_PERCENT = 0.25


def run_warnings(accounts: Accounts, summary: Mapping[str, Any], controller: Controller) -> list[str]:
    """Return all warnings on a finished run, the gravest first."""
    return [
        *_unserved(accounts),
        *network_warnings(accounts, summary["network"]),
        *_unsteered(accounts, controller),
        *_missed_targets(accounts, summary),
        *_solves(accounts, controller._solves),
        *_optimum(summary["optimum"]),
        *_missing_real_time(accounts, summary, controller),
    ]


def _unserved(accounts: Accounts) -> Iterator[str]:
    """Yield a warning for each carrier with unserved demand, which names what was at its limit in the worst step."""
    timeline, plant = accounts.setup.timeline, accounts.setup.plant
    for carrier, power_kw in accounts.unserved_kw.items():
        steps = np.flatnonzero(power_kw > TOLERANCE_KW)
        if not steps.size:
            continue
        worst = int(power_kw.argmax())
        names = [name for name in accounts.record.at_limit[worst][carrier] if traits_of(plant[name]).supplies]
        if carrier == ELECTRICITY and (feeder := accounts.setup.enforced_feeder):
            names = [*bound_by_feeder(accounts, feeder, worst), *names]
        cause = f"At their limits then: {first_few(names)}." if names else "No device was at its limit then."
        span = f" from {timeline.label(steps[0])} to {timeline.label(steps[-1])}" if steps.size > 1 else ""
        yield (
            f"Unserved {carrier}: {power_kw.sum() * timeline.step_h:.6g} kWh in {count(steps.size, 'step')}{span}; "
            f"most was {power_kw[worst]:.6g} kW at {timeline.label(worst)}. {cause}"
        )


def _unsteered(accounts: Accounts, controller: Controller) -> Iterator[str]:
    """Yield a warning for each user's device that `rules` gave no set-points."""
    for name in unsteered_plugins(accounts.setup.plant, controller.site) if isinstance(controller, Rules) else ():
        yield (
            f"`rules` cannot steer {name}, which got no set-points, so savings against this run may be overstated. "
            "Give it `planned_as` a storage or converter, or let its offer() act sensibly without a set-point."
        )


def _missed_targets(accounts: Accounts, summary: Mapping[str, Any]) -> Iterator[str]:
    """Yield warnings on dumped energy, energy still owed, a broken emission cap and an unsettled final price."""
    for carrier, left in summary["carriers"].items():
        if left["dumped_kwh"] > _NOTABLE_KWH:
            yield f"Dumped {carrier}: {left['dumped_kwh']:.6g} kWh had nowhere to go, billed at penalties.dumped."
    for name, device in summary["devices"].items():
        if (missed_kwh := device.get("shortfall_kwh", 0)) > _NOTABLE_KWH:
            yield f"{name} missed its energy target by {missed_kwh:.6g} kWh, billed at penalties.shortfall."
    for pollutant, rule in accounts.setup.scenario.emissions.items():
        emitted_kg = accounts.emitted_kg[pollutant]
        if rule.cap_kg is not None and emitted_kg > rule.cap_kg * (1 + 1e-7) + 1e-6:
            yield f"{emitted_kg:.6g} kg of {pollutant} is above the cap of {rule.cap_kg:.6g} kg; the excess is billed."
    if (figures := summary["final_price"]) and not figures["converged"]:
        yield (
            f"The final energy price did not converge in {figures['iterations']} iterations. The nearest prices "
            f"were used; they differ from those of their dispatch by up to {figures['residual']:.3g} per kWh."
        )


def _solves(accounts: Accounts, solves: SolveLog) -> Iterator[str]:
    """Yield warnings on the solves that gave no plan, or an unproven one."""
    if solves.failures:
        step, cause = solves.failures[0]
        yield (
            f"{len(solves.failures)} of {count(solves.count, 'solve')} gave no plan; the first {cause} at "
            f"{accounts.setup.timeline.label(step)}. The plant fell back to the last plan, or to the hub alone "
            "where there was none."
        )
    if solves.unproven:
        yield f"{count(solves.unproven, 'solve')} ended unproven, as at the time limit; the best plan found was used."


def _optimum(optimum: Mapping[str, Any]) -> Iterator[str]:
    """Yield warnings on an optimum that is missing, unproven or no true bound."""
    if optimum["status"] in ("timed out", "failed"):
        yield f"There is no optimal_cost: its solve {optimum['status']}. Try a longer controller.optimum_time_limit."
    if optimum.get("note"):
        yield optimum["note"]
    if optimum.get("caveats"):
        verdict = "unproven, and no true bound" if optimum["status"] == "unproven" else "no true bound"
        yield f"optimal_cost is {verdict}. {' '.join(optimum['caveats'])}"


def _missing_real_time(accounts: Accounts, summary: Mapping[str, Any], controller: Controller) -> Iterator[str]:
    """Suggest real time to a version-1 planner that leaves it unstated, where the hub's corrections can explain the
    regret.

    The corrections are valued as the energy that differed from the plan at its supply price, plus any demand charge
    that they may have raised.
    """
    if not isinstance(controller, Mpc) or "real_time" in controller.settings.model_fields_set:
        return
    if (summary["regret_percent"] or 0.0) < _NOTABLE_REGRET_PERCENT:
        return
    site, held = accounts.setup.true_site, held_devices(controller.site)
    revisable = [name for name in site.devices if name not in held]
    # With no storage or converter to revise, the hub has few choices to get wrong.
    if not any(site.devices[name].role in ("storage", "converter") for name in revisable):
        return
    corrections_worth = 0.0
    for name in revisable:
        for carrier, planned_kw in accounts.record.devices[name].expected_kw.arrays(accounts.steps).items():
            moved_kw = np.nan_to_num(np.abs(accounts.columns[name][f"{carrier}_kw"] - planned_kw))
            corrections_worth += moved_kw @ np.abs(site.supply_prices[carrier][: accounts.steps]) * site.timeline.step_h
            if site.devices[name].role == "connection" and moved_kw.max() > TOLERANCE_KW:
                corrections_worth += np.sum(accounts.costs.get((name, "demand_charge"), 0.0))
    # Real time starts no unit, so it seldom saves load that was shed.
    regret = summary["regret"]
    if corrections_worth >= regret and summary["costs"].get("unserved", 0.0) < regret / 2:
        yield (
            "The hub corrected this run's forecast errors without regard to prices. "
            "`version: 2` or `controller.real_time: true` would probably cut the regret."
        )
