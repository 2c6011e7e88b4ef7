"""A mosaik simulator around one FMU, run as a child. After `step(t)` its outputs are those at the step's end."""

import os
import shutil
import sys
from typing import Any

import fmpy
import mosaik_api_v3


class FmuSimulator(mosaik_api_v3.Simulator):
    """Runs an FMU of FMI 2 or 3 through FMPy. Its one entity has each of the FMU's variables as an attribute."""

    def __init__(self) -> None:
        super().__init__({"api_version": "3.0", "type": "time-based", "models": {}})  # type: ignore[no-untyped-call]
        self._fmu: Any = None
        self._is_running = False

    def init(self, sid: str, time_resolution: float = 1.0, **sim_params: Any) -> Any:
        self._settings = sim_params
        self._description = fmpy.read_model_description(sim_params["file"], validate=False)
        self._variables = {variable.name: variable for variable in self._description.modelVariables}
        own_start_s = getattr(self._description.defaultExperiment, "startTime", None) or 0
        self._start_s = float(own_start_s if sim_params["start_time"] is None else sim_params["start_time"])
        self.meta["models"]["Fmu"] = {"public": True, "params": [], "attrs": list(self._variables)}
        return self.meta

    def create(self, num: int, model: str, **model_params: Any) -> list[Any]:
        self._folder = fmpy.extract(self._settings["file"])
        self._fmu = fmpy.instantiate_fmu(self._folder, self._description, fmi_type="CoSimulation")
        for name, value in self._settings["start_values"].items():
            self._set(name, value)
        return [{"eid": "fmu", "type": model}]

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        """Set the inputs and do one communication step. The first call also initialises the FMU."""
        step_s, duration_s = self._settings["step_size"], self._settings["duration"]
        times = {"startTime": self._start_s, "stopTime": self._start_s + duration_s}
        is_fmi2 = self._description.fmiVersion.startswith("2")
        if not time:
            if is_fmi2:
                self._fmu.setupExperiment(**times)
            self._fmu.enterInitializationMode(**({} if is_fmi2 else times))
        # The first inputs go in during initialisation, since the FMU's initial state may depend on them.
        for name, sources in inputs.get("fmu", {}).items():
            self._set(name, sum(sources.values()))
        if not time:
            self._fmu.exitInitializationMode()
        self._is_running = False
        flags = self._fmu.doStep(currentCommunicationPoint=self._start_s + time, communicationStepSize=float(step_s))
        if not is_fmi2 and flags[1] and time + step_s < duration_s:
            raise RuntimeError("the FMU asked to end the simulation")
        self._is_running = True
        return int(time + step_s)

    def get_data(self, outputs: Any) -> Any:
        return {"fmu": {name: self._access("get", name)[0] for name in outputs["fmu"]}}

    def finalize(self) -> None:
        """Terminate the FMU, unless its last step failed, and remove its unpacked files."""
        if self._is_running:
            self._fmu.terminate()
        if self._fmu:
            shutil.rmtree(self._folder, ignore_errors=True)

    def _set(self, name: str, value: Any) -> None:
        """Set a variable, rounded where it is a Boolean or a whole number."""
        kind = self._variables[name].type
        if kind == "Boolean" and not isinstance(value, str):
            value = value >= 0.5
        elif "Int" in kind or kind == "Enumeration":
            value = round(value)
        self._access("set", name, [value])

    def _access(self, verb: str, name: str, *values: Any) -> Any:
        """Call the FMU's getter or setter for this variable's type, such as `getReal` or `setInt32`."""
        variable = self._variables[name]
        enumeration = "Integer" if self._description.fmiVersion.startswith("2") else "Int64"
        kind = enumeration if variable.type == "Enumeration" else variable.type
        return getattr(self._fmu, verb + kind)([variable.valueReference], *values)


if __name__ == "__main__":
    code = mosaik_api_v3.start_simulation(FmuSimulator(), configure_logging=False)
    sys.stdout.flush()
    # Some FMUs crash while the interpreter unloads them.
    os._exit(code)
