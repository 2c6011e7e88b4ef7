"""Shows planners a device that has no planning block as power that they cannot change."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self, cast

import numpy as np

from hubloop.core.block import Block
from hubloop.core.carriers import Power
from hubloop.core.device import Device, Step
from hubloop.core.expression import Operand
from hubloop.core.penalties import emitted_key
from hubloop.core.timeline import Floats
from hubloop.simulators.plant.record import DeviceRecord


def series_names(name: str, device: Device) -> dict[str, str]:
    """Return the name of a device's forecast by carrier. A forecast is one series, so each further carrier
    has its own.
    """
    return {carrier: f"{name}.{carrier}" if number else name for number, carrier in enumerate(device.carriers())}


@dataclass(frozen=True)
class Realised:
    """What a disturbance did in one run."""

    power_kw: Mapping[str, Floats]
    costs: Mapping[str, Floats] = field(default_factory=dict)
    shortfall_kwh: Floats | None = None
    emitted_kg: Mapping[str, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, device: Device, record: DeviceRecord, steps: int) -> Self:
        """Read it from a device's record of these steps."""
        values = record.values.arrays(steps)
        emitted_kg = {name: np.diff(values[emitted_key(name)], prepend=0) for name in device.pollutants()}
        return cls(record.power_kw.arrays(steps), record.costs.arrays(steps), values.get("shortfall_kwh"), emitted_kg)

    def as_bytes(self) -> bytes:
        """Return all its numbers, as a key that tells whether two runs did the same."""
        series = [*self.power_kw.values(), *self.costs.values(), *self.emitted_kg.values(), self.shortfall_kwh]
        return b"".join(values.tobytes() for values in series if values is not None)


class Disturbance(Device):
    """One carrier's power into the bus. The entry for a device's first carrier plans all of them."""

    forecast_key = "power_kw"

    carrier: str
    power_kw: Any
    # The device as the controller believes it to be; None in the entries for further carriers.
    device: Any = None
    # Known only with foresight.
    realised: Any = None

    def unprompted_kw(self, step: Step) -> Power | None:
        """Return what the device itself says. The entries for its further carriers add nothing to that."""
        return cast(Device, self.device).unprompted_kw(step) if self.device else {}

    def plan(self, block: Block) -> None:
        """State the device's power as known, and with foresight also its costs and emissions."""
        if self.device is None:
            return
        for carrier, series in series_names(block.device, self.device).items():
            # What it draws is demand: where supply runs short, the plant leaves it unserved too.
            block.supply(carrier, self._part_kw(block, carrier, series, 1.0))
            block.demand(carrier, self._part_kw(block, carrier, series, -1.0))
        if self.realised is None:
            return
        for kind, amounts in self.realised.costs.items():
            block.cost(kind, amounts)
        if self.realised.shortfall_kwh is not None:
            block.cost("shortfall", self.realised.shortfall_kwh * block.penalties.shortfall)
        for pollutant, mass_kg in self.realised.emitted_kg.items():
            block.emit(pollutant, mass_kg)

    def _part_kw(self, block: Block, carrier: str, series: str, sign: float) -> Operand:
        """Return what the device feeds (`sign` 1) or draws (-1): as realised, or else as forecast."""
        if self.realised is not None:
            return np.asarray((sign * self.realised.power_kw[carrier]).clip(0))
        return block.known(lambda now, steps: (sign * now.forecast(series, steps)).clip(0))


def as_disturbance(name: str, device: Device, steps: int, realised: Realised | None) -> dict[str, Disturbance]:
    """Return the entries that stand for a device in a planner's site, one for each of its carriers."""
    return {
        series: Disturbance.model_construct(
            carrier=carrier,
            power_kw=realised.power_kw[carrier] if realised else np.full(steps, np.nan),
            device=device if series == name else None,
            realised=realised,
        )
        for carrier, series in series_names(name, device).items()
    }
