"""Reports as a reader sees them."""

import json
import re
from xml.etree import ElementTree

import pandas as pd
import pytest
from sites import converter, gas, grid, load, pv, site, storage

import hubloop

NOISY = {"roof": {"type": "noisy", "sigma": 0.2}}


def small_site(hours=4, **sections):
    devices = {
        "grid": grid([0.1, 0.4, 0.2, 0.5][:hours], emissions={"co2": [0.9, 0.1, 0.8, 0.2][:hours]}),
        "roof": pv([20, 50, 60, 10][:hours]),
        "plugs": load(50),
        "battery": storage(40, 10, 20),
    }
    return site(devices, hours, name="small", currency="EUR", forecast=NOISY, **sections)


def test_a_run_shows_its_summary_and_can_be_saved_and_printed(opened, summer, tmp_path):
    report = opened(summer)
    report.check()
    saved = json.loads((tmp_path / "summary.json").read_text())
    for label, key in (("Total cost", "total_cost"), ("Regret", "regret"), ("Unserved energy", "unserved_kwh")):
        assert report.card(label) == round(saved[key], 2)
    assert report.card("PV used") == round(100 * saved["pv_used_share"], 1)
    assert report.card("Tie-line") == "Within limits"
    families = {name.partition(".")[0] for name in report.chart_names()}
    assert families == {
        "flows",
        "balance",
        "bill",
        "regret",
        "storage",
        "generation",
        "forecast",
        "plan",
        "load",
        "network",
    }
    bill, optimum = report.traces("bill")
    assert (sum(bill["x"]), sum(optimum["x"])) == pytest.approx((saved["total_cost"], saved["optimal_cost"]))
    assert report.traces("regret")[0]["y"][-1] == pytest.approx(saved["regret"], rel=1e-6)
    used = report.traces("generation.roof")[0]
    assert sum(used["y"][:-1]) == pytest.approx(saved["pv_used_kwh"], rel=1e-6)
    assert used["x"][0] == "2023-07-10T00:00:00"

    with report.page.expect_download() as download:
        report.page.locator('[data-chart="balance.heat"] .save').click()
    assert download.value.suggested_filename == "balance-heat.svg"
    assert {"heat (kW)", "hot_tank"} <= set(ElementTree.parse(download.value.path()).getroot().itertext())

    report.page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert max(report.page.eval_on_selector_all(".plot", "plots => plots.map(plot => plot.layout.width)")) <= 700
    report.check()


def test_a_year_shows_daily_means_and_zooms_to_every_step(opened, summer, stretched, tmp_path):
    year = stretched(summer, 365, 3600)
    report = opened(year)
    report.check()
    assert (tmp_path / "report.html").stat().st_size < 15e6
    assert report.page.evaluate("document.documentElement.scrollHeight") < 4000
    report.page.click("nav >> text=Generation")
    report.page.wait_for_selector("[data-chart='generation.roof'] .main-svg")
    used_kw = year.timeseries["roof.electricity_kw"]
    assert report.traces("generation.roof")[0]["y"][:-1] == pytest.approx(
        used_kw.resample("D").mean().tolist(), rel=1e-6
    )

    plot = report.plot("balance.electricity")
    plot.scroll_into_view_if_needed()
    box, mouse = plot.bounding_box(), report.page.mouse
    mouse.move(box["x"] + 550, box["y"] + 250)
    mouse.down()
    mouse.move(box["x"] + 590, box["y"] + 250, steps=3)
    mouse.up()
    report.page.wait_for_selector("#whole-run:not([hidden])")
    report.settle()
    used = report.traces("generation.roof")[0]
    assert 200 < len(used["x"]) < 500
    moments = pd.DatetimeIndex(used["x"]).tz_localize("America/New_York")
    assert used["y"] == pytest.approx(used_kw[moments].tolist(), rel=1e-6)
    report.check()


def test_the_clients_answer_is_on_the_first_screen_and_prints_by_itself(opened):
    investment = {"per": {"max_kwh": 5000}, "lifetime_years": 8, "upkeep": 0.01}
    scenario = small_site(economics={"years": 20, "interest": 0.04})
    result = hubloop.run(scenario, overrides={"devices.battery.investment": investment})
    report, found = opened(result), result.summary["economics"]
    report.check()
    headline = report.page.inner_text(".conclusion")
    for label, key in (("Saving a year", "annual_saving"), ("Investment", "investment"), ("Net present value", "npv")):
        assert report.card(label) == round(found[key])
        assert f"{round(found[key]):,} EUR" in headline
    for name in ("cash_flow", "before_after"):
        box = report.plot(name).bounding_box()
        assert box["y"] + box["height"] < 950
    assert len(re.findall(rb"/Type /Page\b", report.page.pdf(format="A4"))) <= 2


def test_names_stay_text_on_a_phone(opened):
    markup = '<b>a</b><img src=x onerror="alert(1)"></script>{{ 7*7 }}'
    names = ["<b>a</b>", "</script>", "&lt;%{x}", "$x$"]
    carrier = "<i>c</i>"
    devices = {
        names[0]: grid([1, 2, 3], carrier=carrier),
        names[1]: load(5, carrier),
        names[2]: storage(carrier=carrier),
        names[3]: pv(2, carrier=carrier),
    }
    report = opened(hubloop.run(site(devices, name=markup, description=markup, currency="<u>$")), width=390)
    report.check()
    page = report.page
    assert page.locator("h1").inner_text() == page.locator(".description").inner_text() == markup
    assert page.locator("body :is(img, b, i, u)").count() == 0
    plot = report.plot(f"balance.{carrier}")
    assert set(names) <= set(plot.locator(".legendtext").all_text_contents())
    assert plot.locator(".y2title").text_content() == f"{carrier} (kW)"
    flow_labels = " ".join(report.plot("flows").locator(".annotation-text").all_text_contents())
    assert all(name in flow_labels for name in [*names, carrier])
    plot.hover(position={"x": 90, "y": 250})
    page.wait_for_selector(".hoverlayer .legendtext")
    hover = " ".join(plot.locator(".hoverlayer .legendtext").all_text_contents())
    assert all(name in hover for name in names[1:])


def test_one_step_with_a_shortage_and_a_power_flow_that_fails(opened):
    network = {"connection": "grid", "transformer": "0.25 MVA 20/0.4 kV", "cable": "NAYY 4x50 SE", "length_km": 2}
    devices = {"grid": grid(import_kw=900), "plugs": load(1000), "battery": storage()}
    result = hubloop.run(site(devices, hours=1, network=network | {"enforce": False}))
    report = opened(result)
    report.check()
    assert (report.card("Unserved energy"), report.card("Tie-line")) == (100, "Outside limits")
    assert report.page.locator(".warnings li").all_inner_texts() == result.summary["warnings"]


def test_a_robustness_study_shows_its_summary(opened, tmp_path):
    report = opened(hubloop.robustness(small_site(), ["day-ahead", "mpc"], [0.1, 0.3], runs=4, workers=1), 390)
    report.check()
    saved = json.loads((tmp_path / "summary.json").read_text())
    assert report.page.locator(".conclusion").inner_text() == saved["conclusion"]
    assert {"regret", "distribution", "tail", "pairs"} <= set(report.chart_names())
    for trace in report.traces("regret"):
        cells = [cell for cell in saved["cells"] if cell["controller"] == trace["name"]]
        assert (trace["x"], trace["y"]) == ([10, 30], [cell["regret"]["mean"] for cell in cells])
        assert report.card(cells[-1]["label"]) == round(cells[-1]["regret"]["mean"], 2)
    commands = report.page.locator(".repeat .command").all_inner_texts()
    assert commands == [run["command"] for run in saved["worst_runs"]]


def test_a_sweep_shows_its_grid(opened):
    study = hubloop.sweep(
        small_site(), {"devices.battery.max_kwh": [40, 20, 30], "devices.plugs.demand_kw": [50, 60]}, workers=1
    )
    report = opened(study, width=390)
    report.check()
    costs = study.runs.pivot(index="devices.plugs.demand_kw", columns="devices.battery.max_kwh", values="total_cost")
    assert report.plot("grid.mpc").evaluate("plot => plot.data[0].z") == costs.to_numpy().tolist()


def test_a_comparison_shows_each_case(opened):
    heated = site(
        {"gas": gas(), "boiler": converter("gas", {"heat": 0.5}), "rooms": load(10, "heat")}, 4, currency="EUR"
    )
    study = hubloop.compare({"<b>small</b>": small_site(), "heated": heated}, workers=1)
    report = opened(study)
    report.check()
    # 10 kW for 4 h, at a yield of 0.5 and 0.1 a kWh.
    assert report.traces("cost")[0]["x"] == [study.runs["total_cost"][0], pytest.approx(8)]
    assert report.plot("cost").locator(".ytick").all_text_contents() == ["<b>small</b>", "heated"]


def test_a_front_shows_its_points_and_its_compromise(opened):
    study = hubloop.pareto(small_site(), points=5)
    report = opened(study)
    report.check()
    front, chosen = report.traces("front")
    compromise = study.summary["methods"]["exact"]["compromise"]
    assert (front["x"], front["y"]) == (study.runs["emissions"].tolist(), study.runs["cost"].tolist())
    assert (chosen["x"], chosen["y"]) == ([compromise["emissions"]], [compromise["cost"]])
    assert report.card("Compromise") == round(compromise["cost"], 2)
    assert not re.search(r"\bnan\b|None", report.page.locator("main").inner_text())
