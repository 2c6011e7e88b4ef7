"""This module builds the baseline of a scenario with `economics`: the site as it would be if nothing were done."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from hubloop.controllers.controller import Controller
from hubloop.controllers.sdp.controller import Sdp
from hubloop.core.errors import InputError, Problem, RunError
from hubloop.core.site import Choice
from hubloop.runtime.loading import controller_choice, load_for_controllers
from hubloop.runtime.registry import CONTROLLERS
from hubloop.scenarios.forecasts import correlations_without
from hubloop.scenarios.scenario import Scenario

BASELINE_KEY = "economics.baseline"
BASELINE_REMEDY = (
    "State the site of doing nothing so that it serves its demand, as in "
    "baseline: {devices.pump: null, devices.boiler: {type: converter, …}}."
)


def baseline_overrides(scenario: Scenario) -> dict[str, Any]:
    """Return the stated baseline, or else the overrides that remove each device with an investment."""
    assert scenario.economics
    return scenario.economics.baseline or dict.fromkeys(f"devices.{name}" for name in scenario.purchases)


def load_baseline(scenario: Scenario, controller: str | type[Controller] | None) -> tuple[Scenario, Choice]:
    """Return the baseline and its controller, which is the run's unless the baseline names one.

    The forecasts of the devices that it removes go with them. `sdp` and a user's controller may count on those
    devices, so `mpc` stands in for them where only connections, loads and generation are left.
    """
    overrides = baseline_overrides(scenario)
    removed = [name for name in scenario.devices if overrides.get(f"devices.{name}", True) is None]
    forecasts = scenario.document.values.get("forecast")
    dropped = correlations_without(forecasts, removed) | dict.fromkeys(f"forecast.{name}" for name in removed)
    with in_baseline():
        baseline = load_for_controllers(scenario, [controller] if controller else [], dropped | overrides, trust=False)
        is_named = overrides.keys() & {"controller", "controller.type"}
        choice = controller_choice(baseline, None if is_named else controller)
    needs_its_devices = choice.cls is Sdp or choice.cls not in CONTROLLERS.values()
    is_passive = all(device.role == "connection" or device.forecast_key for device in baseline.devices.values())
    if needs_its_devices and is_passive and removed and not is_named:
        note = f"The baseline runs under mpc, as it has only loads and generation for {choice.name} to control."
        return replace(baseline, warnings=(note,)), controller_choice(baseline, "mpc")
    # Its other warnings would repeat the scenario's, or be about what was removed.
    return replace(baseline, warnings=()), choice


@contextmanager
def in_baseline() -> Iterator[None]:
    """Let the errors that are raised inside say that they are the baseline's, and how to state another."""
    try:
        yield
    except KeyboardInterrupt:
        # Without its steps, which must not pass for the run's.
        raise KeyboardInterrupt from None
    except InputError as error:
        raise InputError(Problem("cannot be run", BASELINE_REMEDY, key=BASELINE_KEY), *error.problems) from None
    except RunError as error:
        remedy = f"If the controller needs a device that is removed, add controller.type: rules to {BASELINE_KEY}."
        raise RunError(f"in the baseline, {str(error).rstrip('.')}. {remedy}") from error
