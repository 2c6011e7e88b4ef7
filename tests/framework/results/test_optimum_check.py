"""An optimum counts as proven only if the plant bears it out."""

from typing import Any

import pytest
from pytest import approx
from sites import grid, load, site, storage

import hubloop


class Generator(hubloop.Device):
    """Gives up to 10 kW at 0.2 per kWh. Its planning block believes `planned_kw` and `planned_price`."""

    role = "generation"
    planned_kw: float = 10.0
    planned_price: float = 0.2

    def carriers(self) -> tuple[str, ...]:
        return ("electricity",)

    def offer(self, step: hubloop.Step) -> hubloop.Offer:
        return hubloop.Offer({"electricity": min(step.setpoint.get("power_kw", 0.0), 10.0)})

    def commit(self, step: hubloop.Step, power_kw: Any) -> hubloop.Outcome:
        return hubloop.Outcome({}, {"om": 0.2 * power_kw["electricity"] * step.hours})

    def plan(self, block: hubloop.Block) -> None:
        power_kw = block.variable(high=self.planned_kw)
        block.supply("electricity", power_kw)
        block.setpoint("power_kw", power_kw)
        block.cost("om", power_kw * (self.planned_price * block.hours))


class FlatOut(hubloop.Controller):
    def decide(self, situation):
        return {"engine": {"power_kw": 10.0}}


def summary_with(controller="rules", **beliefs):
    devices = {"grid": grid([0.1, 1]), "plugs": load(20), "engine": {"type": Generator, **beliefs}}
    return hubloop.run(site(devices, 2), controller).summary


def test_a_true_planning_block_gives_a_proven_optimum():
    summary = summary_with("mpc")
    cost = 20 * 0.1 + 10 * 0.2 + 10 * 1
    assert (summary["optimal_cost"], summary["optimum"]["played_cost"]) == approx((cost, cost))
    assert (summary["optimum"]["status"], summary["optimum"]["is_bound"], summary["warnings"]) == ("optimal", True, [])


@pytest.mark.parametrize(("beliefs", "planned_cost"), [({"planned_kw": 20}, 6), ({"planned_price": 0.15}, 13.5)])
def test_a_schedule_that_costs_more_on_the_plant_is_unproven(beliefs, planned_cost):
    summary = summary_with(**beliefs)
    assert (summary["optimal_cost"], summary["optimum"]["played_cost"]) == approx((planned_cost, 14))
    assert (summary["optimum"]["status"], summary["optimum"]["is_bound"]) == ("unproven", False)
    warning = summary["warnings"][-1]
    assert f"costs 14 and not {planned_cost}. They first differ at 2024-06-03 01:00" in warning
    assert "planning block of engine" in warning


def test_a_run_that_beats_the_optimum_says_so():
    """Planned at 1 kW, the optimum pays 2 + 0.2 + 19. Flat out, the run pays 2 + 1 and 2 + 10."""
    summary = summary_with(FlatOut, planned_kw=1)
    assert (summary["optimal_cost"], summary["total_cost"]) == approx((21.2, 15))
    assert (summary["optimum"]["status"], summary["optimum"]["is_bound"]) == ("unproven", False)
    assert "The run cost 6.2 less, which no run should" in summary["warnings"][0]


def test_an_error_in_a_built_in_block_is_called_ours(monkeypatch):
    cost = hubloop.Block.cost
    monkeypatch.setattr(hubloop.Block, "cost", lambda block, kind, amount: cost(block, kind, amount * 0.5))
    (warning,) = hubloop.run(site({"grid": grid(1), "plugs": load(10)})).summary["warnings"]
    assert "costs 30 and not 15" in warning and "an error in hubloop's planning model" in warning


def test_a_storage_left_to_sink_may_beat_the_optimum():
    """The optimum buys the 2 kWh that are lost in each of 3 hours."""

    class Idle(hubloop.Controller):
        def decide(self, situation):
            return {}

    battery = storage(initial_kwh=20, min_kwh=20, final_kwh=0, loss_per_hour=0.1)
    summary = hubloop.run(site({"grid": grid(1), "battery": battery}), Idle).summary
    assert (summary["regret"], summary["optimum"]["is_bound"]) == (approx(-6), True)
    assert "left battery.energy_kwh below its minimum of 20" in summary["warnings"][0]
