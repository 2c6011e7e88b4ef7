"""The tie-line's key figures and its warning."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hubloop._accounts import Accounts
from hubloop._wording import count
from hubloop.simulators._power_flow import within_limits


def network_figures(accounts: Accounts) -> dict[str, Any]:
    network, flows = accounts.setup.scenario.network, accounts.flows
    if network is None:
        return {"checked": False, "violations": 0}
    has_converged = ~np.isnan(flows["vm_pu"])
    solved = {key: values[has_converged].tolist() for key, values in flows.items()}
    connection: Any = accounts.setup.plant[network.connection]
    return {
        "checked": True,
        "violations": int((~within_limits(network, flows)).sum()),
        "not_converged": int((~has_converged).sum()),
        "min_vm_pu": min(solved["vm_pu"], default=None),
        "max_vm_pu": max(solved["vm_pu"], default=None),
        "max_loading_percent": max(solved["loading_percent"], default=None),
        "losses_kwh": sum(solved["losses_kw"]) * accounts.setup.timeline.step_h,
        "connection": network.connection,
        "enforced": network.enforce,
        "voltage_limits_pu": list(network.voltage_pu),
        "loading_limit_percent": network.max_loading_percent,
        "import_limit_kw": connection.import_kw,
        "export_limit_kw": connection.export_kw,
    }


def network_warnings(accounts: Accounts, figures: Mapping[str, Any]) -> Iterator[str]:
    network = accounts.setup.scenario.network
    if network is None or not figures["violations"]:
        return
    first = accounts.setup.timeline.label(int(within_limits(network, accounts.flows).argmin()))
    text = f"The tie-line left its limits in {count(figures['violations'], 'step')}, first at {first}."
    if figures["min_vm_pu"] is not None:
        text += f" Voltage was {figures['min_vm_pu']:.4f} to {figures['max_vm_pu']:.4f} pu"
        text += f" and loading up to {figures['max_loading_percent']:.1f} %."
    if figures["not_converged"]:
        text += f" The power flow did not converge in {count(figures['not_converged'], 'step')}."
    yield text
