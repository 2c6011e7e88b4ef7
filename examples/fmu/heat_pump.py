"""The source of a small FMU. `pythonfmu build -f heat_pump.py` makes HeatPump.fmu of it."""

from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real


class HeatPump(Fmi2Slave):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.max_w = 10_000.0
        self.register_variable(Real("max_w", causality=Fmi2Causality.parameter, variability=Fmi2Variability.fixed))
        for causality, names in (
            (Fmi2Causality.input, ("wanted_w", "outdoor_c")),
            (Fmi2Causality.output, ("heat_w", "electric_w", "cop")),
        ):
            for name in names:
                setattr(self, name, 0.0)
                self.register_variable(Real(name, causality=causality))

    def do_step(self, current_time, step_size):
        self.cop = 2.5 + 0.1 * self.outdoor_c
        self.heat_w = min(max(self.wanted_w, 0.0), self.max_w)
        self.electric_w = self.heat_w / self.cop
        return True
