"""`hubloop.explain`, against parts worked out by hand."""

import json

import pytest
from sites import grid, load, pv, site, storage
from study_sites import command

import hubloop


def replay(values):
    return {"type": "replay", "values": values}


def two_hours(forecast=None, **devices):
    """The optimum stores 20 kWh at 0.1. A kWh too few is bought at 0.5, and a kWh too many is left over."""
    usual = {"grid": grid([0.1, 0.5]), "roof": pv([0, 20]), "house": load([0, 40]), "battery": storage()}
    return site(usual | devices, hours=2, forecast=forecast or {}, controller={"type": "day-ahead"})


def parts_of(scenario, controller=None, **keys):
    summary = hubloop.explain(scenario, controller, **keys).summary
    assert sum(summary["regret_parts"].values()) == pytest.approx(summary["regret"], abs=1e-12)
    return summary["regret_parts"]


def test_errors_that_cancel_share_what_they_save():
    """Alone the roof's costs 4 and the house's 1, and together nothing."""
    summary = hubloop.explain(two_hours({"roof": replay([0, 30]), "house": replay([0, 50])})).summary
    expected = {"controller": 0, "forecast.roof": (4 + (0 - 1)) / 2, "forecast.house": (1 + (0 - 4)) / 2}
    assert summary["regret_parts"] == pytest.approx(expected, abs=1e-9)
    assert summary["regret_method"]["ranges"]["forecast.roof"] == pytest.approx([-1, 4])
    assert summary["regret_method"]["is_exact"] and "Shapley" in summary["regret_method"]["text"]


def test_a_wrong_model_and_a_wrong_price_each_have_a_part():
    """Half the battery loses 4. Expecting cheap power, it stores nothing and loses 8, whatever its size."""
    scenario = two_hours({"grid": {"buy_price": replay([0.1, 0.05])}}, battery=storage(model={"max_kwh": 10}))
    expected = {"controller": 0, "forecast.grid.buy_price": (8 + 4) / 2, "model.battery": (4 + 0) / 2}
    assert parts_of(scenario) == pytest.approx(expected, abs=1e-9)


def test_a_short_horizon_is_the_controllers_own_loss():
    parts = parts_of(two_hours(), "rules")
    assert parts == pytest.approx({"controller": 20 * 0.4})
    assert parts_of(two_hours({"roof": replay([0, 30])}), "optimal") == {"controller": 0, "forecast.roof": 0}


def test_an_unannounced_outage_is_a_surprise_also_beside_a_price_forecast():
    """Unwarned, it stores nothing since power will be cheap, and 20 kWh go unserved at 50."""
    outage = {"start": "2024-06-03 01:00", "duration": "1h", "announced": False}
    scenario = two_hours({"grid": {"buy_price": replay([0.1, 0.04])}}, grid=grid([0.1, 0.05], outages=[outage]))
    expected = {"controller": 0, "forecast.grid.buy_price": 0, "surprises.grid": 20 * (50 - 0.1)}
    assert parts_of(scenario) == pytest.approx(expected, abs=1e-9)


class Kiln(hubloop.Device):
    carrier: str = "electricity"

    def offer(self, step):
        return hubloop.Offer({"electricity": -10.0 * step.index}, is_demand=True)


def test_a_device_without_a_planning_block_is_forecast_by_default():
    assert parts_of(two_hours(kiln={"type": Kiln})) == pytest.approx({"controller": 0, "forecast.kiln": 10 * 0.4})


def test_many_causes_are_shared_out_over_random_orders():
    """Each lamp's missing kWh costs 0.4 whatever the others do, so any order gives the exact parts."""
    lamps = {f"lamp{kw}": load([0, kw]) for kw in range(1, 8)}
    summary = hubloop.explain(two_hours({name: replay(0) for name in lamps}, **lamps), workers=1).summary
    expected = {"controller": 0} | {f"forecast.lamp{kw}": 0.4 * kw for kw in range(1, 8)}
    assert summary["regret_parts"] == pytest.approx(expected, abs=1e-9)
    assert not summary["regret_method"]["is_exact"] and summary["regret_method"]["runs"] < 64


def test_a_lone_cause_keeps_the_errors_that_it_has_in_the_run():
    noisy = {"type": "noisy", "sigma": 0.2}
    both = hubloop.explain(two_hours({"roof": noisy, "house": noisy}), seed=5, workers=2).summary
    alone = hubloop.run(two_hours({"roof": noisy}), seed=5).summary["regret"]
    assert alone > 0 and pytest.approx(alone) in both["regret_method"]["ranges"]["forecast.roof"]


def test_it_resumes_after_a_failure(tmp_path, monkeypatch):
    scenario, made = two_hours({"roof": replay([0, 30]), "house": replay([0, 35])}), []
    simulate = hubloop.studies.batch.simulate

    def failing_once(loops):
        made.append(loops)
        return 1 / 0 if len(made) == 2 else simulate(loops)

    monkeypatch.setattr("hubloop.studies.batch.simulate", failing_once)
    # A world of several variants that fails would be tried again, one variant at a time.
    monkeypatch.setattr("hubloop.studies.batch._MOST_BATCH_VARIANTS", 1)
    with pytest.raises(hubloop.RunError, match="ZeroDivisionError"):
        hubloop.explain(scenario, out=tmp_path, report=False)
    parts = parts_of(scenario, out=tmp_path, report=False)
    assert parts == pytest.approx({"controller": 0, "forecast.house": 2, "forecast.roof": 4}, abs=1e-9)
    assert len(made) == 3 + 1 and not list(tmp_path.glob("explaining*"))


def test_the_command_shows_the_parts_and_so_does_the_report(tmp_path):
    (tmp_path / "site.yaml").write_text(json.dumps(two_hours({"roof": replay([0, 30])})))
    code, printed, _ = command("run", str(tmp_path / "site.yaml"), "--explain", "--out", str(tmp_path / "out"))
    assert code == 0 and "forecast of roof" in printed
    assert list(hubloop.read(tmp_path / "out").plot("regret_parts").data[0].x) == pytest.approx([0, 4])
    assert "--seed 0 --explain" in (tmp_path / "out" / "report.html").read_text()
