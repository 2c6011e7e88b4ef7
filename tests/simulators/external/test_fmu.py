"""An FMU's own clock, and the variables that cannot be exchanged."""

import subprocess
import sys
import zipfile

import pytest
from sites import grid, site

import hubloop

pytest.importorskip("fmpy")

CLOCK = """
from pythonfmu import DefaultExperiment, Fmi2Causality, Fmi2Slave, Real

class Clock(Fmi2Slave):
    default_experiment = DefaultExperiment(start_time=7200)

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.hour = self.start_hour = 0.0
        self.register_variable(Real("hour", causality=Fmi2Causality.output))
        self.register_variable(Real("start_hour", causality=Fmi2Causality.output))

    def setup_experiment(self, start_time, *rest):
        self.start_hour = start_time / 3600

    def do_step(self, current_time, step_size):
        self.hour = current_time / 3600
        return True
"""

FMI3 = """<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="3.0" modelName="m" instantiationToken="t">
  <CoSimulation modelIdentifier="m"/>
  <ModelVariables>
    <Float64 name="P" valueReference="1" causality="output"/>
    <UInt64 name="n" valueReference="2" causality="structuralParameter" variability="fixed" start="3"/>
    <Float64 name="phases" valueReference="3" causality="output"><Dimension valueReference="2"/></Float64>
    <Float64 name="wanted" valueReference="4" causality="input" start="0 0"><Dimension start="2"/></Float64>
    <String name="mode" valueReference="5" causality="output" variability="discrete"/>
  </ModelVariables>
  <ModelStructure/>
</fmiModelDescription>
"""


FMI2 = """<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="m" guid="g">
  <CoSimulation modelIdentifier="m"/>
  <TypeDefinitions><SimpleType name="Power"><Real unit="W"/></SimpleType></TypeDefinitions>
  <ModelVariables>
    <ScalarVariable name="P" valueReference="1" causality="output"><Real declaredType="Power"/></ScalarVariable>
    <ScalarVariable name="wanted" valueReference="2" causality="input"><Real unit="MW" start="0"/></ScalarVariable>
    <ScalarVariable name="E" valueReference="3" causality="output"><Real unit="J"/></ScalarVariable>
    <ScalarVariable name="T" valueReference="4" causality="output"><Real unit="K"/></ScalarVariable>
    <ScalarVariable name="size" valueReference="5" causality="parameter" variability="fixed">
      <Real start="1"/></ScalarVariable>
    <ScalarVariable name="area" valueReference="6" causality="calculatedParameter" variability="fixed">
      <Real/></ScalarVariable>
    <ScalarVariable name="g" valueReference="7" variability="constant"><Real start="9.81"/></ScalarVariable>
    <ScalarVariable name="level" valueReference="8" initial="exact"><Real start="0"/></ScalarVariable>
  </ModelVariables>
  <ModelStructure/>
</fmiModelDescription>
"""
IN_KW = {"power": {"electricity": {"attr": "P", "scale": -0.001}}}


def around(path, **keys):
    return site({"grid": grid(), "unit": {"type": "fmu", "file": str(path), "power": {"electricity": "P"}, **keys}})


def test_it_starts_at_its_own_time_or_at_start_time(tmp_path):
    pytest.importorskip("pythonfmu")
    (tmp_path / "clock.py").write_text(CLOCK)
    subprocess.run([sys.executable, "-m", "pythonfmu", "build", "-f", "clock.py"], cwd=tmp_path, check=True)
    mapping = {"power": {"electricity": {"attr": "hour", "scale": -1}}, "readings": {"start": "start_hour"}}
    for keys, first_hour in (({}, 2), ({"start_time": 0}, 0), ({"start_time": 86400}, 24)):
        table = hubloop.run(around(tmp_path / "Clock.fmu", **mapping, **keys), "rules", trust=True).timeseries
        assert table["grid.electricity_kw"].tolist() == [first_hour, first_hour + 1, first_hour + 2]
        assert table["unit.start"].tolist() == [first_hour] * 3


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"params": {"n": 2}}, "'n' is a structural parameter"),
        ({"readings": {"phases": "phases"}}, "'phases' is an array"),
        ({"inputs": {"wanted": 1}}, "'wanted' is an array"),
        ({"readings": {"mode": "mode"}}, "'mode' is of type String"),
    ],
)
def test_what_cannot_be_exchanged_is_refused_when_loading(tmp_path, keys, message):
    with zipfile.ZipFile(tmp_path / "m.fmu", "w") as fmu:
        fmu.writestr("modelDescription.xml", FMI3)
    assert "unit" in hubloop.load(around(tmp_path / "m.fmu"), trust=True).devices
    with pytest.raises(hubloop.InputError, match=message):
        hubloop.load(around(tmp_path / "m.fmu", **keys), trust=True)


def load_fmi2(tmp_path, **keys):
    with zipfile.ZipFile(tmp_path / "m.fmu", "w") as fmu:
        fmu.writestr("modelDescription.xml", FMI2)
    return hubloop.load(around(tmp_path / "m.fmu", **IN_KW | keys), trust=True)


@pytest.mark.parametrize(
    ("keys", "doubt"),
    [
        ({"power": {"electricity": "P"}}, "'P' in W, so kW needs scale: 0.001, but it has 1."),
        ({"setpoints": {"power_kw": "wanted"}}, "'wanted' in MW, so kW needs scale: 1000, but it has 1."),
        ({"sensors": {"wanted": {"device": "grid", "power": "electricity"}}}, "'wanted' in MW, so kW needs"),
        ({"readings": {"stored_kwh": {"attr": "E", "scale": 0.001}}}, "'E' in J, so kWh needs scale: 2.77778e-07"),
        ({"readings": {"water_c": "T"}}, "'T' in K, so °C needs offset: -273.15, but it has 0."),
        ({"power": {"electricity": "E"}}, "'E' in J, but it is mapped to kW."),
    ],
)
def test_a_declared_unit_that_contradicts_the_scale_is_warned_of(tmp_path, keys, doubt):
    (warning,) = [text for text in load_fmi2(tmp_path, **keys).warnings if "declares" in text]
    assert doubt in warning


def test_the_right_scales_and_start_values_pass(tmp_path):
    readings = {"stored_kwh": {"attr": "E", "scale": 2.78e-7}, "water_c": {"attr": "T", "offset": -273.15}, "raw": "P"}
    scenario = load_fmi2(tmp_path, readings=readings, params={"size": 2, "level": 1, "wanted": 3})
    assert not any("declares" in text for text in scenario.warnings)


@pytest.mark.parametrize("name", ["area", "g", "P"])
def test_a_start_value_that_fmi_does_not_allow_is_refused(tmp_path, name):
    with pytest.raises(hubloop.InputError, match=f"params: FMI allows no start value for '{name}'"):
        load_fmi2(tmp_path, params={name: 1})
