"""The network's key figures and its warnings."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hubloop.controllers.optimal import Optimum
from hubloop.core.carriers import ELECTRICITY
from hubloop.core.wording import count, first_few
from hubloop.results.accounts import Accounts
from hubloop.results.feeder_figures import feeder_figures
from hubloop.scenarios.faults import Faults
from hubloop.scenarios.network import Network
from hubloop.scenarios.scenario import Scenario
from hubloop.simulators.network.feeder import AcFeeder
from hubloop.simulators.network.power_flow import (
    LARGEST_EXCHANGE_KW,
    carried_kw,
    limits_of,
    voltage_span,
    within_limits,
)

# A warning names this many elements, so that it stays a few lines long.
_NAMED_ELEMENTS = 5


def network_figures(accounts: Accounts, best: Optimum | None) -> dict[str, Any]:
    """Return `summary["network"]`: the extremes of voltage and loading, the losses, and the steps outside the
    limits.
    """
    network, flows = accounts.setup.scenario.network, accounts.flows
    if network is None:
        return {"checked": False, "violations": 0}
    has_converged = ~np.isnan(flows["vm_pu"])
    solved = {key: flows[key][has_converged].tolist() for key in ("loading_percent", "losses_kw")}
    lowest_pu, highest_pu = (values[has_converged].tolist() for values in voltage_span(flows))
    if feeder := accounts.setup.feeder:
        by_element = feeder_figures(accounts, feeder, best)
    else:
        exchanges_kw = accounts.columns[network.connection][f"{ELECTRICITY}_kw"][has_converged]
        limits = limits_of(network)
        by_element = {
            "binding_element": limits.binding_element(exchanges_kw.min(initial=0.0), exchanges_kw.max(initial=0.0)),
            "outside_limits_without_site": limits.broken_without_site(),
        }
    connection: Any = accounts.setup.plant[network.connection]
    return {
        "checked": True,
        "violations": int((~within_limits(network, flows)).sum()),
        "not_converged": int((~has_converged).sum()),
        "min_vm_pu": min(lowest_pu, default=None),
        "max_vm_pu": max(highest_pu, default=None),
        "max_loading_percent": max(solved["loading_percent"], default=None),
        "losses_kwh": sum(solved["losses_kw"]) * accounts.setup.timeline.step_h,
        **by_element,
        "connection": network.connection,
        "enforced": network.enforce,
        "voltage_limits_pu": list(network.voltage_pu),
        "loading_limit_percent": network.max_loading_percent,
        "import_limit_kw": None if connection.import_kw is None else connection.import_limit_kw,
        "export_limit_kw": connection.export_limit_kw,
    }


def network_warnings(accounts: Accounts, figures: Mapping[str, Any]) -> Iterator[str]:
    """Yield one warning if the network left its limits, which says when, how far and where."""
    network = accounts.setup.scenario.network
    if network is None or not figures["violations"]:
        return
    noun = "feeder" if network.is_feeder else "tie-line"
    first = accounts.setup.timeline.label(int(within_limits(network, accounts.flows).argmin()))
    text = f"The {noun} left its limits in {count(figures['violations'], 'step')}, first at {first}."
    if figures["min_vm_pu"] is not None:
        text += f" Voltage was {figures['min_vm_pu']:.4f} to {figures['max_vm_pu']:.4f} pu"
        text += f" and loading up to {figures['max_loading_percent']:.1f} %."
    if figures["not_converged"]:
        text += f" The power flow did not converge in {count(figures['not_converged'], 'step')}."
    if elements := list(dict.fromkeys(limit["element"] for limit in figures.get("broken", ()))):
        text += f" Outside: {first_few(elements, _NAMED_ELEMENTS)}."
    if broken := figures["outside_limits_without_site"]:
        text += " " + _already_outside(network, broken)
    elif figures["binding_element"] and not network.is_feeder:
        text += f" The limit that binds: {figures['binding_element']}."
    yield text


def network_preview(scenario: Scenario) -> tuple[list[str], list[str]]:
    """Return what can be said of the network before a run: lines on what it carries, and warnings."""
    network = scenario.network
    if network is None:
        return [], []
    if network.is_feeder:
        feeder = AcFeeder(network, scenario.devices, scenario.timeline.count)
        broken = feeder.broken_without_site(scenario.timeline.count)
        places = f"{len(set(feeder.bus_of.values())):,} of the network's {feeder.model.bus_count:,} buses"
        return [f"Devices stand at {places}."], [_already_outside(network, broken)] if broken else []
    faults = Faults(scenario.document)
    with faults.at("network"):
        limits = limits_of(network)
    faults.raise_any()
    connection: Any = scenario.devices[network.connection]
    lines = []
    for word, wanted_kw in (("import", connection.import_limit_kw), ("export", -connection.export_limit_kw)):
        if (limit_kw := carried_kw(network, wanted_kw)) < abs(wanted_kw):
            element = limits.binding_element(math.copysign(limit_kw + 0.01, wanted_kw))
            cause = f", limited by {element}" if element and limit_kw < LARGEST_EXCHANGE_KW else ""
            lines.append(f"The network carries an {word} of {limit_kw:,.2f} kW{cause}.")
    broken = limits.broken_without_site()
    return lines, [_already_outside(network, broken)] if broken else []


def _already_outside(network: Network, names: Sequence[str]) -> str:
    """Return the sentences on elements that are outside their limits even when the site exchanges nothing."""
    text = f"Outside their limits even with no exchange: {first_few(names, _NAMED_ELEMENTS)}."
    if network.is_feeder and network.enforce:
        text += " Plans relieve these where they can, but shed no load for them."
    elif network.grid and network.enforce:
        text += " The site's limits come from the other elements, so it may load these further."
    return text
