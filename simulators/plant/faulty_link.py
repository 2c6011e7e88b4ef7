"""Delays and holds the messages between one device and the controller. The device's physics are never touched."""

from hubloop.core.carriers import Setpoint
from hubloop.core.timeline import Flags
from hubloop.simulators.plant.device_run import Report


class FaultyLink:
    """The line to one device whose commands are late or stuck, or whose readings are frozen, in some steps.

    Steps must come in order, but one step may be asked about more than once.
    """

    def __init__(self, delay_steps: int, stuck: Flags | None, frozen: Flags | None) -> None:
        self._delay_steps, self._stuck, self._frozen = delay_steps, stuck, frozen
        # By the step in which it is due.
        self._on_the_way: dict[int, Setpoint] = {}
        # What the device obeys, and what the controller was told, each with its step.
        self._obeyed: tuple[int, Setpoint] = (-1, {})
        self._told: tuple[int, Report] = (-1, {"state": {}})

    def is_stuck(self, index: int) -> bool:
        """Return whether the device ignores what arrives in this step."""
        return self._stuck is not None and bool(self._stuck[index])

    def command(self, index: int, sent: Setpoint) -> Setpoint:
        """Return the set-point that the device obeys in this step, in which the controller sends this one."""
        if self._obeyed[0] < index:
            # A copy, since a controller may reuse its dict.
            self._on_the_way[index + self._delay_steps] = dict(sent)
            arrived = self._on_the_way.pop(index, {})
            self._obeyed = (index, self._obeyed[1] if self.is_stuck(index) else arrived)
        return self._obeyed[1]

    def measurement(self, index: int, report: Report) -> Report:
        """Return what the controller is told as this step begins, given the device's true report.

        In a fault's first step the report is still true. It is then repeated for as long as the fault holds.
        """
        told_at, before = self._told
        if told_at < index:
            if index and self._frozen is not None and self._frozen[index - 1]:
                # A device that froze before the first step has never reported any power.
                nothing = dict.fromkeys(report["power_kw"], 0.0)
                still: Report = {**before, "power_kw": before.get("power_kw", nothing)}
                # After the run's last step there is no flag, and the fault goes on.
                report = still if self._frozen[index : index + 1].all() else report.copy()
                if "metered" in before:
                    report["measured"] = before["metered"]
            self._told = (index, report)
        return self._told[1]
