"""The built-in controllers, by name."""

from hubloop.controllers._controller import Controller
from hubloop.controllers._mpc import Mpc
from hubloop.controllers._optimal import Optimal

CONTROLLERS: dict[str, type[Controller]] = {"mpc": Mpc, "optimal": Optimal}
