"""This device is a car park of electric vehicles, from a table of charging sessions."""

from hubloop.simulators.vehicles.device import Vehicles

__all__ = ["Vehicles"]
