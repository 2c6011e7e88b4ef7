"""A connection to a utility: the device, its power limits, and the charges on its bill."""

from hubloop.simulators.connection.device import Connection

__all__ = ["Connection"]
