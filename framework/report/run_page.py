"""This module decides what a run's report says, and in which order."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from hubloop.core.wording import count, listing
from hubloop.formats.commands import run_command
from hubloop.formats.text import cost_label, headline_sections, network_noun
from hubloop.report import device_charts, run_charts
from hubloop.report.bill import bill_charts, bill_table, period_section, regret_by_kind, regret_section
from hubloop.report.economics_page import economics_cards, economics_conclusion, economics_rows, economics_sections
from hubloop.report.feeder_charts import feeder_charts, feeder_tables
from hubloop.report.flows import flow_charts
from hubloop.report.model import Card, Page, PageTable, Section
from hubloop.report.run_view import RunView
from hubloop.report.text import LEAST_COST_SHOWN, amount, duration, scenario_inputs, signed, with_unit

Summary = Mapping[str, Any]
# Beyond two weeks a day is too narrow to read, so the mean day is shown as well.
_LONG_RUN_H = 14 * 24
_OPEN_IN_A_LONG_RUN = ("Energy flows", "Supply and use", "Cost", "Causes of regret")


def run_page(view: RunView) -> Page:
    """Return the page of one run, without the sections that have nothing to show."""
    summary, time = view.summary, view.summary["time"]
    start = view.result.timeseries.index[0]
    end = start + pd.Timedelta(seconds=time["steps"] * time["step_s"])
    facts = [
        f"{start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M}, {time['timezone']}",
        f"{count(time['steps'], 'step')} of {duration(time['step_s'])}",
        f"controller {summary['controller']}",
        f"seed {summary['seed']}",
    ]
    cut_short = ["The run stopped early. All figures cover only the steps that finished."] * (not summary["complete"])
    conclusion, cards = _conclusion(summary), list(_cards(summary))
    sections = [section for section in _sections(view) if section.charts or section.tables]
    if "economics" in summary:
        # The client's pages come first, and print by themselves.
        sections = [*economics_sections(summary), *(replace(section, is_folded=True) for section in sections)]
        conclusion, cards = economics_conclusion(summary), economics_cards(summary)
    elif view.clock.steps * view.step_h > _LONG_RUN_H:
        sections = [replace(section, is_folded=section.title not in _OPEN_IN_A_LONG_RUN) for section in sections]
    warnings = [*cut_short, *summary["warnings"]]
    return Page("Run", summary["name"], summary["description"], facts, conclusion, cards, warnings, sections)


def _best_name(summary: Summary) -> str:
    """Return what the headline and the tiles call the run's `optimal_cost`."""
    is_proven = summary["optimum"]["status"] == "optimal" and summary["optimum"].get("is_bound")
    return "optimum" if is_proven else "best plan found"


def _conclusion(summary: Summary) -> str:
    """Say what the run cost, how far that lies from the optimum, and in which kinds of cost."""
    currency, regret = summary["currency"], summary["regret"]
    opening = f"With {summary['controller']}, the run cost {amount(summary['total_cost'], currency)}"
    if regret is None:
        return f"{opening}. There is no optimum to compare it with."
    best = f"the {_best_name(summary)} with perfect foresight"
    if abs(regret) < LEAST_COST_SHOWN:
        return f"{opening}, the same as {best}."
    text = f"{opening}, which is {amount(abs(regret), currency)} {'more' if regret > 0 else 'less'} than {best}."
    causes = [f"{kind} ({signed(extra)})" for kind, extra in regret_by_kind(summary)]
    return f"{text} The difference arose {'mainly ' * (len(causes) > 3)}in {listing(causes[:3])}." if causes else text


def _cards(summary: Summary) -> Iterator[Card]:
    """Return the key figures at the top of the page."""
    currency, percent = summary["currency"], summary["regret_percent"]
    best = _best_name(summary)
    optimum = "" if summary["optimal_cost"] is None else f"{best} {amount(summary['optimal_cost'], currency)}"
    yield Card("Total cost", amount(summary["total_cost"]), currency, optimum)
    if summary["regret"] is None:
        yield Card("Regret", "n/a", note=f"optimum {summary['optimum']['status']}")
    elif regret_range := summary["optimum"].get("regret_range"):
        yield Card(
            "Regret",
            " to ".join(map(amount, regret_range)),
            currency,
            "the first against the best plan found, the second at most",
        )
    else:
        note = "" if percent is None else f"{amount(percent, '%')} of the {best}"
        yield Card("Regret", amount(summary["regret"]), currency, note)
    for source, name in (("pv", "PV"), ("wind", "Wind")):
        if available_kwh := summary[f"{source}_available_kwh"]:
            used_kwh = summary[f"{source}_used_kwh"]
            note = f"{amount(used_kwh, digits=1)} of {amount(available_kwh, 'kWh', 1)}"
            yield Card(f"{name} used", amount(100 * used_kwh / available_kwh, digits=1), "%", note)
    steps = summary["unserved_steps"]
    note = f"in {count(steps, 'step')}" if steps else "all demand was met"
    verdict: Any = "bad" if steps else "good"
    # The headline may name these as a cause of regret, and the tile must then not say that all is well.
    missed = [
        cost_label(kind) for kind in ("shortfall", "discomfort") if summary["costs"].get(kind, 0) >= LEAST_COST_SHOWN
    ]
    if missed and not steps:
        note, verdict = f"but there was {listing(missed)}", ""
    yield Card("Unserved energy", amount(summary["unserved_kwh"]), "kWh", note, verdict)
    yield _network_card(summary["network"])


def _network_card(network: Summary) -> Card:
    """Say whether the network kept its limits, with its range of voltage and its highest loading."""
    if not network["checked"]:
        return Card("Tie-line", "Not checked", note="the scenario has no network")
    note = "no power flow converged"
    if network["min_vm_pu"] is not None:
        note = f"{amount(network['min_vm_pu'], digits=3)} to {amount(network['max_vm_pu'], 'pu', 3)}\n"
        note += f"loading up to {amount(network['max_loading_percent'], '%', 1)}"
    if network["violations"]:
        return Card(
            network_noun(network),
            "Outside limits",
            note=f"in {count(network['violations'], 'step')}\n{note}",
            verdict="bad",
        )
    return Card(network_noun(network), "Within limits", note=note, verdict="good")


def _sections(view: RunView) -> Iterator[Section]:
    """Return every section that a run may have, from the overview down to the details."""
    summary = view.summary
    yield Section("Energy flows", charts=list(flow_charts(view)))
    text = "Supply is above zero and use below, so the two sides mirror each other."
    balances, loads = list(run_charts.balance_charts(view)), list(device_charts.load_charts(view))
    yield Section("Supply and use", text, balances)
    described = list(device_charts.described_charts(view))
    if view.clock.steps * view.step_h > _LONG_RUN_H:
        text = "Supply and use at each time of day, averaged over the run."
        yield Section("The mean day", text, list(run_charts.on_mean_day(view, balances, "day")))
        loads = list(run_charts.on_mean_day(view, loads, "load"))
        described += list(run_charts.on_mean_day(view, described, "device_day"))
    yield Section("Cost", charts=[*bill_charts(summary), *run_charts.regret_charts(view)], tables=[bill_table(summary)])
    yield regret_section(summary)
    text = "Import is above zero. The site is short where it imports more, or exports less, than it has committed."
    markets = [name for name in view.of_role("connection") if "deviation_cost" in view.columns[name]]
    yield Section("Day-ahead market", text, [run_charts.commitment_chart(view, name) for name in markets])
    yield period_section(view)
    yield Section("Emissions", charts=list(run_charts.emission_charts(view)))
    yield Section("Storage", charts=list(device_charts.storage_charts(view)))
    yield Section("Devices", charts=described)
    text = "What was available and not used was curtailed."
    yield Section("Generation", text, list(device_charts.generation_charts(view)))
    yield Section("Other forecasts", charts=list(device_charts.other_forecast_charts(view)))
    text = "How far each device's power into the bus differed from what the controller expected of it. "
    text += "Above zero it gave more or took less. A carrier that followed the plan exactly has no chart."
    yield Section("Plan against outcome", text, list(run_charts.plan_charts(view)))
    text = "Demand before and after demand response. A load that did not respond has no chart."
    yield Section("Loads", text, loads)
    yield _network_section(view)
    yield Section("Other readings", charts=list(device_charts.state_charts(view)))
    groups = [economics_rows(summary) if "economics" in summary else [], *headline_sections(summary)]
    key_figures = PageTable("Key figures", [], [row for rows in groups for row in rows], is_key=True)
    yield Section("Figures", tables=[key_figures, _device_table(view)])
    yield _repeat_section(summary)


def _network_section(view: RunView) -> Section:
    network = view.summary["network"]
    text = f"Nearest to its limit: {element}." if (element := network.get("binding_element")) else ""
    if cost := network.get("limits_cost"):
        text += f" Its limits add {amount(cost, view.currency)} to the optimal cost."
    charts = [*run_charts.network_charts(view), *feeder_charts(view)]
    return Section(network_noun(network), text.strip(), charts, list(feeder_tables(view)))


def _device_table(view: RunView) -> PageTable:
    """Tabulate the energy that each device gave and took, over all its carriers, and its cost."""
    rows = []
    for name, device in view.devices.items():
        power_kw = [view.columns[name][f"{carrier}_kw"] for carrier in device["carriers"]]
        energies_kwh = (sum((sign * kw).clip(0).sum() for kw in power_kw) * view.step_h for sign in (1, -1))
        rows.append([name, device["type"], *(amount(kwh, digits=1) for kwh in energies_kwh), amount(device["cost"])])
    header = ["Device", "Type", "Gave (kWh)", "Took (kWh)", with_unit("Cost", view.currency)]
    return PageTable("Devices", header, rows, text_columns=2)


def _repeat_section(summary: Summary) -> Section:
    """Give the command that repeats the run, with its inputs and the versions that made it."""
    scenario, controller, seed = summary["scenario"], summary["controller"], summary["seed"]
    inputs = [*scenario_inputs(scenario), ("Controller", controller), ("Seed", str(seed))]
    command = run_command(scenario["source"], controller, seed, scenario["overrides"], scenario["trusted"])
    if "regret_parts" in summary:
        is_call = command.startswith("hubloop.run(")
        command = command.replace("hubloop.run(", "hubloop.explain(", 1) if is_call else f"{command} --explain"
    return Section.for_repeating(command, inputs, summary["versions"])
