"""A load is a demand that follows a series. `device.py` has its physics and plan, `demand_response.py` its options."""

from hubloop.simulators.load.device import Load

__all__ = ["Load"]
