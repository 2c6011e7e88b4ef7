"""The controller's side of the breakdowns: measurements that come late, and times at which it is down."""

from collections.abc import Collection
from typing import Any

from hubloop.controllers.controller import Setpoints
from hubloop.core.site import Site, Situation
from hubloop.core.timeline import Flags
from hubloop.runtime.control import ControlRun, Forecasts, Reports, SentOutcomes


class FaultyControl(ControlRun):
    """Runs a controller whose meters are `delay_steps` late, and that is cut off from the plant in the steps `down`.

    The delay is for the meters of the devices in `late`; what is known in advance needs no meter. A controller
    that is down is not told so. It goes on measuring and planning, as one does that catches up from the site's log.
    """

    def __init__(
        self, *args: Any, delay_steps: int, late: Collection[str], down: Flags | None, fallback: ControlRun | None
    ) -> None:
        super().__init__(*args)
        self._delay_steps, self._late, self._down, self._fallback = delay_steps, late, down, fallback
        # By the step in which they were taken.
        self._readings_kw: dict[int, dict[str, float]] = {}
        # What goes to the plant if the controller is down.
        self._substitute: Setpoints = {}

    def decide(self, index: int, reports: Reports, forecasts: Forecasts, outcomes: SentOutcomes) -> Setpoints:
        """Return the set-points that go to the plant, from a controller that gets the late measurements."""
        if self._delay_steps:
            reports = self._delayed(index, reports, forecasts)
        if self._fallback:
            # It runs all along, so that it has every forecast when it is needed.
            self._substitute = self._fallback.decide(index, reports, forecasts, {})
        return self.sent(index, super().decide(index, reports, forecasts, outcomes))

    def sent(self, index: int, setpoints: Setpoints) -> Setpoints:
        """Return what goes to the plant when the controller gives these set-points."""
        if self._down is not None and self._down[index]:
            return self.commitments.added_to(self._substitute)
        if not self._fallback:
            # Only devices hold theirs. The hub no longer sheds or dumps for a plan.
            devices = self.controller.site.devices
            self._substitute = {name: dict(setpoint) for name, setpoint in setpoints.items() if name in devices}
        return setpoints

    def _seen(self, site: Site, index: int, is_measured: bool) -> Site:
        """Return the site with the vehicles seen so far. Late meters do not show those that come within the step."""
        return super()._seen(site, index, is_measured and not self._delay_steps)

    def _delayed(self, index: int, reports: Reports, forecasts: Forecasts) -> Reports:
        """Return the reports with the old meter readings. Until the first one arrives, the forecast stands in."""
        late = [name for name, report in reports.items() if "metered" in report and name in self._late]
        self._readings_kw[index] = {name: reports[name]["metered"] for name in late}
        if index >= self._delay_steps:
            readings_kw = self._readings_kw.pop(index - self._delay_steps)
        else:
            issued = {**self._issued, **{name: (index, values) for name, values in forecasts.items()}}
            site = self._expectation.site(index, forecasts) or self.controller.site
            unmeasured = Situation(site, index, {}, {}, issued)
            readings_kw = {name: unmeasured.forecast(name, 1).item() for name in late}
        return {**reports, **{name: {**reports[name], "metered": kw} for name, kw in readings_kw.items()}}
