"""This module places a site's energy flows so that few of them cross.

Carriers stand in columns, in the order in which converters feed them. A carrier's sources and sinks branch off upwards
beside it, and converters run in a channel below. x counts columns; y is in pixels, downwards.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

_TALLEST_BUS_PX = 190
_LABEL_PX = 16
_GAP_PX = 7
_BRANCH_REACH = 0.46
# Ribbons run level this far to each side of a converter, under its label.
_FLAT_REACH = 0.16

Point = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Flow:
    """A flow is the energy that one device gave to or took from one carrier over the run."""

    device: str
    carrier: str
    # Positive into the carrier's bus.
    energy_kwh: float
    colour: str
    is_converter: bool


@dataclass(frozen=True)
class Ribbon:
    """A ribbon draws a flow, as wide as its energy."""

    flow: Flow
    # Its upper edge, from left to right.
    path: list[Point]
    width_px: float


@dataclass(frozen=True)
class Bar:
    """A bar draws a carrier's bus, or a converter with its input flow."""

    name: str
    x: float
    top_px: float
    height_px: float
    energy_kwh: float
    flow: Flow | None = None


@dataclass
class FlowLayout:
    """The layout holds all that is drawn. Branches end in a source or a sink; links lead through a converter."""

    buses: list[Bar] = field(default_factory=list)
    converters: list[Bar] = field(default_factory=list)
    branches: list[Ribbon] = field(default_factory=list)
    links: list[Ribbon] = field(default_factory=list)


def lay_out(flows: Sequence[Flow]) -> FlowLayout:
    """Place the buses from left to right, each with its branches and with the links that lead on from it."""
    carriers = _supply_order(flows)
    outputs = _linked_outputs(flows, carriers)
    linked = {*outputs, *(flow for given in outputs.values() for flow in given)}
    totals_kwh = {c: sum(max(flow.energy_kwh, 0) for flow in flows if flow.carrier == c) for c in carriers}
    px_per_kwh = _TALLEST_BUS_PX / max(*totals_kwh.values(), *(abs(flow.energy_kwh) for flow in flows))
    widths_px = {flow: abs(flow.energy_kwh) * px_per_kwh for flow in flows}
    layout, channel_px = FlowLayout(), 0.0
    under_way: list[Ribbon] = []
    for column, carrier in enumerate(carriers):
        branches = [flow for flow in flows if flow.carrier == carrier and flow not in linked]
        sources, sinks = ([flow for flow in branches if sign * flow.energy_kwh > 0] for sign in (1, -1))
        top_px = channel_px - sum(widths_px[flow] for flow in sources)
        bus = Bar(carrier, column, top_px, totals_kwh[carrier] * px_per_kwh, totals_kwh[carrier])
        layout.buses.append(bus)
        for side, side_flows in ((-1, sources), (1, sinks)):
            layout.branches += _fanned(bus, side, [(flow, widths_px[flow]) for flow in side_flows])
        for ribbon in under_way:
            if ribbon.flow.carrier == carrier:
                ribbon.path.append((column, channel_px))
                channel_px += ribbon.width_px
        passing = [ribbon for ribbon in under_way if ribbon.flow.carrier != carrier]
        _pass_under(passing, column, bus.top_px + bus.height_px + 2 * _GAP_PX)
        channel_px = top_px + sum(widths_px[flow] for flow in sinks)
        fed = {intake: given for intake, given in outputs.items() if intake.carrier == carrier}
        under_way = _cross_gap(layout, column, channel_px, [*fed.items(), *passing], carriers, widths_px)
    return layout


def _cross_gap(
    layout: FlowLayout,
    column: int,
    port_px: float,
    traffic: list[tuple[Flow, list[Flow]] | Ribbon],
    carriers: list[str],
    widths_px: dict[Flow, float],
) -> list[Ribbon]:
    """Place converters and passing ribbons between two columns, and return the ribbons that go on.

    Those with the nearest destination lie on top, so they leave the channel without crossing the others.
    """

    def destinations(item: tuple[Flow, list[Flow]] | Ribbon) -> list[int]:
        return [carriers.index(flow.carrier) for flow in ([item.flow] if isinstance(item, Ribbon) else item[1])]

    if all(isinstance(item, Ribbon) for item in traffic):
        return [item for item in traffic if isinstance(item, Ribbon)]
    x, free_px, under_way = column + 0.5, port_px, []
    for item in sorted(traffic, key=destinations):
        if isinstance(item, Ribbon):
            item.path.extend([(x - _FLAT_REACH, free_px), (x + _FLAT_REACH, free_px)])
            under_way.append(item)
            free_px += item.width_px + _GAP_PX
            continue
        intake, outputs = item
        top_px = out_px = free_px + _LABEL_PX
        layout.links.append(
            Ribbon(intake, [(column, port_px), (x - _FLAT_REACH, top_px), (x, top_px)], widths_px[intake])
        )
        for flow in outputs:
            under_way.append(Ribbon(flow, [(x, out_px), (x + _FLAT_REACH, out_px)], widths_px[flow]))
            layout.links.append(under_way[-1])
            out_px += widths_px[flow]
        height_px = max(out_px - top_px, widths_px[intake])
        layout.converters.append(Bar(intake.device, x, top_px, height_px, sum(f.energy_kwh for f in outputs), intake))
        port_px += widths_px[intake]
        free_px = top_px + height_px + _GAP_PX
    return under_way


def _supply_order(flows: Sequence[Flow]) -> list[str]:
    """Order the carriers so that each comes after those that feed it. In a loop, the one fed least goes first."""
    converters = [flow for flow in flows if flow.is_converter]
    left, order = list(dict.fromkeys(flow.carrier for flow in flows)), []
    while left:
        busy = {flow.device for flow in converters if flow.energy_kwh < 0 and flow.carrier in left}
        fed = [flow for flow in converters if flow.energy_kwh > 0 and flow.device in busy]
        fed_kwh = [sum(flow.energy_kwh for flow in fed if flow.carrier == carrier) for carrier in left]
        order.append(left.pop(fed_kwh.index(min(fed_kwh))))
    return order


def _linked_outputs(flows: Sequence[Flow], carriers: list[str]) -> dict[Flow, list[Flow]]:
    """Return each converter's output flows by its input flow.

    A converter that closes a loop, or has several inputs, is left out and drawn as branches.
    """
    linked = {}
    for device in dict.fromkeys(flow.device for flow in flows if flow.is_converter):
        exchanges = [flow for flow in flows if flow.device == device and flow.is_converter]
        intake, *rest = sorted(exchanges, key=lambda flow: carriers.index(flow.carrier))
        if rest and intake.energy_kwh < 0 and all(f.energy_kwh > 0 and f.carrier != intake.carrier for f in rest):
            linked[intake] = rest
    return linked


def _fanned(bus: Bar, side: int, widths_px: list[tuple[Flow, float]]) -> list[Ribbon]:
    """Fan out the branches on one side of a bus, from the lowest upwards, each with room for its label."""
    ribbons = []
    port_px = end_px = bus.top_px + sum(width_px for _, width_px in widths_px)
    for flow, width_px in reversed(widths_px):
        port_px -= width_px
        end_px -= width_px + _GAP_PX
        path = [(bus.x, port_px), (bus.x + side * 0.16, end_px), (bus.x + side * _BRANCH_REACH, end_px)]
        ribbons.append(Ribbon(flow, path[::side], width_px))
        end_px -= 0 if holds_label(width_px) else _LABEL_PX - 2
    return ribbons


def holds_label(width_px: float) -> bool:
    """Say whether a branch is wide enough for its label. A thinner one has its label above it."""
    return width_px >= _LABEL_PX


def _pass_under(ribbons: list[Ribbon], x: float, free_px: float) -> None:
    """Lead ribbons for later carriers below this bus, one under the other."""
    for ribbon in ribbons:
        top_px = max(free_px, ribbon.path[-1][1])
        ribbon.path.append((x, top_px))
        free_px = top_px + ribbon.width_px
