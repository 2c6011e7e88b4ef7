"""A bad row of a network file is named by its table, row and column."""

import copy

import numpy as np
import pandapower as pp
import pytest
from sites import grid, load, site

import hubloop


@pytest.fixture(scope="module")
def sound():
    net = pp.create_empty_network()
    pp.create_buses(net, 4, [20, 0.4, 0.4, 0.4], index=[0, 1, 2, 4])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV")
    pp.create_lines(net, [1, 2], [2, 4], 0.1, "NAYY 4x50 SE", index=[0, 7])
    pp.create_load(net, 4, 0.02)
    pp.create_switch(net, 1, 0, "l")
    # These leave cells empty that no power flow needs.
    pp.create_sgen(net, 2, 0.001)
    pp.create_gen(net, 2, 0.001, in_service=False)
    return net


def loaded(folder, net, table, row, column, value):
    net = copy.deepcopy(net)
    net[table].loc[row, column] = value
    pp.to_json(net, str(folder / "net.json"))
    network = {"file": folder / "net.json", "bus": 2, "enforce": False}
    return hubloop.load(site({"grid": grid(), "plugs": load([4] * 3)}, network=network))


@pytest.mark.parametrize(
    ("table", "row", "column", "value", "shown"),
    [
        ("line", 7, "to_bus", 99, "99, and there is no such bus"),
        ("line", 7, "r_ohm_per_km", np.nan, "empty"),
        ("line", 7, "x_ohm_per_km", 0, "0"),
        ("line", 7, "length_km", 0, "0"),
        ("trafo", 0, "lv_bus", 3, "3, and there is no such bus"),
        ("trafo", 0, "sn_mva", np.nan, "empty"),
        ("trafo", 0, "vk_percent", 0, "0"),
        ("bus", 2, "vn_kv", np.nan, "empty"),
        ("ext_grid", 0, "vm_pu", np.nan, "empty"),
        ("load", 0, "p_mw", np.nan, "empty"),
        ("trafo", 0, "vkr_percent", 50, "50"),
        ("line", 7, "max_i_ka", -1, "-1"),
        ("switch", 0, "element", 5, "5, and there is no such element"),
        # pandapower itself solves these two, and gives wrong voltages.
        ("load", 0, "bus", 3, "3, and there is no such bus"),
        ("line", 7, "length_km", -0.1, "-0.1"),
    ],
)
def test_a_bad_cell_is_named(tmp_path, sound, table, row, column, value, shown):
    with pytest.raises(hubloop.InputError, match=f"net.json: table '{table}', row {row}, column '{column}' is {shown}"):
        loaded(tmp_path, sound, table, row, column, value)


@pytest.mark.parametrize(("table", "row", "column"), [("gen", 0, "vm_pu"), ("line", 7, "max_i_ka")])
def test_an_empty_cell_that_the_power_flow_does_not_need_is_no_fault(tmp_path, sound, table, row, column):
    assert loaded(tmp_path, sound, table, row, column, np.nan).network is not None


@pytest.mark.parametrize(
    ("cell", "warning"),
    [
        (("line", 7, "r_ohm_per_km", -0.2), "row 7, column 'r_ohm_per_km' is negative"),
        (("bus", 4, "vn_kv", 20), "row 7 joins buses whose 'vn_kv' differ"),
    ],
)
def test_a_line_that_pandapower_solves_but_nobody_builds_is_told(tmp_path, sound, cell, warning):
    assert warning in " ".join(loaded(tmp_path, sound, *cell).warnings)
    assert "table 'line'" not in " ".join(loaded(tmp_path, sound, "line", 7, "r_ohm_per_km", 0).warnings)
