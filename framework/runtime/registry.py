"""The built-in controllers, by name."""

from hubloop.controllers.controller import Controller
from hubloop.controllers.mpc import DayAhead, Mpc
from hubloop.controllers.optimal import Optimal
from hubloop.controllers.p_efficient import PEfficient
from hubloop.controllers.rules.controller import Rules
from hubloop.controllers.sdp.controller import Sdp
from hubloop.controllers.stochastic.controller import Stochastic

CONTROLLERS: dict[str, type[Controller]] = {
    "mpc": Mpc,
    "day-ahead": DayAhead,
    "rules": Rules,
    "p-efficient": PEfficient,
    "stochastic": Stochastic,
    "sdp": Sdp,
    "optimal": Optimal,
}
