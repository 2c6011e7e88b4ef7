"""The mosaik simulator of all that acts at a step's last second: recorder, tie-line and hub.

They are models of one simulator, since each simulator adds to mosaik's scheduling at every step. mosaik allows no
connection within a simulator, and they need none: each hears from the devices, and writes its own part of the run's
record.
"""

from hubloop.simulators.adapters.base import StepSimulator
from hubloop.simulators.adapters.hub import HubModel
from hubloop.simulators.adapters.tie_line import TieLineModel
from hubloop.simulators.plant.record import RecorderModel


class BusSimulator(StepSimulator):
    models = (RecorderModel, TieLineModel, HubModel)

    def next_time(self, time: int) -> int:
        if time >= self.end_s - 1:
            # One more tick, at the run's end, takes in the last step.
            return time + 1
        return time + (self.step_s if time else self.step_s - 1)
