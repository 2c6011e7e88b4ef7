"""The built-in device kinds: each joins its plant physics and its planning block, as a user's device does."""

from hubloop.controllers._block import Planned
from hubloop.controllers._kinds.connection import ConnectionBlock
from hubloop.controllers._kinds.converter import ConverterBlock
from hubloop.controllers._kinds.deferrable import DeferrableBlock
from hubloop.controllers._kinds.load import LoadBlock
from hubloop.controllers._kinds.renewable import RenewableBlock
from hubloop.controllers._kinds.storage import StorageBlock
from hubloop.simulators._kinds.connection import ConnectionPhysics
from hubloop.simulators._kinds.converter import ConverterPhysics
from hubloop.simulators._kinds.deferrable import DeferrablePhysics
from hubloop.simulators._kinds.load import LoadPhysics
from hubloop.simulators._kinds.renewable import RenewablePhysics
from hubloop.simulators._kinds.storage import StoragePhysics
from hubloop.simulators._physics import Physics


class Kind(Physics, Planned):
    """A device kind: parameters as fields, plant physics in `offer` and `commit`, and a `plan`."""


class Connection(ConnectionPhysics, ConnectionBlock, Kind):
    pass


class Pv(RenewablePhysics, RenewableBlock, Kind):
    source = "pv"


class Wind(RenewablePhysics, RenewableBlock, Kind):
    source = "wind"


class Load(LoadPhysics, LoadBlock, Kind):
    pass


class Deferrable(DeferrablePhysics, DeferrableBlock, Kind):
    pass


class Converter(ConverterPhysics, ConverterBlock, Kind):
    pass


class Storage(StoragePhysics, StorageBlock, Kind):
    pass


DEVICES: dict[str, type[Kind]] = {
    kind.__name__.lower(): kind for kind in (Connection, Pv, Wind, Load, Deferrable, Converter, Storage)
}
