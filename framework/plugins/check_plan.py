"""These checks compare a device's planning block with its physics."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hubloop.controllers.milp.formulation import formulate_site
from hubloop.controllers.milp.program import Plan, Program
from hubloop.controllers.milp.solver import Solver
from hubloop.controllers.milp.time_grid import TimeGrid
from hubloop.core.block import Formulation
from hubloop.core.carriers import Setpoint
from hubloop.core.device import Device, Step, is_disturbance, stand_in_of
from hubloop.core.guard import guarded
from hubloop.core.penalties import Penalties
from hubloop.core.site import Site, Situation
from hubloop.core.timeline import Floats, Timeline
from hubloop.core.wording import count
from hubloop.runtime.pre_run import ample_connection
from hubloop.scenarios.scenario import Scenario
from hubloop.simulators.plant.device_run import call_into, starting_state
from hubloop.simulators.plant.plugin_checks import CheckedPhysics
from hubloop.simulators.plant.record import DeviceRecord
from hubloop.simulators.storage import Storage

# Enough for two days of quarter hours, and few enough for a check to take seconds.
MOST_STEPS = 200
# No microgrid's device reaches 100 GW, so a power above it shows a missing bound.
UNLIMITED_KW = 1e8
# These drive a plan into its corners: the highest price, and in how many of the first steps prices are negative.
# Those are few, as each such step makes the solve mixed-integer.
_PRICE_DRAWS = ((30.0, 0), (0.3, 8), (3.0, 24))
# Far above those prices, so that a plan never sheds or dumps for gain.
_PENALTIES = Penalties(unserved=1e4, dumped=1e4, shortfall=300)
_SOLVE_LIMIT_S = 30.0
# For each unit of a state in each step: far below those prices, and far above the solver's tolerance.
_SLACK_PRICE = 1e-4
# A borrowed block is meant to be rough; beyond this share of a quantity's range it is a mistake.
_ROUGH_SHARE = 0.25


@dataclass
class Findings:
    """The findings of `hubloop.check` are sentences. A sound plug-in has no `faults`."""

    checked: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        verdict = count(len(self.faults), "fault") if self.faults else "no faults"
        lines = [*(f"fault: {text}" for text in self.faults), *(f"note: {text}" for text in self.notes)]
        return "\n".join([*lines, f"Checked {', '.join(self.checked)}: {verdict}."])


@dataclass
class Seen:
    """This records what the plans showed of a block: its set-points, and the bounds of its states."""

    setpoints: list[Setpoint] = field(default_factory=list)
    state_ranges: dict[str, tuple[Any, Any]] = field(default_factory=dict)


# By quantity, a row for each step: the step, the plan's value, the plant's, and the value that both started from.
Rows = defaultdict[str, list[tuple[int, float, float, float]]]


def compare_with_plans(name: str, device: Device, scenario: Scenario, findings: Findings) -> Seen:
    """Plan the device alone against wild prices, and play each step of each plan on the physics."""
    seen, timeline = Seen(), scenario.timeline
    if is_disturbance(device):
        return seen
    planned = (stand_in_of(device) or device).model_copy(update={"outages": ()})
    rows: Rows = defaultdict(list)
    for seed, (highest_price, negative_steps) in enumerate(_PRICE_DRAWS):
        rng, markets = np.random.default_rng(seed), {}
        for carrier in device.carriers():
            spells = (rng.random(timeline.count) < 0.25).cumsum()
            prices = rng.uniform(0, highest_price, timeline.count + 1)[spells]
            prices[:negative_steps] *= -1
            markets[f" bus:{carrier}"] = ample_connection(scenario, carrier, prices)
        site = Site(timeline, {name: planned, **markets}, device.carriers(), _PENALTIES)
        if fault := _play(name, device, site, rows, seen):
            findings.faults.append(f"{name}: {fault}")
            return seen
    _report(name, rows, stand_in_of(device) is not None, timeline, findings)
    return seen


def _play(name: str, device: Device, site: Site, rows: Rows, seen: Seen) -> str | None:
    """Make one plan, and add a row for each quantity in each of its steps. Return the fault that ends the check, if
    any.
    """
    timeline, steps = site.timeline, min(site.timeline.count, MOST_STEPS)
    start = {other: starting_state(kind, timeline) for other, kind in {**site.devices, name: device}.items()}
    with guarded(call_into(name, device, timeline, 0)._replace(who=f"the plan of device {name!r}")):
        formulation = formulate_site(site, is_open_ended=False)
        _discourage_slack(formulation)
        program = Program(formulation, TimeGrid.of_single_steps(0, steps))
        knowns = program.knowns(Situation(site, 0, start, {}, {}), steps)
    solution = Solver(program.structure, "scip").solve(program.bounds(0, steps, knowns), _SOLVE_LIMIT_S)
    if solution.values is None:
        return f"its block has no plan, even with every carrier on tap: the solve {solution.status}."
    plan, costs = Plan(program, steps, solution.values, knowns), program.costs(solution.values, knowns)
    states = {key: variable for (owner, key), variable in formulation.states.items() if owner == name}
    expressions = {**states, **{f"{key} in kg": kg for (_, key), kg in formulation.emissions.items()}}
    values = program.evaluate(program.compile([*expressions.values(), 0.0]), solution.values, knowns)
    planned = dict(zip(expressions, values, strict=False))
    unknowns = {key: formulation.unknowns[variable.number] for key, variable in states.items()}
    seen.state_ranges = {key: (unknown.low, unknown.high) for key, unknown in unknowns.items()}
    physics, state = CheckedPhysics(device), start[name]
    for index in range(steps):
        setpoints, flows_kw = plan.at(index)
        if max(map(abs, flows_kw[name].values())) > UNLIMITED_KW:
            return "range: its block allows unlimited power. Give its variables bounds."
        step = Step(index, timeline.step_h, state, setpoints.get(name, {}), timeline)
        seen.setpoints.append(step.setpoint)
        with guarded(call_into(name, device, timeline, index)):
            power_kw = physics.offer(step).power_kw
            outcome = physics.commit(step, power_kw)
        for carrier, plant_kw in power_kw.items():
            rows[f"{carrier}_kw"].append((index, flows_kw[name][carrier], plant_kw, 0.0))
        billed = {**outcome.costs, "shortfall": outcome.shortfall_kwh * _PENALTIES.shortfall}
        for kind in dict.fromkeys((*billed, *(kind for owner, kind in costs if owner == name))):
            expected = costs[name, kind][index] if (name, kind) in costs else 0.0
            label, unit = ("shortfall_kwh", _PENALTIES.shortfall) if kind == "shortfall" else (f"cost {kind!r}", 1.0)
            rows[label].append((index, expected / unit, billed.get(kind, 0.0) / unit, 0.0))
        for pollutant in device.pollutants():
            label = f"{pollutant} in kg"
            expected = planned[label][index] if label in planned else 0.0
            rows[label].append((index, expected, outcome.emitted_kg.get(pollutant, 0.0), 0.0))
        # The next step starts from the plan's state, so that each difference belongs to one step.
        state = {**state, **outcome.state}
        for key, unknown in unknowns.items():
            if np.broadcast_to(unknown.where, timeline.count)[index]:
                rows[key].append((index, planned[key][index], state[key], step.state[key]))
                state[key] = float(planned[key][index])
    _forgive_timing(rows, steps)
    return None


def _discourage_slack(formulation: Formulation) -> None:
    """Push each state against its bound. A rule such as `peak >= peak.before` leaves slack that the plant lacks."""
    for state in formulation.states.values():
        for rule in formulation.rules:
            terms = rule.constraint.excess.terms
            if not rule.constraint.is_equality and (state.number, 0) in terms and (state.number, 1) in terms:
                formulation.steering.append(state * (-_SLACK_PRICE * np.sign(terms[state.number, 0])))


def _forgive_timing(rows: Rows, steps: int) -> None:
    """Accept a cost whose sum over the last plan agrees, since a plan may book a charge on a peak in any
    earlier step.
    """
    for label, quantity_rows in rows.items():
        _, planned, real, _ = np.array(quantity_rows[-steps:]).T
        if label.startswith("cost") and abs(planned.sum() - real.sum()) <= 1e-6 * abs(real).sum():
            quantity_rows[-steps:] = [
                (step, billed, billed, before) for step, _, billed, before in quantity_rows[-steps:]
            ]


def compare_outside(name: str, device: Device, record: DeviceRecord, timeline: Timeline, findings: Findings) -> None:
    """Compare an outside simulator with its stand-in over one closed-loop run, since its state cannot be set."""
    if (stand_in := stand_in_of(device)) is None:
        return
    rows: Rows = defaultdict(list)
    power_kw: Mapping[str, Floats] = record.power_kw.arrays(timeline.count)
    for carrier, expected_kw in record.expected_kw.arrays(timeline.count).items():
        steps = np.flatnonzero(~np.isnan(expected_kw))
        rows[f"{carrier}_kw"] = [(int(at), expected_kw[at], power_kw[carrier][at], 0.0) for at in steps]
    if not any(abs(row[1]) > 1e-6 for quantity_rows in rows.values() for row in quantity_rows):
        findings.notes.append(f"{name} was never planned to run, so this scenario says little about its block.")
    if isinstance(stand_in, Storage):
        levels_kwh = [device.initial_state()["energy_kwh"], *record.values["energy_kwh"]]
        for index, plant_kw in enumerate(power_kw[stand_in.carrier].tolist()):
            step = Step(index, timeline.step_h, {"energy_kwh": levels_kwh[index]}, {}, timeline)
            expected_kwh = stand_in.commit(step, {stand_in.carrier: plant_kw}).state["energy_kwh"]
            rows["energy_kwh"].append((index, expected_kwh, levels_kwh[index + 1], levels_kwh[index]))
    _report(name, rows, True, timeline, findings)


def _report(name: str, rows: Rows, is_borrowed: bool, timeline: Timeline, findings: Findings) -> None:
    """Add a fault for each quantity in which plan and plant differ, or a note where a borrowed block is only rough."""
    for label, quantity_rows in rows.items():
        step, planned, real, before = np.array(quantity_rows).reshape(-1, 4).T
        size = max(np.abs(planned).max(initial=0), np.abs(real).max(initial=0))
        if np.abs(planned - real).max(initial=0) <= 1e-5 * (1 + size):
            continue
        worst = int(np.abs(planned - real).argmax())
        off = abs(planned[worst] - real[worst])
        when = timeline.label(int(step[worst]))
        example = f"at {when} the plan has {planned[worst] + 0:.6g} and the plant {real[worst] + 0:.6g}"
        if (planned - before) @ (real - before) < 0:
            text = f"{name}: sign: {label} goes one way in the plan and the other in the plant; {example}."
            findings.faults.append(f"{text} Power is positive into the bus.")
            continue
        amount = f"{off:.4g} in a step ({100 * off / size:.3g} % of its largest value)"
        text = f"{name}: plan and physics differ in {label} by up to {amount}; {example}."
        is_rough = is_borrowed and (off <= _ROUGH_SHARE * size or label.startswith(("cost", "shortfall")))
        (findings.notes if is_rough else findings.faults).append(text)
