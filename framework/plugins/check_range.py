"""These checks drive a device's physics to every extreme that a controller or the hub may ask for."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hubloop.core.carriers import Power, Setpoint
from hubloop.core.device import Device, Offer, Outcome, Step
from hubloop.core.guard import guarded
from hubloop.core.timeline import Timeline
from hubloop.plugins.check_plan import MOST_STEPS, UNLIMITED_KW, Findings, Seen
from hubloop.simulators.plant.device_run import call_into, starting_state
from hubloop.simulators.plant.plugin_checks import CheckedPhysics

# Two walks hold the highest and the lowest set-point throughout, and three change it at random.
_WALKS = 5
_ABSURD = 100 * UNLIMITED_KW
_TOLERANCE = 1e-6
# The kind of a fault, of which one example is enough, and its text.
Fault = tuple[str, str]


def probe_ranges(name: str, device: Device, timeline: Timeline, seen: Seen, findings: Findings) -> None:
    """Walk the device through the run on extreme and planned set-points, and note one example of each kind of fault."""
    keys = (
        device.setpoint_keys
        or list(dict.fromkeys(key for setpoint in seen.setpoints for key in setpoint))
        or ["power_kw"]
    )
    extremes: list[Setpoint] = [{}, *({key: value} for key in keys for value in (_ABSURD, -_ABSURD, 0.0, 1.0, -1.0))]
    physics, found = CheckedPhysics(device), dict[str, str]()
    try:
        for walk in range(_WALKS):
            rng, state = np.random.default_rng(walk), starting_state(device, timeline)
            for index in range(min(timeline.count, MOST_STEPS)):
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
    return max(map(abs, power_kw.values())) > UNLIMITED_KW


def _faults(device: Device, physics: CheckedPhysics, step: Step, offer: Offer, seen: Seen) -> Iterator[Fault]:
    """Yield what is wrong with one offer: no clipping, a hidden memory, a wrong sign, or a state out of its range."""
    if _is_unlimited(offer.power_kw) and device.role != "connection":
        yield "unclipped", "range: it follows any set-point, however large. Clip it to what the device can do"
        return
    outcome = physics.commit(step, offer.power_kw)
    if (physics.offer(step), physics.commit(step, offer.power_kw)) != (offer, outcome):
        remedy = "Keep what it remembers in the state, and draw no random numbers"
        yield "memory", f"the same step gave two answers. {remedy}"
    yield from _sign_faults(device, physics, step, offer)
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


def _sign_faults(device: Device, physics: CheckedPhysics, step: Step, offer: Offer) -> Iterator[Fault]:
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
