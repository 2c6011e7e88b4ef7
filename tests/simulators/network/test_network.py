"""The tie-line and a user's own network, against one plain pandapower power flow at a time."""

import copy
import json
import math
import pickle
import sys
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest
from sites import grid, load, site

import hubloop
from hubloop import InputError
from hubloop.simulators.network import power_flow
from hubloop.simulators.network.power_flow import carried_kw, power_flows

TRANSFORMER, CABLE = "0.25 MVA 20/0.4 kV", "NAYY 4x50 SE"
LINE = {"transformer": TRANSFORMER, "cable": CABLE, "length_km": 0.15, "voltage_pu": [0.95, 1.05]}
OLD_FILE = Path(__file__).parents[4] / "shared/data/exports/pandapower_2.4.0_net.json"


def scenario(network, demand_kw=(10, 20, 30)):
    return hubloop.load(site({"grid": grid(export_kw=500), "plugs": load(list(demand_kw))}, network=network))


def plain_flow(net, bus, import_kw):
    net = copy.deepcopy(net)
    pp.create_load(net, bus, import_kw / 1000, abs(import_kw) / 1000 * math.tan(math.acos(0.95)))
    pp.runpp(net, numba=False)
    tables = (net.res_line, net.res_trafo, net.res_trafo3w)
    return {
        "vm_pu": net.res_bus.vm_pu[bus],
        "loading_percent": max(table.loading_percent.max() for table in tables if len(table)),
        "losses_kw": 1000 * sum(table.pl_mw.sum() for table in (*tables, net.res_impedance)),
        "min_vm_pu": net.res_bus.vm_pu.min(),
        "max_vm_pu": net.res_bus.vm_pu.max(),
    }


def assert_agrees(network, net, bus, exchanges_kw):
    flows = power_flows(network, np.array(exchanges_kw, dtype=float))
    for step, import_kw in enumerate(exchanges_kw):
        expected = plain_flow(net, bus, import_kw)
        for key, values in flows.items():
            assert values[step] == pytest.approx(expected[key], abs=1e-7 if "vm" in key else 1e-4), key


@pytest.fixture(scope="module")
def line_net():
    net = pp.create_empty_network()
    for name, vn_kv in (("utility", 20), ("station", 0.4), ("site", 0.4)):
        pp.create_bus(net, vn_kv, name=name)
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, TRANSFORMER)
    pp.create_line(net, 1, 2, 0.15, CABLE, name="service")
    return net


@pytest.fixture(scope="module")
def street(line_net):
    """The site, with a neighbour further down the same cable, and parts that are switched off."""
    net = copy.deepcopy(line_net)
    far, dead = pp.create_bus(net, 0.4, name="neighbour", index=10), pp.create_bus(net, 0.4, name="dead", index=7)
    pp.create_line(net, 1, far, 0.1, CABLE, in_service=False, index=9)
    pp.create_line(net, 2, far, 0.4, CABLE, parallel=2, df=0.8, index=4)
    pp.create_switch(net, 2, pp.create_line(net, 2, dead, 0.1, CABLE), "l", closed=False)
    pp.create_load(net, far, 0.03, 0.005)
    pp.create_sgen(net, 2, 0.004)
    return net


def own(folder, net, edit=None, **keys):
    saved = json.loads(pp.to_json(net))
    saved = (edit and edit(saved["_object"])) or saved
    (folder / "net.json").write_text(json.dumps(saved))
    return {"file": folder / "net.json", "bus": "site", **keys}


def test_the_line_agrees_with_plain_pandapower(line_net):
    assert_agrees(scenario(LINE).network, line_net, 2, [0, 0.001, 47.3, 180, 251, -60, -300])


def test_the_limits_are_the_last_hundredth_that_holds(line_net):
    network = scenario(LINE).network
    import_kw, export_kw = carried_kw(network, math.inf), carried_kw(network, -500)
    assert plain_flow(line_net, 2, import_kw)["vm_pu"] >= 0.95 > plain_flow(line_net, 2, import_kw + 0.01)["vm_pu"]
    assert plain_flow(line_net, 2, -export_kw)["vm_pu"] <= 1.05 < plain_flow(line_net, 2, -export_kw - 0.01)["vm_pu"]
    assert (carried_kw(network, 12.345), carried_kw(network, 0)) == (12.345, 0)


def test_a_run_gives_the_same_bits_after_any_other(tmp_path, street):
    exchanges_kw = np.random.default_rng(0).uniform(-60, 60, 27)
    for network in (scenario(LINE).network, scenario(own(tmp_path, street)).network):
        power_flow._built.cache_clear()
        first = power_flows(network, exchanges_kw)
        assert np.isnan(power_flows(network, np.array([-400.0, 5000.0]))["vm_pu"][1])
        again = power_flows(network, exchanges_kw)
        assert all(values.tolist() == again[key].tolist() for key, values in first.items())


def test_a_collapse_is_a_reported_violation():
    result = hubloop.run(scenario(LINE | {"enforce": False}, [10, 70, 5000]))
    figures = result.summary["network"]
    assert (figures["violations"], figures["not_converged"], figures["binding_element"]) == (2, 1, "site voltage")
    assert result.timeseries["network.vm_pu"].isna().tolist() == [False, False, True]
    assert any("did not converge in 1 step" in warning for warning in result.summary["warnings"])


def test_an_own_network_is_checked_as_a_whole_and_needs_no_file_once_loaded(tmp_path, street):
    loaded = pickle.loads(pickle.dumps(scenario(own(tmp_path, street), [10, 20, 200])))
    (tmp_path / "net.json").unlink()
    assert_agrees(loaded.network, street, 2, [0, 33, -80])
    figures = hubloop.run(loaded).summary["network"]
    at_limit, beyond = (plain_flow(street, 2, figures["import_limit_kw"] + more_kw) for more_kw in (0, 0.01))
    assert at_limit["loading_percent"] <= 100 < beyond["loading_percent"]
    assert (figures["violations"], figures["binding_element"]) == (0, "line 0 (service)")
    figures = hubloop.run(scenario(own(tmp_path, street, voltage_pu=[0.93, 1.1]), [10, 20, 200])).summary["network"]
    assert figures["binding_element"] == "bus 10 (neighbour)"
    assert plain_flow(street, 2, figures["import_limit_kw"])["min_vm_pu"] == pytest.approx(0.93, abs=2e-5)


def test_voltage_dependent_loads_agree_with_plain_pandapower(tmp_path, street):
    net = copy.deepcopy(street)
    net.load["const_z_p_percent"] = 60.0
    assert_agrees(scenario(own(tmp_path, net)).network, net, 2, [25, -40])


def test_a_network_outside_its_limits_by_itself_runs_and_says_so(tmp_path, street):
    summary = hubloop.run(scenario(own(tmp_path, street, voltage_pu=[0.96, 1.1]), [1, 2, 3])).summary
    assert plain_flow(street, 2, 0)["min_vm_pu"] < 0.96 < plain_flow(street, 2, 3)["vm_pu"]
    assert (summary["network"]["violations"], summary["unserved_steps"]) == (3, 0)
    assert summary["network"]["outside_limits_without_site"] == ["bus 10 (neighbour)"]
    assert any("even with no exchange: bus 10" in warning for warning in summary["warnings"])


def test_a_voltage_held_at_its_limit_does_not_bind(tmp_path, line_net):
    network = scenario(own(tmp_path, line_net, voltage_pu=[0.95, 1.0])).network
    assert carried_kw(network, math.inf) == pytest.approx(carried_kw(scenario(LINE).network, math.inf), abs=0.011)


def test_nothing_that_the_file_names_is_imported_or_opened(tmp_path, monkeypatch, street):
    (tmp_path / "named_module.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    thing = {"_module": "named_module", "_class": "Thing", "_object": "{}"}

    def with_objects(saved):
        bus = json.loads(saved["bus"]["_object"])
        bus["data"][0][bus["columns"].index("zone")] = thing
        saved["bus"] |= {"_object": json.dumps(bus), "_module": "named_module"}
        saved["controller"]["_object"] = json.dumps({"columns": ["object"], "index": [0], "data": [[thing]]})
        saved |= {"extra": thing, "name": thing, "std_types": {"line": {"x": thing}}}

    loaded = scenario(own(tmp_path, street, with_objects))
    assert "named_module" not in sys.modules
    assert "controllers are not run" in loaded.warnings[0]

    def with_path(saved):
        (tmp_path / "bus.json").write_text(saved["bus"]["_object"])
        saved["bus"]["_object"] = str(tmp_path / "bus.json")

    with pytest.raises(InputError, match="table 'bus' is damaged"):
        scenario(own(tmp_path, street, with_path))


@pytest.mark.parametrize(
    ("content", "message"),
    [(pickle.dumps({}), "is a pickle"), (b"{", "net.json:1: is not JSON"), (b"[]", "not a pandapower network")],
)
def test_other_files_are_refused(tmp_path, content, message):
    (tmp_path / "net.json").write_bytes(content)
    with pytest.raises(InputError, match=message):
        scenario({"file": tmp_path / "net.json", "bus": 0})


def test_a_wrong_bus_or_an_unsolvable_network_is_refused(tmp_path, street):
    network = own(tmp_path, street)
    for bus, message in (("sight", "Did you mean 'site'"), (99, "from 0 to 10"), ("dead", "cut off"), (1.5, "index")):
        with pytest.raises(InputError, match=f"network.bus = .*{message}"):
            scenario(network | {"bus": bus})
    net = copy.deepcopy(street)
    net.load["p_mw"] = 50.0
    with pytest.raises(InputError, match="does not converge, even without the site"):
        scenario(own(tmp_path, net))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.skipif(not OLD_FILE.exists(), reason="needs a file saved by pandapower 2.4")
def test_a_file_of_an_old_pandapower():
    network = scenario({"file": OLD_FILE, "bus": 48}).network
    assert power_flows(network, np.zeros(1))["min_vm_pu"][0] == pytest.approx(0.90639, abs=5e-6)
    assert_agrees(network, pp.from_json(str(OLD_FILE)), 48, [30])
