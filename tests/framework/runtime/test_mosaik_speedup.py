"""The cheaper waiting changes nothing of what mosaik's own would do."""

import runpy
import sys

import pandas as pd
import pytest
from mosaik.simmanager import SimRunner
from random_sites import random_site, with_forecast_errors
from sites import grid, load, site

import hubloop
from hubloop.runtime import mosaik_speedup, world


@pytest.mark.parametrize("seed", range(3))
def test_every_simulator_gets_the_same_steps_and_inputs_as_from_plain_mosaik(seed, monkeypatch):
    scenario, step = hubloop.load(with_forecast_errors(random_site(seed))), SimRunner.step

    def observed():
        steps, waits = {}, set()

        async def noted(self, time, inputs, max_advance):
            steps.setdefault(self.sid, []).append(
                (time, {eid: repr(sorted(own.items())) for eid, own in inputs.items()})
            )
            waits.add(type(self.progress).__module__)
            return await step(self, time, inputs, max_advance)

        monkeypatch.setattr(SimRunner, "step", noted)
        return hubloop.run(scenario, seed=seed).timeseries, steps, waits

    table, steps, waits = observed()
    if waits != {mosaik_speedup.__name__}:
        pytest.skip("this version of mosaik is left alone")
    monkeypatch.setattr(mosaik_speedup, "_TESTED_VERSIONS", ())
    plain_table, plain_steps, plain_waits = observed()
    assert plain_waits == {"mosaik.progress"}
    assert steps == plain_steps
    pd.testing.assert_frame_equal(table, plain_table, check_exact=True)


@pytest.mark.parametrize("moved", ["progress", "simmanager", "tiered_time"])
def test_a_mosaik_that_has_moved_its_internals_runs_as_it_is(moved, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, f"mosaik.{moved}", None)
        monkeypatch.setattr(world, "LightWorld", runpy.run_path(mosaik_speedup.__file__)["LightWorld"])
    assert hubloop.run(site({"grid": grid(0.3), "shop": load(10)}, hours=3)).summary["total_cost"] == pytest.approx(9)
