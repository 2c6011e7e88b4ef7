"""What the charts hold, without a browser."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sites import converter, gas, grid, load, pv, site, storage

import hubloop
from hubloop.report.clock import TimeAxis
from hubloop.report.contents import contents
from hubloop.report.flow_layout import Flow, lay_out
from hubloop.report.page import report_html
from hubloop.report.style import PALETTE

# Machado, Oliveira and Fernandes (2009) at full severity, on linear RGB.
VISIONS = {
    "normal": np.eye(3),
    "protanopia": [[0.152286, 1.052583, -0.204868], [0.114503, 0.786281, 0.099216], [-0.003882, -0.048116, 1.051998]],
    "deuteranopia": [[0.367322, 0.860646, -0.227968], [0.280085, 0.672501, 0.047413], [-0.01182, 0.04294, 0.968881]],
    "tritanopia": [[1.255528, -0.076749, -0.178779], [-0.078411, 0.930809, 0.147602], [0.004733, 0.691367, 0.3039]],
}


def traces(result, name):
    return {trace.name: trace for trace in result.plot(name).data}


def clock_at(start, steps, step_s=3600, bin_s=0, zone="Europe/Brussels"):
    return TimeAxis(int(pd.Timestamp(start, tz=zone).timestamp()), step_s, steps, zone, bin_s)


@pytest.mark.parametrize("vision", VISIONS)
def test_colours_stay_apart_for_colour_blind_readers(vision):
    rgb = np.array([list(bytes.fromhex(colour[1:])) for colour in PALETTE]) / 255
    linear = np.where(rgb <= 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4)
    to_xyz = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])
    xyz = (linear @ np.transpose(VISIONS[vision])).clip(0, 1) @ to_xyz.T / [0.9505, 1, 1.089]
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116).T
    lab = np.column_stack([116 * y - 16, 500 * (x - y), 200 * (y - z)])
    # About 2.3 can just be noticed.
    assert min(np.linalg.norm(first - second) for first, second in itertools.combinations(lab, 2)) > 12


def test_a_device_keeps_its_own_colour(summer):
    colours = {}
    for name in ("balance", "plan", "storage"):
        for trace in summer.plot(name).data:
            if trace.name in summer.summary["devices"]:
                colours.setdefault(trace.name, set()).add(trace.line.color)
    assert len(colours) >= 12
    assert all(len(own) == 1 for own in colours.values())
    assert len(set().union(*colours.values())) == len(colours)


def test_every_chart_is_a_valid_figure_with_titled_axes(summer):
    for chart in contents(summer)[0].charts:
        figure = summer.plot(chart.name)
        for axis in (*figure.select_xaxes(), *figure.select_yaxes()):
            assert axis.visible is False or axis.ticktext or axis.title.text, chart.name


def test_an_unknown_chart_lists_the_known(summer):
    with pytest.raises(hubloop.InputError, match=r"no chart 'batery'.*storage\.battery"):
        summer.plot("batery")


def test_storage_levels_stand_at_the_end_of_their_step():
    result = hubloop.run(site({"grid": grid([1, 5]), "plugs": load(10), "battery": storage(30, 2, min_kwh=2)}, hours=2))
    level, *limits = result.plot("storage.battery").data
    assert [str(moment)[11:16] for moment in level.x] == ["00:00", "01:00", "02:00"]
    assert level.y == pytest.approx([2, 12, 2])
    assert [limit.y for limit in limits] == [(2, 2), (30, 30)]


def test_forecasts_are_drawn_after_the_inverter_like_the_output():
    forecast = {"roof": {"type": "replay", "values": [20, 20, 20], "latest": [12, 14, 16]}}
    result = hubloop.run(site({"grid": grid(), "roof": pv(10, efficiency=0.5), "plugs": load(30)}, forecast=forecast))
    drawn = traces(result, "forecast.roof")
    assert list(drawn["actual"].y[:3]) == [5, 5, 5]
    assert list(drawn["last forecast"].y[:3]) == [6, 7, 8]
    assert list(drawn["range of all forecasts"].y[:3]) == [6, 10, 10]
    gaps = traces(result, "plan.electricity")
    assert (gaps["roof"].y[:3], gaps["grid"].y[:3]) == (pytest.approx([-1, -2, -3]), pytest.approx([1, 2, 3]))


def test_flows_show_each_energy():
    devices = {"gas": gas(), "boiler": converter("gas", {"steam": 0.8}), "works": load(40, "steam")}
    labels = {note.text for note in hubloop.run(site(devices)).plot("flows").layout.annotations}
    assert labels == {"<b>gas</b> 150 kWh", "<b>steam</b> 120 kWh", "gas: 150", "boiler: 150 → 120", "works: 120"}


@pytest.mark.parametrize("seed", range(30))
def test_every_flow_is_laid_out_once_and_runs_left_to_right(seed):
    rng, flows = np.random.default_rng(seed), []
    for number in range(rng.integers(1, 7)):
        intake, *outputs = rng.choice(list("abcd"), rng.integers(2, 4), replace=False)
        flows.append(Flow(f"unit {number}", intake, -rng.uniform(1, 9), "#000000", True))
        flows += [Flow(f"unit {number}", carrier, rng.uniform(1, 9), "#000000", True) for carrier in outputs]
    for carrier in sorted({flow.carrier for flow in flows}):
        rest_kwh = sum(flow.energy_kwh for flow in flows if flow.carrier == carrier)
        flows.append(Flow("rest", carrier, -rest_kwh, "#000000", False))
    layout = lay_out(flows)
    ribbons, buses = [*layout.links, *layout.branches], {bus.name: bus for bus in layout.buses}
    assert sorted(map(id, flows)) == sorted(id(ribbon.flow) for ribbon in ribbons)
    for ribbon in ribbons:
        assert (np.diff([x for x, _ in ribbon.path]) > 0).all()
        (x, y), bus = ribbon.path[-1 if ribbon.flow.energy_kwh > 0 else 0], buses[ribbon.flow.carrier]
        assert x == bus.x
        assert bus.top_px - 1e-6 <= y <= bus.top_px + bus.height_px - ribbon.width_px + 1e-6


def test_a_crowd_of_devices_still_adds_up():
    loads = {f"flat {number}": load(number) for number in range(1, 41)}
    figure = hubloop.run(site({"grid": grid(), **loads}, hours=1)).plot("balance")
    assert {trace.name for trace in figure.data} == {"grid", "load × 34", *(f"flat {n}" for n in range(35, 41))}
    assert sum(trace.y[0] for trace in figure.data if trace.stackgroup == "down") == pytest.approx(-820)


def test_an_unknown_reading_gets_a_chart_with_its_unit_and_limits(summer):
    devices = summer.summary["devices"] | {"chp": summer.summary["devices"]["chp"] | {"limits": {"jacket_c": [5, 95]}}}
    series = summer.timeseries.assign(**{"chp.jacket_c": 80.0})
    figure = replace(summer, summary=summer.summary | {"devices": devices}, timeseries=series).plot("state")
    assert figure.layout.yaxis.title.text == "jacket (°C)"
    assert [trace.y[0] for trace in figure.data] == [80, 5, 95]


def test_the_axis_follows_clock_changes():
    def times(clock):
        return [str(edge)[11:16] for edge in clock.edges]

    assert times(clock_at("2024-03-31 00:00", 3)) == ["00:00", "01:00", "03:00", "04:00"]
    assert times(clock_at("2024-10-27 01:00", 4)) == ["01:00", "02:00", "02:30", "03:00", "04:00"]
    assert list(clock_at("2024-10-26", 73, bin_s=86_400).firsts) == [0, 24, 49]
    figure = hubloop.run(site({"grid": grid(), "plugs": load(1)}, start="2024-03-31 00:00")).plot()
    assert figure.layout.xaxis.rangebreaks[0].bounds == ("2024-03-31T02:00:00", "2024-03-31T03:00:00")


@pytest.mark.parametrize("zone", ["Europe/Brussels", "Australia/Lord_Howe", "America/Havana", "Asia/Kathmandu"])
@pytest.mark.parametrize("bin_s", [0, 900, 3600, 3 * 3600, 86_400, 7 * 86_400])
def test_bins_run_forwards_and_keep_the_energy(zone, bin_s):
    clock = clock_at("2024-03-01", 250 * 288, 300, bin_s, zone)
    values = np.random.default_rng(0).normal(size=clock.steps)
    assert (np.diff(clock.edges).astype(int) > 0).all()
    assert clock.mean(values) @ np.diff(np.append(clock.firsts, clock.steps)) == pytest.approx(values.sum())


def test_a_year_of_five_minutes_is_small_and_keeps_its_peaks(summer, stretched):
    year = stretched(summer, 365, 300)
    year.timeseries.loc[year.timeseries.index[50_001], "network.loading_percent"] = 140
    html = report_html(year)
    assert len(html.encode()) < 15e6
    assert "Zoom in to see hourly means" in html
    assert max(max(trace.y) for trace in year.plot("network.loading").data) == 140
    mean_day_kw = year.timeseries["plugs.demand_kw"].groupby(year.timeseries.index.time).mean()
    assert traces(year, "load.plugs")["before"].y[:-1] == pytest.approx(mean_day_kw.to_numpy())


def test_a_notebook_shows_figures_as_text():
    html = hubloop.run(site({"grid": grid(2), "plugs": load(7)}, name="<b>x</b>", currency="EUR"))._repr_html_()
    assert "42.00 EUR" in html
    assert "&lt;b&gt;x" in html


def test_a_site_where_nothing_happens_has_a_report_and_no_charts():
    result = hubloop.run(site({"grid": grid(), "plugs": load(0)}))
    assert "<figure" not in report_html(result).partition('id="figures"')[0]
    with pytest.raises(hubloop.InputError, match="nothing to draw"):
        result.plot()
