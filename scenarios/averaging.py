"""This module warns where taking each step's mean changes the bill, because two series vary together within a step.

A series that varies alone keeps its energy and its cost. But the mean of price × load is not the product of their
means, and a load's peak is not covered by sunshine that came a quarter of an hour later.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from hubloop.core.device import Device, forecast_series, stand_in_of
from hubloop.core.fields import Context
from hubloop.core.timeline import Floats, Integers
from hubloop.core.traits import joined_with, traits_of
from hubloop.scenarios.series.coverage import Pieces
from hubloop.scenarios.uncertain import series_in

# Smaller errors than these shares are not worth a warning.
_NOTABLE_COST_SHARE, _NOTABLE_ENERGY_SHARE = 0.001, 0.02
_REMEDY = "Shorten time.step to the data's own interval."


class _AveragedSeries(NamedTuple):
    """This is a series both as the run uses it, with one mean a step, and as it was given."""

    label: str
    means: Pieces
    # As it was given; the same object as `means` if it is level within each step.
    given: Pieces

    @property
    def varies(self) -> bool:
        return self.given is not self.means


def averaging_warnings(devices: Mapping[str, Device], context: Context) -> Iterator[str]:
    """Yield a warning for the worst error in a cost, and one for each bus whose deficit the means hide."""
    if len(context.averaged) < 2:
        return
    edges_s = context.timeline.edges_s

    def series(key: str, values: Floats, factor: float = 1.0) -> _AveragedSeries:
        means = Pieces(edges_s, values * factor)
        for averaged in (averaged for averaged in context.averaged if averaged.means is values):
            label = f"{key} ({averaged.source})" if averaged.source else key
            return _AveragedSeries(label, means, Pieces(averaged.cuts_s, averaged.values * factor))
        return _AveragedSeries(key, means, means)

    prices, draws = [], dict[str, list[_AveragedSeries]]()
    for name, device in devices.items():
        planned = stand_in_of(device) or device
        prices += [series(f"{name}.{key}", values) for key, values in series_in(planned).items() if "price" in key]
        if planned.forecast_key and planned.role in ("load", "generation"):
            factor = 1.0 if planned.role == "load" else -traits_of(planned).power_per_series_kw
            bus = min(joined_with(planned.carriers()[0], devices))
            draws.setdefault(bus, []).append(series(f"{name}.{planned.forecast_key}", forecast_series(planned), factor))
    powers = [power for on_bus in draws.values() for power in on_bus if power.varies]
    errors = [(_cost_error(*pair), pair[0].label, pair[1].label) for pair in product(prices, powers) if pair[0].varies]
    if errors and (worst := max(errors))[0] > _NOTABLE_COST_SHARE:
        yield (
            f"{worst[1]} and {worst[2]} both vary within a step. The run takes each step's means, which puts the cost "
            f"of that energy off by {100 * worst[0]:.2g} %. {_REMEDY}"
        )
    for on_bus in draws.values():
        varying = [power.label for power in on_bus if power.varies]
        if len(varying) > 1 and (hidden := _hidden_deficit_share(on_bus)) > _NOTABLE_ENERGY_SHARE:
            yield (
                f"{varying[0]} and {varying[1]} both vary within a step. The run takes each step's means, which hides "
                f"{100 * hidden:.0f} % of the demand that own generation does not cover. {_REMEDY}"
            )


def _common_cuts_s(series: Sequence[_AveragedSeries]) -> Integers:
    """Return the times within the run at which a step begins or any of these series changes."""
    edges_s = series[0].means.cuts_s
    return np.unique(np.concatenate([edges_s, *(part.given.cuts_s.clip(edges_s[0], edges_s[-1]) for part in series)]))


def _cost_error(price: _AveragedSeries, power: _AveragedSeries) -> float:
    """Return by how much the means put the cost of this power off, as a share of the true cost."""
    cuts_s = _common_cuts_s([price, power])
    true = price.given.means(cuts_s) * power.given.means(cuts_s) * np.diff(cuts_s)
    averaged = price.means.values * power.means.values * np.diff(price.means.cuts_s)
    return float(abs(true.sum() - averaged.sum()) / (abs(true).sum() or abs(averaged).sum() or 1.0))


def _hidden_deficit_share(draws: Sequence[_AveragedSeries]) -> float:
    """Return the share of the true deficit, which is demand above generation, that the means do not show."""
    cuts_s = _common_cuts_s(draws)
    true_kw = np.sum([draw.given.means(cuts_s) for draw in draws], axis=0)
    averaged_kw = np.sum([draw.means.values for draw in draws], axis=0)
    true, averaged = true_kw.clip(0) @ np.diff(cuts_s), averaged_kw.clip(0) @ np.diff(draws[0].means.cuts_s)
    return float(1 - averaged / true) if true else 0.0
