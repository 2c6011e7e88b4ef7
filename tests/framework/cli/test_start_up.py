"""The command puts off most of pandapower's import, and a plug-in that wants all of it still gets it."""

import json
import subprocess
import sys

import pytest

import hubloop

PROGRAM = """
import sys
from hubloop.cli.app import main

sys.argv = ["hubloop", "run", "summer", "--json"]
try:
    main()
except SystemExit as end:
    assert not end.code
assert not {"pandapower.estimation", "scipy.stats", "matplotlib"} & set(sys.modules)

import numpy.testing
import pandapower
from pandapower import *
from pandapower.plotting import simple_plot

net = pandapower.networks.example_simple()
runpp(net, numba=False)
numpy.testing.assert_allclose(net.res_bus.vm_pu, 1, atol=0.05)
assert net.converged and not hasattr(pandapower, "no_such_name")
"""


def test_a_run_needs_only_the_power_flow_and_gives_the_same_network_figures():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["network"] == hubloop.run("summer").summary["network"]


IMPORT = """
import importlib, sys
from hubloop.cli.start_up import defer_heavy_packages

defer_heavy_packages()
{before}
import {name} as module
assert module is sys.modules["{name}"] and module.__file__ and "pandapower.estimation" in sys.modules
"""


@pytest.mark.parametrize(
    ("name", "before"),
    [("pandapower.groups", ""), ("pandapower.plotting.geo", "import hubloop; hubloop.load('summer')")],
)
def test_a_plug_in_may_begin_with_any_module_of_pandapower(name, before):
    done = subprocess.run([sys.executable, "-c", IMPORT.format(**locals())], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


STUDY = """
import os, sys
from hubloop.cli.app import main

os.register_at_fork(after_in_parent=lambda: print("forked", file=sys.stderr))
sys.argv = "hubloop robustness home --controllers rules --runs 2 --workers 2 --set time.duration=2h".split()
main()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="workers are forked only on Linux")
def test_a_study_forks_its_workers_so_that_they_need_no_imports():
    done = subprocess.run([sys.executable, "-c", STUDY], capture_output=True, text=True)
    assert done.returncode == 0 and done.stderr.count("forked") == 2, done.stderr
