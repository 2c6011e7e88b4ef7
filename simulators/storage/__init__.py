"""A storage is a battery, a tank or any other store of one carrier. It shows every part of the device contract in use.

`model.py` has its keys, `device.py` its physics, and `plan.py` its planning block.
"""

from hubloop.simulators.storage.device import Storage

__all__ = ["Storage"]
