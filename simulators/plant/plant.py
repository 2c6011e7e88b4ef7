"""The plant of one run: its devices, the hub that balances them, and the record of what they did.

    controller ── set-points ──▶ command ──▶ offer ──▶ balance ──▶ commit ──▶ the record
    controller ◀─────────────── measurement ◀──────────────────────┘

Whatever steps a plant calls this class: the mosaik adapters one part at a time, and `Env` and the check of the optimum
through `step`. Commands come in only through `command`, and measurements go out only through `measurement`, so
that is where a device's faults and its command delay act.
"""

from collections.abc import Mapping
from functools import cached_property, partial

from hubloop.core.carriers import Power, Setpoint
from hubloop.core.device import Offer
from hubloop.core.timeline import Flags
from hubloop.core.traits import OwnGenerationPool, own_generation_pools
from hubloop.simulators.connection import BID
from hubloop.simulators.hub.balance import Balance, Hub, Offers
from hubloop.simulators.hub.own_generation import within_own_generation
from hubloop.simulators.plant.device_run import DeviceRun, MarketRun, OutsideValues, Report
from hubloop.simulators.plant.record import Record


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


class Plant:
    """Steps the devices and the hub of one run, and writes what they did into its record."""

    def __init__(self, hub: Hub, record: Record) -> None:
        self.hub, self.record = hub, record
        self.devices: dict[str, DeviceRun] = {}
        # For the devices with faults or a command delay.
        self.links: dict[str, FaultyLink] = {}

    def measurement(self, name: str) -> Report:
        """Return what forecasts and controllers are told of a device as a step begins."""
        run, link = self.devices[name], self.links.get(name)
        return link.measurement(run.steps_done, run.report) if link else run.report

    def measurements(self) -> dict[str, Report]:
        """Return the measurement of every device."""
        return {name: self.measurement(name) for name in self.devices}

    def command(self, name: str, index: int, setpoints: Mapping[str, Setpoint]) -> Setpoint:
        """Return the set-point that reaches a device in this step, given those that the controller sends in it."""
        sent, link = setpoints.get(name, {}), self.links.get(name)
        arrived = link.command(index, sent) if link else sent
        # A bid goes to the market, and not over the device's link.
        return {**arrived, BID: sent[BID]} if BID in sent and isinstance(self.devices[name], MarketRun) else arrived

    def offer(self, name: str, index: int, setpoints: Mapping[str, Setpoint]) -> Offer | None:
        """Give a device its command, and return its offer. An outside simulator has none here: its meter offers."""
        run = self.devices[name]
        if name in self.links:
            run.is_stuck = self.links[name].is_stuck(index)
        try:
            run.begin(index, self.command(name, index, setpoints))
        except Exception as error:
            raise run.failure(index, error)  # noqa: B904
        return run.last_offer

    def balance(self, index: int, offers: Offers, setpoints: Mapping[str, Setpoint]) -> Balance:
        """Let the hub settle the offers, and record what is left. `setpoints` say what the plan sheds and dumps."""
        unserved_kw, dumped_kw = setpoints.get("unserved", {}), setpoints.get("dumped", {})
        settle = partial(self.hub.balance, unserved_kw=unserved_kw, dumped_kw=dumped_kw, step=index)
        held = {name: self.devices[name] for name in self._pools}
        credits_kw = {name: run.device._own_generation_credit_kw(run.step) for name, run in held.items()}
        balance, left_kw = (
            within_own_generation(settle, offers, self._pools, credits_kw) if held else (settle(offers), {})
        )
        for name, run in held.items():
            run.step.own_generation_kw = left_kw[name]
        self.record.add_balance(index, balance)
        return balance

    @cached_property
    def _pools(self) -> dict[str, OwnGenerationPool]:
        return own_generation_pools({name: run.device for name, run in self.devices.items()})

    def commit(self, name: str, index: int, power_kw: Power | None, outside: OutsideValues | None = None) -> Report:
        """Run a device's step at the power that the hub gave it, or else as it offered, and return its true report."""
        run = self.devices[name]
        try:
            run.finish(index, power_kw, outside)
        except Exception as error:
            raise run.failure(index, error)  # noqa: B904
        return run.report

    def step(self, index: int, setpoints: Mapping[str, Setpoint]) -> None:
        """Offer, balance, commit and record one step without mosaik, which only outside simulators need."""
        offers = {name: self.offer(name, index, setpoints) or () for name in self.devices}
        power_kw = self.balance(index, offers, setpoints).power_kw
        self.record.add_step({name: self.commit(name, index, power_kw[name]) for name in self.devices})

    def record_finished_step(self) -> None:
        """Record a step that all devices have committed, where the world stopped before the recorder took it in."""
        if self.devices and all(run.steps_done == self.record.steps + 1 for run in self.devices.values()):
            self.record.add_step({name: run.report for name, run in self.devices.items()})
