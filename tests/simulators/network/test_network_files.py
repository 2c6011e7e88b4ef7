"""Whatever a pandapower file holds gives what `runpp` gives, or is refused or warned of."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object
from sites import grid, load, site

import hubloop
from hubloop.scenarios.network_file import GridFile
from hubloop.simulators.network.own_network import OwnNetwork

CABLE = "NAYY 4x50 SE"


@pytest.fixture(scope="module")
def plain_net():
    net = pp.create_empty_network()
    for vn_kv in (20, 0.4, 0.4, 0.4):
        pp.create_bus(net, vn_kv)
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV")
    pp.create_lines(net, [1, 2], [2, 3], 0.1, CABLE)
    pp.create_load(net, 3, 0.02, 0.004, scaling=0.8)
    return net


@pytest.fixture
def net(plain_net):
    return copy.deepcopy(plain_net)


def loaded(folder, saved):
    (folder / "net.json").write_text(saved if isinstance(saved, str) else pp.to_json(saved))
    network = {"file": folder / "net.json", "bus": 2, "enforce": False}
    return hubloop.load(site({"grid": grid(), "plugs": load([40] * 3)}, network=network))


def add_curve(net):
    pp.create_gen(net, 3, 0.01, id_q_capability_characteristic=0, reactive_capability_curve=True)
    net.gen["curve_style"] = "straightLineYValues"
    net["q_capability_curve_table"] = pd.DataFrame(
        {"id_q_capability_curve": 0, "p_mw": [0, 0.1], "q_min_mvar": [-0.001, -0.011], "q_max_mvar": [0.001, 0.011]}
    )
    create_q_capability_characteristics_object(net)


def test_a_reactive_capability_curve_limits_its_generator(tmp_path, net):
    add_curve(net)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    result = hubloop.run(loaded(tmp_path, net))
    pp.create_load(net, 2, 0.04, 0.04 * np.tan(np.arccos(0.95)))
    pp.runpp(net, numba=False)
    assert net.res_gen.q_mvar[0] == pytest.approx(0.002) and net.res_bus.vm_pu[2] < 0.98
    assert result.timeseries["network.vm_pu"].iloc[0] == pytest.approx(net.res_bus.vm_pu[2], abs=1e-8)
    assert not result.summary["warnings"]


def test_a_curve_of_another_class_is_refused(tmp_path, net):
    add_curve(net)
    with pytest.raises(hubloop.InputError, match="curve is a SplineCharacteristic"):
        loaded(tmp_path, pp.to_json(net).replace('\\"Characteristic', '\\"SplineCharacteristic'))


def test_what_has_no_effect_is_warned_of(tmp_path, net):
    add_curve(net)
    pp.create_poly_cost(net, 0, "gen", 10)
    pp.create_storage(net, 2, 0, 0.01, controllable=True)
    pp.create_asymmetric_load(net, 2, 0.001)
    pp.create_switch(net, 3, pp.create_bus(net, 0.4, max_vm_pu=1.04), "b", in_ka=0.1)
    net.line.loc[1, "max_i_ka"] = np.nan
    net["loadcases"] = pd.DataFrame({"pload": [1.0]}, index=["high"])
    warnings = " ".join(loaded(tmp_path, net).warnings)
    for part in (
        "tables are not used: poly_cost, loadcases",
        "curve of gen 0 is not used, as enforce_q_lims",
        "storage 0 will not be dispatched",
        "asymmetric_load 0 is spread evenly",
        "loading of line 1, switch 0 is not checked",
        "its own max_vm_pu would be stricter",
    ):
        assert part in warnings


def with_every_branch(net):
    """Each rated kind, shuffled indexes, a ring, and parts that are switched off."""
    high, low, beyond = (pp.create_bus(net, vn_kv, index=at) for vn_kv, at in ((110, 40), (10, 20), (0.4, 30)))
    net.ext_grid["bus"] = high
    pp.create_transformer3w(net, high, 0, low, "63/25/38 MVA 110/20/10 kV", tap_pos=-1)
    pp.create_load(net, low, 30, 4)
    pp.create_transformer(net, 0, 1, "0.4 MVA 20/0.4 kV", parallel=2, df=0.9, tap_pos=1, index=7)
    pp.create_line(net, 1, 3, 0.3, CABLE, in_service=False, index=9)
    pp.create_switch(net, 1, pp.create_line(net, 1, 3, 0.3, CABLE, parallel=2, df=0.7, index=5), "l", in_ka=0.05)
    pp.create_switch(net, 1, pp.create_line(net, 1, 2, 0.3, CABLE), "l", closed=False, in_ka=0.05)
    pp.create_switch(net, 1, 7, "t", in_ka=0.5)
    pp.create_switch(net, 0, 0, "t", in_ka=0.01)
    pp.create_switch(net, 3, beyond, "b", z_ohm=0.01, in_ka=0.1)
    pp.create_impedance(net, 2, beyond, 0.3, 0.1, 1.0)
    pp.create_shunt(net, beyond, -0.01)
    pp.create_ward(net, beyond, 0.002, 0.001, 0.003, 0.001)


def by_power(net):
    with_every_branch(net)
    pp.set_user_pf_options(net, trafo_loading="power", trafo_model="pi")


def with_held_voltage(net):
    pp.create_gen(net, 1, 0.03, vm_pu=1.0)
    net.sn_mva = 100


def with_voltage_dependent_load(net):
    # Apart from the site, to which plain pandapower would pass its dependence on.
    net.load["bus"] = 1
    net.load[["const_z_p_percent", "const_i_p_percent", "const_i_q_percent"]] = 50.0, 20.0, 70.0


def with_reactive_limits(net):
    pp.create_gen(net, 1, 0.03, vm_pu=1.0, min_q_mvar=-0.02, max_q_mvar=0.02)
    pp.set_user_pf_options(net, enforce_q_lims=True)


@pytest.mark.parametrize(
    "change", [with_every_branch, by_power, with_held_voltage, with_voltage_dependent_load, with_reactive_limits]
)
def test_a_batch_gives_what_runpp_gives(net, change):
    change(net)
    followers = [("load", 0), ("sgen", int(pp.create_sgen(net, 2, 0.01, 0.002)))]
    followers += [("gen", 0)] * len(net.gen)
    model = OwnNetwork(GridFile(pp.to_json(net).encode(), 2).net(), [2, 3], followers)
    assert (model._batch is None) == (change is with_reactive_limits)
    rng = np.random.default_rng(0)
    power_kva = rng.uniform(-40, 40, (2 + len(followers), 3)) + 1j * rng.uniform(-9, 9, (2 + len(followers), 3))
    changing = [*(("load", at) for at in pp.create_loads(net, [2, 3], 0.0)), *followers]
    for own_kva, readings in zip(power_kva.T, model.readings(power_kva, is_thorough=False).T, strict=True):
        for (table, index), kva in zip(changing, own_kva, strict=True):
            net[table].loc[index, ["p_mw", "q_mvar", "scaling"]] = kva.real / 1000, kva.imag / 1000, 1.0
        pp.runpp(net, numba=False, tolerance_mva=1e-11)
        for (table, index), value in zip(model.elements, readings, strict=False):
            column, tolerance = ("vm_pu", 1e-7) if table == "bus" else ("loading_percent", 1e-3)
            assert value == pytest.approx(net[f"res_{table}"][column][index], abs=tolerance), (table, index)
        losses_mw = sum(net[f"res_{table}"].pl_mw.sum() for table in ("line", "trafo", "trafo3w", "impedance"))
        assert readings[-1] == pytest.approx(1000 * losses_mw, abs=1e-3)


@pytest.mark.parametrize(
    ("changer_type", "tap_pos", "is_ignored"), [(None, -2, True), (None, 0, False), ("Ratio", -2, False)]
)
def test_a_saved_tap_that_pandapower_ignores_is_warned_of(tmp_path, net, changer_type, tap_pos, is_ignored):
    net.trafo["tap_changer_type"], net.trafo["tap_pos"] = changer_type, float(tap_pos)
    assert any("tap of trafo 0 is off its neutral" in text for text in loaded(tmp_path, net).warnings) == is_ignored


def test_a_site_beside_a_voltage_dependent_load_keeps_its_constant_power():
    """0.16 ohm at 400 V deliver V (1 - V) x 1000 kW. At 0.9 pu, 50 kW of constant impedance take 40.5."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, 0.16, 1e-9, 0, 1)
    pp.create_load(net, 1, 0.05, const_z_p_percent=100)
    model = OwnNetwork(GridFile(pp.to_json(net).encode(), 1).net(), [1])
    assert model._batch is not None and model.elements == [("bus", 1), ("bus", 0), ("line", 0)]
    site_pu, *_, losses_kw = model.readings(np.array([[90 - 40.5 + 0j]]))[:, 0]
    assert (site_pu, losses_kw) == pytest.approx((0.9, 10))
