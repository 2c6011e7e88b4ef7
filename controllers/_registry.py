"""The built-in controllers, by name."""

from hubloop.controllers._controller import Controller
from hubloop.controllers._day_ahead import DayAhead
from hubloop.controllers._mpc import Mpc
from hubloop.controllers._optimal import Optimal
from hubloop.controllers._p_efficient import PEfficient
from hubloop.controllers._rules import Rules
from hubloop.controllers._stochastic import Stochastic

CONTROLLERS: dict[str, type[Controller]] = {
    "mpc": Mpc,
    "day-ahead": DayAhead,
    "rules": Rules,
    "p-efficient": PEfficient,
    "stochastic": Stochastic,
    "optimal": Optimal,
}
