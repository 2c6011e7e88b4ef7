"""`hubloop.survival` finds how long a site would last without the grid, from each step of a closed-loop run."""

import os
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hubloop.core.carriers import ELECTRICITY
from hubloop.core.errors import amending, bad_input, did_you_mean, show
from hubloop.core.fields import duration_s
from hubloop.core.timeline import DAY_S, HOUR_S
from hubloop.core.traits import joined_with
from hubloop.formats.commands import described, value_text
from hubloop.formats.text import money
from hubloop.runtime.loading import checked_seed, controller_choice
from hubloop.scenarios.document import Source
from hubloop.scenarios.scenario import Scenario
from hubloop.simulators.external.device import OutsideDevice
from hubloop.studies.arguments import ControllerSpec, check_distinct, listed
from hubloop.studies.batch import Job
from hubloop.studies.design import Case, load_for
from hubloop.studies.engine import Execution, RunPool, study_identity
from hubloop.studies.island import SurvivalTrial
from hubloop.studies.study import Study, summary_heading

_LONGEST_OUTAGE_DAYS = 366


def survival(
    scenario: Scenario | Source,
    controller: ControllerSpec | None = None,
    seed: int = 0,
    *,
    device: str | None = None,
    up_to: str = "72h",
    critical: float = 1,
    every: str | None = None,
    vary: Mapping[str, Iterable[Any]] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    report: bool = True,
    overrides: Mapping[str, Any] | None = None,
    trust: bool = False,
    progress: bool = False,
) -> Study:
    """Cut the grid, unannounced, at each step of a closed-loop run, and count the hours until demand goes unserved.

    Each outage starts from the state that the run had then, and `rules` runs the island.

    Parameters
    ----------
    scenario
        A path, a bundled name, a dict or a loaded scenario.
    controller
        Of the run: a name or a class. By default the scenario's own.
    seed
        Of the run.
    device
        The one device to cut, in place of all electricity connections.
    up_to
        How long each outage is followed.
    critical
        The share to which electrical loads fall in an outage.
    every
        The time between starts. By default one step.
    vary
        One dotted path with values to compare, each in a run of its own.
    workers
        How many processes do those runs.
    scheduler
        The address of a Dask scheduler, to use its workers.
    out
        A folder to save into, and to resume from.
    report
        Whether to save the HTML report there too.
    overrides
        Values that change the scenario, by dotted path.
    trust
        Whether the scenario may run the code that it names.
    progress
        Whether to show progress.

    Returns
    -------
    The study. `runs` has ``start`` and ``survived_h``, and `summary` has each variant's cost and chances.

    Examples
    --------
    >>> study = hubloop.survival("home", vary={"devices.battery.reserve_kwh": [0, 4]})
    >>> study.runs.groupby("variant")["survived_h"].mean()
    """
    execution, seed = Execution(workers, scheduler, out, report, progress), checked_seed(seed)
    if isinstance(critical, bool) or not isinstance(critical, Real) or not 0 <= float(critical) <= 1:
        raise bad_input(f"is {show(critical)}", "Give a share from 0 to 1, such as 0.5.", key="critical")
    if vary is not None and not (isinstance(vary, Mapping) and len(vary) == 1):
        raise bad_input(f"is {show(vary)}", "Give one path, such as devices.battery.reserve_kwh.", key="vary")
    given, cases = load_for([controller], scenario, overrides, trust), {}
    changes: dict[str, dict[str, Any]] = {"": {}}
    options = {"device": device, "up-to": up_to, "critical": critical, "every": every, "controller": controller}
    for path, values in ((path, listed(values)) for path, values in (vary or {}).items()):
        check_distinct(path, texts := [value_text(described({path: value})[path]) for value in values])
        changes = {f"{path}={text}": {path: value} for text, value in zip(texts, values, strict=True)}
        options["vary"] = f"{path}={','.join(texts)}"
    for label, change in changes.items():
        variant = load_for([controller], given, change)
        starts = range(0, variant.timeline.count, _steps("every", every, variant) if every is not None else 1)
        outages: Any = {"cut_devices": _cut(variant, device), "starts": starts, "critical_share": float(critical)}
        choice = vars(controller_choice(variant, controller))
        cases[label] = Case(variant, SurvivalTrial(**choice, **outages, most_steps=_steps("up_to", up_to, variant)))
    identity = study_identity("survival", seed, [*cases.values()], {})
    with RunPool(execution, identity, f"{given.name} runs", len(cases)) as pool:
        figures = pool.figures([Job(cell, 0, case, seed) for cell, case in enumerate(cases.values())])
    tables, variants = zip(*map(_findings, cases, cases.values(), figures), strict=True)
    runs = pd.concat(tables, ignore_index=True).drop(columns=[] if vary else ["variant"])
    warnings = dict.fromkeys(text for case in cases.values() for text in case.scenario.warnings)
    summary = {
        **summary_heading("survival", given, [*options.items(), ("seed", seed)]),
        "controller": controller_choice(given, controller).name,
        "seed": seed,
        "up_to_h": duration_s(up_to) / HOUR_S,
        "critical": float(critical),
        "variants": list(variants),
        "warnings": list(warnings),
    }
    return pool.study(summary, runs, _conclusion)


def _steps(key: str, duration: object, scenario: Scenario) -> int:
    """Return a duration as a number of steps, or raise InputError."""
    with amending(message=f"{show(duration)} is not a duration", key=key):
        seconds = duration_s(duration)
    if not 0 < seconds <= _LONGEST_OUTAGE_DAYS * DAY_S or seconds % scenario.timeline.step_s:
        raise bad_input(f"is {duration}", f"Give a whole number of steps, up to {_LONGEST_OUTAGE_DAYS}d.", key=key)
    return scenario.timeline.steps(seconds)


def _cut(scenario: Scenario, device: str | None) -> tuple[str, ...]:
    """Return the devices that an outage takes away, or raise InputError for a site on which none can be tried."""
    devices, file = scenario.devices, scenario.document.source
    for name in (name for name in devices if isinstance(devices[name], OutsideDevice)):
        message = "is an outside simulator, which cannot be set back to an earlier state"
        remedy = "Put the built-in kind of its `planned_as` in its place."
        raise bad_input(message, remedy, file=file, key=f"devices.{name}")
    if device is not None and device not in list(devices):
        raise bad_input(f"no device is called {show(device)}", did_you_mean(device, devices), file=file, key="device")
    sides = joined_with(ELECTRICITY, devices)
    grids = tuple(name for name, one in devices.items() if one.role == "connection" and one.carriers()[0] in sides)
    if device is None and not grids:
        remedy = "Add one, or name another device with --device."
        raise bad_input("has no electricity connection to cut", remedy, file=file)
    return grids if device is None else (device,)


def _findings(label: str, case: Case, figures: Mapping[str, Any]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return a variant's rows and its figures. `chance` has the share of starts that last 0, 1, 2 … steps or more."""
    timeline, trial = case.scenario.timeline, case.choice
    assert isinstance(trial, SurvivalTrial)
    steps, step_h = np.array([int(figures[str(start)]) for start in trial.starts]), timeline.step_h
    starts = [moment.isoformat() for moment in timeline.index[trial.starts]]
    chance = np.bincount(steps, minlength=trial.most_steps + 1)[::-1].cumsum()[::-1] / steps.size
    found = {"label": label, "cut": list(trial.cut_devices), "total_cost": figures["total_cost"], "step_h": step_h}
    found |= {"mean_h": float(steps.mean() * step_h), "least_h": float(steps.min() * step_h), "chance": chance.tolist()}
    return pd.DataFrame({"variant": label, "start": starts, "survived_h": steps * step_h}), found


def _conclusion(summary: Mapping[str, Any]) -> str:
    """Return the sentence on how long the site lasts, and on what the last variant changes against the first."""
    first, last, currency = summary["variants"][0], summary["variants"][-1], summary["currency"]
    text = f"Without {' and '.join(first['cut'])}, the site lasts {first['mean_h']:.1f} h on average"
    if last is first:
        full = f"the full {summary['up_to_h']:g} h from {100 * first['chance'][-1]:.0f} % of the starts"
        return f"{text}, at least {first['least_h']:g} h, and {full}."
    extra = last["total_cost"] - first["total_cost"]
    text += f" with {first['label']} and {last['mean_h']:.1f} h with {last['label']}"
    return f"{text}, which costs {money(abs(extra), currency)} {'more' if extra >= 0 else 'less'} over the run."
