"""How much a connection may exchange: its import and export limits, and the ramp between steps."""

import math
from typing import NamedTuple

import numpy as np

from hubloop.core.block import ANY_POWER_KW, Block
from hubloop.core.carriers import State
from hubloop.core.expression import Values, Variable
from hubloop.core.site import Situation
from hubloop.core.timeline import Floats
from hubloop.scenarios.series.forms import value_at

# The state that a ramp needs: the import of the step before, with export negative.
EXCHANGE = "exchange_kw"


class ExchangeLimits(NamedTuple):
    """A connection's limits on the utility's side, each a number or a series. Where there is none it is infinite."""

    import_kw: Values
    export_kw: Values
    # How far the exchange may change from one step to the next.
    ramp_kw: float

    def reachable_kw(self, steps: slice = slice(None)) -> tuple[Values, Values]:
        """Return the import and export limits of these steps, lowered ahead of a fall so that the ramp can follow."""
        import_kw, export_kw = in_steps(self.import_kw, steps), in_steps(self.export_kw, steps)
        return ramped_down(import_kw, self.ramp_kw), ramped_down(export_kw, self.ramp_kw)

    def range_kw(self, state: State, step: int) -> tuple[float, float]:
        """Return the lowest and highest import in a step, with export negative."""
        last_kw = state.get(EXCHANGE)
        # No later limit can bind once the ramp has had time to reach 0.
        ahead = None if last_kw is None else step + 2 + int(abs(last_kw) / self.ramp_kw)
        import_kw, export_kw = self.reachable_kw(slice(step, ahead))
        low_kw, high_kw = -value_at(export_kw, 0), value_at(import_kw, 0)
        if last_kw is None:
            return low_kw, high_kw
        return min(max(low_kw, last_kw - self.ramp_kw), high_kw), max(min(high_kw, last_kw + self.ramp_kw), low_kw)

    def plan_ramp(self, block: Block, bought_kw: Variable, sold_kw: Variable) -> None:
        """Hold the planned exchange within the ramp of that in the step before."""
        exchange_kw = bought_kw - sold_kw
        before_kw = bought_kw.lag(1) - sold_kw.lag(1) + block.measured(lambda state: state.get(EXCHANGE, 0.0))
        allowed_kw = block.known(lambda situation, steps: self._allowed_change_kw(block.device, situation, steps))
        block.require(exchange_kw - before_kw <= allowed_kw)
        block.require(before_kw - exchange_kw <= allowed_kw)

    def _allowed_change_kw(self, device: str, situation: Situation, steps: int) -> Floats:
        """Return how far the exchange may change in each step of a plan.

        The ramp does not hold into an outage, nor in a first step that has no exchange before it.
        """
        state, is_bound = situation.state[device], situation.in_service(device, steps) > 0
        is_bound[0] &= EXCHANGE in state
        allowed_kw = np.where(is_bound, self.ramp_kw, ANY_POWER_KW)
        if is_bound[0]:
            # An exchange that is already too high for a coming limit falls as fast as it must.
            low_kw, high_kw = self.range_kw(state, situation.index)
            allowed_kw[0] = max(allowed_kw[0], state[EXCHANGE] - high_kw, low_kw - state[EXCHANGE])
        return allowed_kw


def ramped_down(limit_kw: Values, ramp_kw: float) -> Values:
    """Return the highest power in each step from which the ramp keeps all later limits.

    reachable[t] = min over s ≥ t of (limit[s] + ramp × (s − t))
    """
    if not isinstance(limit_kw, np.ndarray) or ramp_kw == math.inf:
        return limit_kw
    climb_kw = ramp_kw * np.arange(limit_kw.size)
    reachable_kw: Floats = np.minimum.accumulate((limit_kw + climb_kw)[::-1])[::-1] - climb_kw
    return reachable_kw.clip(0, limit_kw)


def highest(limit_kw: Values) -> float:
    """Return a limit's highest value in the run."""
    return float(limit_kw.max()) if isinstance(limit_kw, np.ndarray) else limit_kw


def in_steps(limit_kw: Values, steps: slice) -> Values:
    """Return a limit in these steps. A number stays a number."""
    return limit_kw[steps] if isinstance(limit_kw, np.ndarray) else limit_kw


def at_most(limit_kw: Values, most_kw: float) -> Values:
    """Return a limit that is capped at `most_kw`. A number stays a number."""
    return limit_kw.clip(max=most_kw) if isinstance(limit_kw, np.ndarray) else min(limit_kw, most_kw)
