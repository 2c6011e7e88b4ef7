"""This module shares a car park's power among the vehicles that are plugged in, by least laxity first."""

from collections.abc import Sequence
from dataclasses import dataclass

from hubloop.core.carriers import TOLERANCE_KW

# Far below what a result counts as power, and above the rounding of a sum.
_ROUNDING_KW = TOLERANCE_KW / 100


@dataclass(slots=True)
class Vehicle:
    """This is a vehicle that is plugged in, during one step."""

    place: int
    owed_kwh: float
    # How long it could wait and still be served by its stated departure.
    slack_h: float
    # It draws nothing, or between these, or it gives up to `most_given_kw`.
    least_kw: float
    most_kw: float
    most_given_kw: float
    # Negative while it discharges.
    draw_kw: float = 0.0

    def follow(self, wanted_kw: float) -> None:
        """Set its draw to the nearest that it can have."""
        if wanted_kw > self.least_kw / 2:
            self.draw_kw = min(max(wanted_kw, self.least_kw), self.most_kw)
        else:
            self.draw_kw = min(max(wanted_kw, -self.most_given_kw), 0.0)


def share_out(vehicles: Sequence[Vehicle], total_kw: float) -> None:
    """Change the draws until they come as near to a total as they may. The list has the most urgent vehicle first.

    To draw less, it throttles, then stops and then discharges vehicles, the least urgent first. To draw more, it ends
    discharging and then charges, the most urgent first.
    """
    excess_kw = sum(vehicle.draw_kw for vehicle in vehicles) - total_kw
    for stage in ("throttle", "stop", "discharge"):
        for vehicle in reversed(vehicles):
            if excess_kw > _ROUNDING_KW and (vehicle.draw_kw > 0 or stage == "discharge"):
                lowest_kw = vehicle.least_kw if stage == "throttle" else -vehicle.most_given_kw
                cut_kw = vehicle.draw_kw if stage == "stop" else min(excess_kw, vehicle.draw_kw - lowest_kw)
                vehicle.draw_kw -= cut_kw
                excess_kw -= cut_kw
    for vehicle in vehicles:
        if excess_kw < 0 and vehicle.draw_kw < 0:
            rise_kw = -max(excess_kw, vehicle.draw_kw)
            vehicle.draw_kw += rise_kw
            excess_kw += rise_kw
    for vehicle in vehicles:
        raised_kw = min(vehicle.draw_kw - excess_kw, vehicle.most_kw)
        if excess_kw < 0 and raised_kw >= vehicle.least_kw - _ROUNDING_KW:
            excess_kw += raised_kw - vehicle.draw_kw
            vehicle.draw_kw = raised_kw
