"""Each connection's bill by billing period and part: as the summary holds it, and as a table of text."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from hubloop.core.traits import accounting_of
from hubloop.formats.text import number
from hubloop.results.accounts import Accounts

# One connection's periods, as in the summary.
Bills = Sequence[Mapping[str, Any]]
_PLAIN_KINDS = ("purchases", "sales")


class BillTable(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    total: list[str]


def period_bills(accounts: Accounts) -> dict[str, list[dict[str, Any]]]:
    """By device. A period's start and end are those of its steps in the run."""
    timeline = accounts.setup.timeline
    bills: dict[str, list[dict[str, Any]]] = {}
    for name, device in accounts.setup.plant.items():
        for steps, parts in accounting_of(device).bills_by_period(accounts.columns[name], timeline):
            start, end = (
                pd.Timestamp(timeline.edges_s.item(step), unit="s", tz=timeline.timezone).isoformat()
                for step in (steps.start, steps.stop)
            )
            # Adding zero turns -0.0 into 0.0.
            lines = [part._asdict() | {"cost": part.cost + 0.0} for part in parts]
            total = sum(part.cost for part in parts)
            bills.setdefault(name, []).append({"start": start, "end": end, "total": total, "parts": lines})
    return bills


def has_period_charges(bills: Bills) -> bool:
    """Whether there is more to pay than a price for each kWh."""
    return any(part["kind"] not in _PLAIN_KINDS for part in bills[0]["parts"])


def period_label(bill: Mapping[str, Any]) -> str:
    """Its first and last day."""
    first, last = pd.Timestamp(bill["start"]), pd.Timestamp(bill["end"]) - pd.Timedelta(seconds=1)
    if first.date() == last.date():
        return f"{first:%Y-%m-%d}"
    return f"{first:%Y-%m-%d} to {last:%m-%d}"


def bill_as_table(name: str, bills: Bills, currency: str) -> BillTable:
    """A row for each period, or for each part where there is one period."""
    unit = f" ({currency})" if currency else ""
    total = number(sum(bill["total"] for bill in bills), digits=2)
    if len(bills) == 1:
        rows = [
            [part["name"], number(part["quantity"], part["unit"]), number(part["cost"], digits=2)]
            for part in bills[0]["parts"]
        ]
        title = f"The bill of {name}, {period_label(bills[0])}"
        return BillTable(title, ["Part", "Quantity", f"Cost{unit}"], rows, ["Total", "", total])
    costs = [[part["cost"] for part in bill["parts"]] for bill in bills]
    rows = [
        [period_label(bill), *(number(cost, digits=2) for cost in (*own, bill["total"]))]
        for bill, own in zip(bills, costs, strict=True)
    ]
    sums = [number(sum(part_costs), digits=2) for part_costs in zip(*costs, strict=True)]
    header = ["Period", *(part["name"] for part in bills[0]["parts"]), "Total"]
    return BillTable(f"The bill of {name} by period{unit}", header, rows, ["Total", *sums, total])
