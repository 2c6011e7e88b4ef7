"""Describes the public interface, a line for each name, member and option. Run it to print surface.txt."""

import inspect

import numpy as np
import pandas as pd
import typer
from sites import grid, load, site

import hubloop
from hubloop.cli.app import app

# The members that the docs name. All others are private.
MEMBERS = {
    "Block": "binary cost cost_at_horizon demand discourage emit exclusive forecast hours is_last known later_price "
    "measured penalties require require_at_horizon setpoint shortfall state supply tie_price timeline variable",
    "Controller": "__init__ Settings decide figures revise rng settings site",
    "Device": "action_ranges carriers check_parameters commit figures forecast_key initial_state limits offer "
    "outages plan planned_as pollutants real_time report_plots role setpoint_keys step_timeout supply_prices "
    "unprompted_kw",
    "Env": "__init__ action_names close controller observation_names reset result step",
    "Forecaster": "__init__ Settings predict rng settings target",
    "Live": "__init__ restore save state step update",
    "Move": "__new__ means power_kw price",
    "Mpc": "Settings adjust_forecast extend_plan on_plan",
    "Mpc's block": "power_of setpoint_of state_of",
    "Mpc's plan": "index prices save table",
    "Offer": "__new__ between clipped_kw is_demand less more power_kw",
    "Outcome": "__new__ costs emitted_kg readings shortfall_kwh state",
    "Plot": "__new__ axis_title bands draws lines",
    "Result": "forecasts plan plot save summary timeseries",
    "RunError": "result",
    "Scenario": "currency description name timeline",
    "Simulation": "__init__ close is_over result situation step",
    "Situation": "committed_kw forecast index measured past power_kw site state to_commit",
    "Step": "hours index is_last is_out setpoint state timeline",
    "Study": "plot runs save summary",
    "calibrate()": "base_kw hours settings warnings",
    "check()": "faults notes",
    "p_efficient()": "coverage days fitted_coverage held_out_coverage profile",
    "timeline": "count day ends_day hour index step_h steps",
}


class Probe(hubloop.Device):
    """Keeps what a plug-in is handed."""

    carrier: str = "electricity"

    def offer(self, step):
        HELD["Step"] = step
        return hubloop.Offer({self.carrier: 0.0})

    def planned_as(self):
        return None

    def plan(self, block):
        HELD["Block"] = block
        block.supply(self.carrier, block.variable(high=0))


class ProbeController(hubloop.Controller):
    def decide(self, situation):
        HELD.update(Controller=self, Situation=situation, Device=self.site.devices["probe"])
        return {}


class ProbePlanner(hubloop.Mpc):
    def extend_plan(self, block):
        HELD.update({"Mpc": self, "Mpc's block": block})

    def on_plan(self, plan):
        HELD["Mpc's plan"] = plan


class ProbeForecaster(hubloop.Forecaster):
    def predict(self, first, end, measured):
        HELD["Forecaster"] = self
        return [1.0] * (end - first)


HELD = {}


def examples():
    """An instance of each class, since some members exist only there."""
    devices = {"grid": grid(), "house": load(1), "probe": {"type": Probe}}
    scenario = hubloop.load(site(devices, forecast={"house": {"type": ProbeForecaster}}))
    values = np.random.default_rng(0).uniform(1, 9, (240, 2))
    recorded = pd.DataFrame(values, pd.date_range("2024-06-01", periods=240, freq="h", tz="UTC"), ["a", "b"])
    hubloop.run(scenario, ProbePlanner)
    return {
        "Result": hubloop.run(scenario, ProbeController),
        **HELD,
        "Env": hubloop.Env("home"),
        "Simulation": hubloop.Simulation(site({"grid": grid(), "house": load(1)})),
        "Live": hubloop.Live("home"),
        "Move": hubloop.Move("storage", {}),
        "Offer": hubloop.Offer({}),
        "Outcome": hubloop.Outcome(),
        "Plot": hubloop.Plot(""),
        "RunError": hubloop.RunError(""),
        "Scenario": scenario,
        "Study": hubloop.Study({}, pd.DataFrame()),
        "calibrate()": hubloop.calibrate(recorded, measured="a", forecast="b", rated_kw=10),
        "check()": hubloop.check(Probe),
        "p_efficient()": hubloop.p_efficient(values[:10]),
        "timeline": scenario.timeline,
    }


def described(name, value):
    if not (inspect.isfunction(value) or inspect.ismethod(value)):
        return name
    signature = inspect.signature(value)
    bare = [own.replace(annotation=own.empty) for own in signature.parameters.values() if own.name != "_cls"]
    return f"{name}{inspect.Signature(bare)}"


def command_lines(path, command):
    yield path
    for own in command.params:
        is_option = own.param_type_name == "option"
        yield f"{path} {' '.join(own.opts + own.secondary_opts) if is_option else own.name.upper()} = {own.default}"
    for name, inner in sorted(getattr(command, "commands", {}).items()):
        yield from command_lines(f"{path} {name}", inner)


def surface():
    lines, held = [described(name, getattr(hubloop, name)) for name in hubloop.__all__], examples()
    lines += [described(f"simulators.{name}", getattr(hubloop.simulators, name)) for name in dir(hubloop.simulators)]
    for owner, members in MEMBERS.items():
        lines += [described(f"{owner}.{name}", getattr(held[owner], name)) for name in members.split()]
    return [*lines, *command_lines("hubloop", typer.main.get_command(app))]


if __name__ == "__main__":
    print("\n".join(surface()))
