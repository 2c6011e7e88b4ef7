"""PV and wind in the plant."""

from collections.abc import Mapping

from hubloop.scenarios._device import TOLERANCE_KW, Power
from hubloop.scenarios._kinds.renewable import RenewableParameters
from hubloop.scenarios._timeline import Floats, Timeline
from hubloop.simulators._physics import Offer, Outcome, Physics, Step


class RenewablePhysics(RenewableParameters, Physics):
    def offer(self, step: Step) -> Offer:
        available_kw = self.available_kw.item(step.index) * self.efficiency
        # A plan that curtails nothing wants all there is, however much it expected.
        is_capped = step.setpoint.get("curtail_kw", 1.0) > TOLERANCE_KW and "power_kw" in step.setpoint
        wanted_kw = min(step.setpoint["power_kw"], available_kw) if is_capped else available_kw
        if "power_kw" not in step.setpoint:
            wanted_kw = available_kw - step.setpoint.get("curtail_kw", 0.0)
        return Offer.between(self.carrier, wanted_kw, 0.0, available_kw, "curtailment")

    def commit(self, step: Step, power_kw: Power) -> Outcome:
        readings = {"available_kw": 0.0 if step.is_out else self.available_kw.item(step.index) * self.efficiency}
        return Outcome({}, {"om": power_kw[self.carrier] * self.om_price * step.hours}, readings)

    def figures(self, columns: Mapping[str, Floats], timeline: Timeline) -> dict[str, float]:
        available_kwh = columns["available_kw"].sum() * timeline.step_h
        used_kwh = columns[f"{self.carrier}_kw"].sum() * timeline.step_h
        return {
            f"{self.source}_available_kwh": available_kwh,
            f"{self.source}_used_kwh": used_kwh,
            f"{self.source}_curtailed_kwh": max(available_kwh - used_kwh, 0.0),
        }
