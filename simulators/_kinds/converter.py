"""A converter in the plant."""

from collections.abc import Mapping
from typing import Self

import numpy as np
from pydantic import PrivateAttr

from hubloop.scenarios._device import Parameters, Power, State
from hubloop.scenarios._kinds.converter import ConverterParameters
from hubloop.scenarios._kinds.load import LoadParameters
from hubloop.scenarios._timeline import Floats, Timeline
from hubloop.simulators._physics import TRIP, Move, Offer, Outcome, Physics, Step


class ConverterPhysics(ConverterParameters, Physics):
    # The carrier and the demand that a unit with `follows` senses.
    _followed: tuple[str, Floats] = PrivateAttr()

    def installed_among(self, devices: Mapping[str, Parameters], timeline: Timeline) -> Self:
        load = devices.get(self.follows or "")
        if not isinstance(load, LoadParameters):
            return self
        unit = self.model_copy()
        unit._followed = (load.carrier, load.demand_kw * load.response * ~load.out_of_service(timeline))
        return unit

    def initial_state(self) -> State:
        return {"output_kw": self.initial_kw} | ({"held_h": 0.0} if self.min_kw else {})

    def offer(self, step: Step) -> Offer:
        if self.follows:
            carrier, demand_kw = self._followed
            wanted_kw = None
            low_kw = high_kw = self.tracking_kw(step.state, step.index, carrier, demand_kw.item(step.index), step.hours)
        else:
            # Starting and stopping is the controller's decision, never the hub's.
            wanted_kw = step.setpoint.get("output_kw")
            low_kw, high_kw = self.range_kw(step.state, wanted_kw, step.hours)
        output_kw = min(max(wanted_kw or 0.0, low_kw), high_kw)
        more, less = self._moves(step, output_kw, high_kw), self._moves(step, output_kw, low_kw)
        if low_kw:
            less.append(Move(TRIP, self.power_kw(step.index, 0.0)))
        clipped_kw = 0.0 if wanted_kw is None else abs(wanted_kw - output_kw)
        return Offer(self.power_kw(step.index, output_kw), more, less, clipped_kw)

    def commit(self, step: Step, power_kw: Power) -> Outcome:
        output_kw = power_kw[self.first_output]
        costs = {"om": output_kw * self.om_price * step.hours}
        if self.min_kw:
            costs["starts"] = self.start_cost if output_kw > 0 and not step.state["output_kw"] else 0.0
        input_kwh = -power_kw[self.input] * step.hours
        emitted_kg = {pollutant: input_kwh * factor.item(step.index) for pollutant, factor in self.emissions.items()}
        return Outcome(self.next_state(step.state, output_kw, step.hours), costs, emitted_kg=emitted_kg)

    def figures(self, columns: Mapping[str, Floats], timeline: Timeline) -> dict[str, float]:
        figures = {"output_kwh": columns["output_kw"].sum() * timeline.step_h}
        if self.min_kw:
            is_on = np.append(self.initial_kw, columns["output_kw"]) > 0
            figures["starts"] = int((is_on[1:] & ~is_on[:-1]).sum())
        return figures

    def _moves(self, step: Step, from_kw: float, to_kw: float) -> list[Move]:
        if from_kw == to_kw:
            return []
        stops_kw = [to_kw]
        if self.part_load:
            corners_kw = self.curve_kw[self.first_output].tolist()
            stops_kw += [kw for kw in corners_kw if min(from_kw, to_kw) < kw < max(from_kw, to_kw)]
            stops_kw.sort(reverse=to_kw < from_kw)
        return [Move("converter", self.power_kw(step.index, kw), self.om_price) for kw in stops_kw]
