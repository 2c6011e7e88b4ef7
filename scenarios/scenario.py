"""This module holds the scenario as it is once it has been read and checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from hubloop.core.device import Device
from hubloop.core.penalties import EmissionRule, Penalties
from hubloop.core.site import Choice
from hubloop.core.timeline import Timeline
from hubloop.scenarios.breakdowns import Breakdowns
from hubloop.scenarios.document import Document
from hubloop.scenarios.investment import Economics, Purchase
from hubloop.scenarios.network import Network
from hubloop.scenarios.sections import HubOrder
from hubloop.scenarios.uncertain import UncertainDevice

# Each is often made from one that follows it, so balancing it first tells how much of that one is needed.
_USUAL_SUPPLY_ORDER = ("cooling", "heat", "electricity", "gas")


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """What `hubloop.load` returns: immutable, with every series read.

    `name`, `description`, `currency` and `timeline` are public; the rest is internal.
    """

    name: str
    description: str
    currency: str
    timeline: Timeline
    devices: Mapping[str, Device]
    device_types: Mapping[str, str]
    # The devices with a `model:`, as the controller believes them to be.
    beliefs: Mapping[str, Device]
    # Of the devices that state an `investment`.
    purchases: Mapping[str, Purchase]
    economics: Economics | None
    controller: Choice
    # By a device's name for its power, and by `device.key` for any other series.
    forecasts: Mapping[str, Choice]
    # The devices with such other series.
    uncertain: Mapping[str, UncertainDevice]
    # By device and key, the series that controllers learn only after each step, and have no forecast of.
    unforeseen: frozenset[tuple[str, str]]
    network: Network | None
    penalties: Penalties
    hub: HubOrder
    emissions: Mapping[str, EmissionRule]
    breakdowns: Breakdowns
    document: Document
    files: tuple[Path, ...]
    warnings: tuple[str, ...]

    @property
    def carriers(self) -> tuple[str, ...]:
        """Return every carrier, in the order in which the hub settles them."""
        used = sorted({carrier for device in self.devices.values() for carrier in device.carriers()})
        return tuple(c for c in dict.fromkeys((*self.hub.carriers, *_USUAL_SUPPLY_ORDER, *used)) if c in used)

    def __repr__(self) -> str:
        return f"<Scenario {self.name!r}: {len(self.devices)} devices, {self.timeline.count} steps>"
