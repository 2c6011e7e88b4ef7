"""A connection to a utility: the device, its power limits, the charges on its bill and its day-ahead market."""

from hubloop.simulators.connection.device import Connection, markets_in
from hubloop.simulators.connection.market import BID, COMMITTED

__all__ = ["BID", "COMMITTED", "Connection", "markets_in"]
