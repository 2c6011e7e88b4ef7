"""Gathers the devices' blocks and joins them by a balance for each carrier."""

from hubloop.controllers._block import Block, Planned, Sketch
from hubloop.controllers._expression import Expression, as_expression
from hubloop.controllers._site import Site
from hubloop.scenarios._errors import RunError

# Not a device's name, as it holds a dot.
STARVED = ("hub.", "starved")
# Running a unit without its input must lose against shedding all that its output could serve.
_STARVED_PER_UNSERVED = 100


def sketch_site(site: Site, is_open_ended: bool) -> Sketch:
    sketch = Sketch(site, is_open_ended)
    for name, device in site.devices.items():
        try:
            assert isinstance(device, Planned)
            device.plan(Block(sketch, name))
        except Exception as error:
            raise RunError(f"the planning block of device {name!r} raised {type(error).__name__}: {error}") from error
    for carrier in site.carriers:
        _balance(sketch, carrier)
    return sketch


def _balance(sketch: Sketch, carrier: str) -> None:
    unserved, dumped, hub = (Block(sketch, name) for name in ("unserved", "dumped", STARVED[0]))
    penalties, hours = hub.penalties, hub.hours
    if sketch.demands[carrier]:
        demand_kw = as_expression(sum(sketch.demands[carrier]))
        if any(number >= 0 for number, _ in demand_kw.terms):
            unserved_kw = unserved.variable()
            unserved.require(unserved_kw <= demand_kw)
        else:
            unserved_kw = unserved.variable(high=demand_kw)
        unserved.supply(carrier, unserved_kw)
        unserved.setpoint(carrier, unserved_kw)
        unserved.cost("unserved", unserved_kw * (penalties.unserved * hours))
    dumped_kw = dumped.variable()
    dumped.supply(carrier, -dumped_kw)
    dumped.setpoint(carrier, dumped_kw)
    dumped.cost("dumped", dumped_kw * (penalties.dumped * hours))
    # Keeps a plan feasible when a unit that may not stop loses its input. The plant then trips the unit.
    starved_kw = hub.variable()
    hub.cost(
        STARVED[1],
        starved_kw * (_STARVED_PER_UNSERVED * max(penalties.unserved, penalties.shortfall) * hours),
    )
    total_kw: Expression = sum((flow for (_, own), flow in sketch.flows.items() if own == carrier), starved_kw + 0.0)
    hub.require(total_kw == 0.0)
