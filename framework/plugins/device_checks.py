"""These checks compare a device's planning block with its physics, and drive its physics to every extreme."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hubloop.controllers.milp.formulation import formulate_site
from hubloop.controllers.milp.program import Plan, Program
from hubloop.controllers.milp.solver import Solver
from hubloop.controllers.milp.time_grid import TimeGrid
from hubloop.core.block import Formulation
from hubloop.core.carriers import Power, Setpoint
from hubloop.core.device import Device, Offer, Outcome, Step, is_disturbance, stand_in_of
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
_MOST_STEPS = 200
# No microgrid's device reaches 100 GW, so a power above it shows a missing bound.
_UNLIMITED_KW = 1e8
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
# Two walks hold the highest and the lowest set-point throughout, and three change it at random.
_WALKS = 5
_ABSURD = 100 * _UNLIMITED_KW
_TOLERANCE = 1e-6
# The kind of a fault, of which one example is enough, and its text.
Fault = tuple[str, str]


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
class _Seen:
    """This records what the plans showed of a block: its set-points, and the bounds of its states."""

    setpoints: list[Setpoint] = field(default_factory=list)
    state_ranges: dict[str, tuple[Any, Any]] = field(default_factory=dict)


# By quantity, a row for each step: the step, the plan's value, the plant's, and the value that both started from.
Rows = defaultdict[str, list[tuple[int, float, float, float]]]


def probe(name: str, device: Device, scenario: Scenario, findings: Findings) -> None:
    """Plan the device alone against wild prices and play each plan on its physics. Then drive those to the extremes."""
    seen, timeline = _Seen(), scenario.timeline
    planned = (stand_in_of(device) or device).model_copy(update={"outages": ()})._as_known(has_foresight=True)
    rows: Rows = defaultdict(list)
    for seed, (highest_price, negative_steps) in enumerate(() if is_disturbance(device) else _PRICE_DRAWS):
        rng, markets = np.random.default_rng(seed), {}
        for carrier in device.carriers():
            spells = (rng.random(timeline.count) < 0.25).cumsum()
            prices = rng.uniform(0, highest_price, timeline.count + 1)[spells]
            prices[:negative_steps] *= -1
            markets[f" bus:{carrier}"] = ample_connection(scenario, carrier, prices)
        site = Site(timeline, {name: planned, **markets}, device.carriers(), _PENALTIES)
        if fault := _play(name, device, site, rows, seen):
            findings.faults.append(f"{name}: {fault}")
            break
    else:
        _report(name, rows, stand_in_of(device) is not None, timeline, findings)
    _probe_ranges(name, device, timeline, seen, findings)


def _play(name: str, device: Device, site: Site, rows: Rows, seen: _Seen) -> str | None:
    """Make one plan, and add a row for each quantity in each of its steps. Return the fault that ends the check, if
    any.
    """
    timeline, steps = site.timeline, min(site.timeline.count, _MOST_STEPS)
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
        if _is_unlimited(flows_kw[name]):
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
    for label, table in rows.items():
        _, planned, real, _ = np.array(table[-steps:]).T
        if label.startswith("cost") and abs(planned.sum() - real.sum()) <= 1e-6 * abs(real).sum():
            table[-steps:] = [(step, billed, billed, before) for step, _, billed, before in table[-steps:]]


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


def _probe_ranges(name: str, device: Device, timeline: Timeline, seen: _Seen, findings: Findings) -> None:
    """Walk the device through the run on extreme and planned set-points, and note one example of each kind of fault."""
    keys = device.setpoint_keys or dict.fromkeys(key for asked in seen.setpoints for key in asked) or ["power_kw"]
    extremes: list[Setpoint] = [{}, *({key: value} for key in keys for value in (_ABSURD, -_ABSURD, 0.0, 1.0, -1.0))]
    physics, found = CheckedPhysics(device), dict[str, str]()
    try:
        for walk in range(_WALKS):
            rng, state = np.random.default_rng(walk), starting_state(device, timeline)
            for index in range(min(timeline.count, _MOST_STEPS)):
                # Choices last a while, and in the first walks for good, so that stores run full and empty.
                if not index or (walk > 1 and rng.random() < 0.15):
                    pool = seen.setpoints if seen.setpoints and rng.random() < 0.4 else extremes
                    setpoint = pool[rng.integers(len(pool))] if walk > 1 else extremes[1 + walk]
                    path = ("", "more", "less")[rng.integers(3) if walk > 1 else 0]
                step = Step(index, timeline.step_h, state, setpoint, timeline)
                with guarded(call_into(name, device, timeline, index)):
                    offer = physics.offer(step)
                    for kind, text in _faults(device, physics, step, offer, seen):
                        when = f"at {timeline.label(index)}, set-point {dict(setpoint)}"
                        found.setdefault(kind, f"{name}: {text} ({when}).")
                    if _is_unlimited(offer.power_kw):
                        break
                    moves = [move for move in getattr(offer, path, ()) if not _is_unlimited(move.power_kw)]
                    state = {**state, **physics.commit(step, moves[-1].power_kw if moves else offer.power_kw).state}
    finally:
        findings.faults += found.values()


def _is_unlimited(power_kw: Power) -> bool:
    return max(map(abs, power_kw.values())) > _UNLIMITED_KW


def _faults(device: Device, physics: CheckedPhysics, step: Step, offer: Offer, seen: _Seen) -> Iterator[Fault]:
    """Yield what is wrong with one offer: no clipping, a hidden memory, a wrong sign, or a state out of its range."""
    if _is_unlimited(offer.power_kw) and device.role != "connection":
        yield "unclipped", "range: it follows any set-point, however large. Clip it to what the device can do"
        return
    outcome = physics.commit(step, offer.power_kw)
    if (physics.offer(step), physics.commit(step, offer.power_kw)) != (offer, outcome):
        remedy = "Keep what it remembers in the state, and draw no random numbers"
        yield "memory", f"the same step gave two answers. {remedy}"
    yield from _sign_faults(device, step, offer)
    idle_kw = dict.fromkeys(offer.power_kw, 0.0)
    idle = _columns(idle_kw, physics.commit(step, idle_kw))
    tables = {"its plan": seen.state_ranges, "limits()": device.limits()}
    ranges = [(source, key, bounds) for source, table in tables.items() for key, bounds in table.items()]
    for power_kw in (offer.power_kw, *(move.power_kw for move in (*offer.more, *offer.less))):
        moved = physics.commit(step, power_kw)
        for source, key, bounds in ranges:
            low, high = (float(np.broadcast_to(bound, step.timeline.count)[step.index]) for bound in bounds)
            value = _columns(power_kw, moved).get(key)
            # What would happen anyway, such as self-discharge, is not the offer's doing.
            if value is not None and _excess(value, low, high) > _excess(idle.get(key, value), low, high) + _TOLERANCE:
                text = f"range: it offers {_shown(power_kw)}, which takes {key} to {value:.6g}"
                yield f"range {key}", f"{text}, outside the {low:g} to {high:g} of {source}"
        if device.role == "storage" and len(power_kw) == 1 and "energy_kwh" in moved.state:
            (offered_kw,), gain_kwh = power_kw.values(), moved.state["energy_kwh"] - idle["energy_kwh"]
            if offered_kw * gain_kwh > _TOLERANCE:
                text = f"sign: at {_shown(power_kw)} its energy_kwh changes by {gain_kwh:+.6g}"
                yield "level", f"{text}. Power is positive into the bus, so it is discharge"
            elif abs(offered_kw) > 0.01 and not gain_kwh:
                text = f"range: it offers {_shown(power_kw)}, yet energy_kwh then ends as it does at no power"
                yield "ignored", f"{text}. Offer only what it can do, and commit the power_kw that it is given"


def _sign_faults(device: Device, step: Step, offer: Offer) -> Iterator[Fault]:
    """Yield a fault where an offer's sign contradicts the device's role, or its range runs backwards."""
    if len(offer.power_kw) > 1:
        if device.role == "converter" and min(offer.power_kw.values()) >= 0 and max(offer.power_kw.values()) > 0:
            yield "role", f"sign: a converter that gives {_shown(offer.power_kw)} draws nothing. Its input is negative"
        return
    ((carrier, offered_kw),) = offer.power_kw.items()
    if offered_kw * {"load": 1, "generation": -1}.get(device.role, 0) > _TOLERANCE and not step.setpoint:
        yield "role", f"sign: its role is {device.role}, but it gives {_shown(offer.power_kw)}. Power is into the bus"
    for path, sign in (("more", 1), ("less", -1)):
        ends_kw = [move.power_kw[carrier] for move in getattr(offer, path)][:1]
        if offer.more and offer.less and any((end_kw - offered_kw) * sign < -_TOLERANCE for end_kw in ends_kw):
            text = f"range: it offers {offered_kw:.6g} kW, and its `{path}` leads to {ends_kw[0]:.6g} kW"
            yield "order", f"{text}. The lower end of its range must not lie above the upper"


def _columns(power_kw: Power, outcome: Outcome) -> Mapping[str, Any]:
    """Return what a step would add to the time series, by column."""
    return {**{f"{carrier}_kw": kw for carrier, kw in power_kw.items()}, **outcome.state, **outcome.readings}


def _excess(value: float, low: float, high: float) -> float:
    return max(low - value, value - high, 0.0)


def _shown(power_kw: Power) -> str:
    return " and ".join(f"{kw + 0:.6g} kW of {carrier}" for carrier, kw in power_kw.items())
