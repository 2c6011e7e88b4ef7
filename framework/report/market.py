"""This module draws what a site committed on a day-ahead market, and what it paid for missing that."""

from hubloop.report.model import Chart, Look, Panel, Section, Series
from hubloop.report.run_view import RunView
from hubloop.report.style import BLUE, GREY, INK, VERMILION
from hubloop.report.text import amount, shortened, with_unit


def market_section(view: RunView) -> Section:
    """Return the section with a chart for each connection that commits."""
    names = [name for name in view.of_role("connection") if "deviation_cost" in view.columns[name]]
    text = "Import is above zero. The site is short where it imports more, or exports less, than it has committed."
    return Section("Day-ahead market", text, [_commitment_chart(view, name) for name in names])


def _commitment_chart(view: RunView, name: str) -> Chart:
    """Draw the commitment over the exchange, their difference, and what that difference has cost so far."""
    columns, device = view.columns[name], view.devices[name]
    committed_kw, imbalance_kw = columns["committed_kw"], columns["imbalance_kw"]
    exchange = Series("fill", "exchange", committed_kw + imbalance_kw, Look(GREY))
    short = Series("fill", "short", imbalance_kw.clip(min=0), Look(VERMILION))
    long = Series("fill", "long", imbalance_kw.clip(max=0), Look(BLUE))
    cost = Series(
        "total", "cost of the difference so far", columns["deviation_cost"].cumsum(), Look(VERMILION), initial=0.0
    )
    panels = [
        Panel("Import (kW)", [exchange, Series("line", "commitment", committed_kw, Look(INK))]),
        Panel("Difference (kW)", [short, long], height_px=110),
        Panel(with_unit("Cost", shortened(view.currency, 12)), [cost], height_px=100),
    ]
    short_text, long_text = (amount(device[f"imbalance_{side}_kwh"], "kWh", 1) for side in ("short", "long"))
    caption = f"It was {short_text} short and {long_text} long. Against committing the same exchange a day ahead, "
    caption += f"that cost {amount(device['deviation_cost'], view.currency)}."
    return Chart(f"market.{name}", f"{name}: commitment and exchange", caption, panels)
