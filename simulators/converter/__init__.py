"""A converter turns one carrier into others.

`model.py` has its keys and its characteristic, `device.py` its physics, and `plan.py` its planning block.
"""

from hubloop.simulators.converter.device import Converter
from hubloop.simulators.converter.model import TemperatureCurve

__all__ = ["Converter", "TemperatureCurve"]
