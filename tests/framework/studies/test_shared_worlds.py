"""Variants of a site share a mosaik world, and each gives what it gives alone."""

import pytest

import hubloop
from hubloop.runtime.control import ControlRun
from hubloop.studies import batch
from hubloop.studies.engine import FailedRunsWarning

KWH = "devices.battery.max_kwh"
HOURS = {"time.duration": "10h", "controller.horizon": "4h"}
NOISY = {"type": "noisy"}


@pytest.fixture
def worlds(monkeypatch):
    """Return a list that gets the number of runs in each world."""
    sizes, simulate = [], batch.simulate

    def counted(loops):
        sizes.append(len(loops))
        simulate(loops)

    monkeypatch.setattr(batch, "simulate", counted)
    return sizes


@pytest.mark.parametrize(
    ("scenario", "vary", "expected"),
    [
        ("home", {KWH: range(6, 16)}, [8, 2]),
        ("home", {"forecast": [None, {"roof": NOISY}, {"house": NOISY}]}, [3]),
        ("home", {"time.start": ["2023-03-12 00:00", "2023-07-01 08:00"]}, [2]),
        ("home", {"time.step": ["1h", "30min"], KWH: [8, 12]}, [2, 2]),
        ("summer", {"devices.grid.buy_price": [0.3, 0.5]}, [2]),
    ],
)
def test_variants_give_the_same_together_as_apart(scenario, vary, expected, worlds, monkeypatch):
    together = hubloop.sweep(scenario, vary, overrides=HOURS, workers=1).runs
    assert worlds == expected and set(together["status"]) == {"ok"}
    monkeypatch.setattr(batch, "_MOST_BATCH_VARIANTS", 1)
    assert hubloop.sweep(scenario, vary, overrides=HOURS, workers=1).runs.to_csv() == together.to_csv()


def test_workers_give_the_same_table():
    tables = [hubloop.sweep("home", {KWH: range(6, 16)}, overrides=HOURS, workers=n).runs.to_csv() for n in (1, 2)]
    assert tables[0] == tables[1]


def test_a_world_holds_no_more_steps_than_its_limit(worlds, monkeypatch):
    # The home has 4 devices and 10 steps, so two variants fit and three do not.
    monkeypatch.setattr(batch, "_MOST_DEVICE_STEPS", 119)
    hubloop.sweep("home", {KWH: range(6, 11)}, overrides=HOURS, workers=1)
    assert worlds == [2, 2, 1]


def test_a_failing_variant_spares_the_others_and_alone_is_run_on_resuming(worlds, monkeypatch, tmp_path):
    decide, options = ControlRun.decide, {"overrides": HOURS, "workers": 1, "out": tmp_path, "report": False}

    def failing(run, *inputs):
        return 1 / 0 if run.site.devices["battery"].max_kwh == 8 else decide(run, *inputs)

    with monkeypatch.context() as patch, pytest.warns(FailedRunsWarning):
        patch.setattr(ControlRun, "decide", failing)
        assert list(hubloop.sweep("home", {KWH: [6, 8, 10]}, **options).runs["status"]) == ["ok", "failed", "ok"]
    worlds.clear()
    assert set(hubloop.sweep("home", {KWH: [6, 8, 10]}, **options).runs["status"]) == {"ok"}
    assert worlds == [1]
