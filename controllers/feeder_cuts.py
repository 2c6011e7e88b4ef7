"""Cuts make a linear plan keep a feeder's AC limits.

A plan starts with no rows for the network. Its power flows are then solved, and it is planned again until they hold:

1. A limit that breaks gets a cut: its sensitivities at the point where that step's draw, scaled down, just keeps it.
   So the program holds only the few limits that matter, each with the directions of flow under which it does.
2. Where a cut binds or its limit breaks, the cut is shifted by its error in that step. Only bounds change by this, so
   the solver goes on from its last basis. Once the shifts settle, the plan lies on the AC limit itself.
3. A limit that breaks far from what its cuts say, as a cable's does when its flow turns round, gets a further cut.

Cuts and shifts are kept from plan to plan. They come from plans alone, and so tell a controller nothing of the future.
"""

from collections.abc import Iterator

import numpy as np

from hubloop.controllers.milp.feeder_rows import planned_draw_kw
from hubloop.controllers.milp.program import Plan
from hubloop.core.feeder import MARGIN, ROUNDING, Cut, Feeder, HeldCut
from hubloop.core.timeline import Flags, Floats, Integers

# A plan that has not settled after this many rounds is applied as it is, and the hub keeps the limits.
_MOST_ROUNDS = 40
# After this many rounds with the same cuts, shifts only tighten. That ends a swing between two equally cheap plans.
_FREE_ROUNDS = 8
# A cut that is further off than this is no longer shifted, but gets a second one beside it.
_LARGEST_ERROR = 0.03
# Each cut adds a row for every step, so a limit that keeps breaking must not grow the program without end.
_MOST_CUTS_OF_A_LIMIT = 6
# The shares of a draw among which the point is sought where a limit breaks.
_SCALES = np.linspace(0, 1, 17)


class FeederCuts:
    """This class finds and keeps one planner's cuts. Once there are more of them, its program must be stated anew."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder = feeder
        self.cuts: tuple[HeldCut, ...] = ()
        # Limits that get no cut where the network breaks them by itself: others speak for them, or they are remote.
        self._passed_over: set[int] = set()
        self._begin_plan()

    def _begin_plan(self) -> None:
        # Since the plan was begun, and since it last got a cut.
        self._all_rounds = self._rounds = 0
        # By cut, for each step: the last correction, and the share of the next that is applied.
        self._damping: dict[HeldCut, tuple[Floats, Floats]] = {}

    def mend(self, plan: Plan, first: int, applied_end: int) -> bool:
        """Check a plan from step `first` on, correct the cuts, and return whether to plan again.

        Errors from step `applied_end` on are corrected too, but can wait for the next plan.
        """
        steps = np.arange(first, plan.end)
        draw_kw = planned_draw_kw(plan, self._feeder)[:, steps - plan.program.first]
        excess, solved_kw = self._feeder.excess(draw_kw, steps)
        # For each limit, the most that its cuts say, without and with their shifts.
        said, said_shifted = np.full((2, *excess.shape), -np.inf)
        values = [held.cut.constant[steps] + held.cut.change(solved_kw) for held in self.cuts]
        for held, value in zip(self.cuts, values, strict=True):
            limit = held.cut.limit
            said[limit] = np.maximum(said[limit], value)
            said_shifted[limit] = np.maximum(said_shifted[limit], value + held.shift[steps])
        # Where the cuts are broken too, the plan knows, and could do no better.
        is_surprise = (excess > ROUNDING) & (said_shifted <= ROUNDING)
        lacks_cut = is_surprise & (excess - said > _LARGEST_ERROR) & self._may_get_cut(steps)
        is_unsettled = np.zeros(steps.size, dtype=bool)
        for held, value in zip(self.cuts, values, strict=True):
            limit = held.cut.limit
            is_breached = is_surprise[limit] & ~lacks_cut[limit] & (value == said[limit])
            is_unsettled |= self._shift(held, steps, value, excess[limit], is_breached)
        # A limit that breaks less than one which was just tightened may well hold with it.
        lacks_cut &= excess >= np.where(is_surprise & np.isfinite(said) & ~lacks_cut, excess, 0.0).max(axis=0)
        new = [HeldCut(cut, np.zeros(cut.constant.size)) for cut in self._new_cuts(lacks_cut, excess, solved_kw, steps)]
        self._all_rounds, self._rounds = self._all_rounds + 1, 0 if new else self._rounds + 1
        if self._all_rounds < _MOST_ROUNDS and (new or is_unsettled[steps < applied_end].any()):
            self.cuts = (*self.cuts, *new)
            return True
        self._begin_plan()
        return False

    def _shift(self, held: HeldCut, steps: Integers, value: Floats, excess: Floats, is_breached: Flags) -> Flags:
        """Shift a cut by its damped error where it binds or is breached, and flag the steps in which it was too far
        off.
        """
        shifted = value + held.shift[steps]
        binds = shifted >= -MARGIN - ROUNDING
        correction = np.where(is_breached | binds, excess - shifted, 0.0)
        is_too_tight = binds & (correction < -2 * MARGIN) & (excess < ROUNDING)
        if self._rounds >= _FREE_ROUNDS:
            correction, is_too_tight = correction.clip(0), is_too_tight & False
        last, gain = self._damping.get(held, (0 * correction, np.ones(steps.size)))
        # A correction that undoes most of the last one shows that the true slope is steeper than the cut's.
        overshot = np.divide(-correction, last, out=np.zeros(steps.size), where=last != 0).clip(0, 2)
        gain = np.ones(steps.size) if self._rounds >= _FREE_ROUNDS else gain / (1 + overshot)
        self._damping[held] = correction, gain
        held.shift[steps] += gain * correction
        return np.asarray(is_breached | is_too_tight)

    def _may_get_cut(self, steps: Integers) -> Flags:
        """Flag, by limit and step, where one more cut is allowed."""
        is_inherited = self._feeder.is_broken_without_site(steps)
        limits = np.arange(len(is_inherited))
        counts = np.bincount([held.cut.limit for held in self.cuts], minlength=limits.size)
        is_passed_over = np.isin(limits, list(self._passed_over))[:, None] & is_inherited
        return np.asarray((counts < _MOST_CUTS_OF_A_LIMIT)[:, None] & ~is_passed_over)

    def _new_cuts(self, lacks_cut: Flags, excess: Floats, draw_kw: Floats, steps: Integers) -> Iterator[Cut]:
        """Yield cuts at the worst step of each limit that is the worst in some step, leaving out those that
        are alike.
        """
        excess, found = np.where(lacks_cut, excess, 0.0), list[Cut]()
        worst_limits = np.unique(excess.argmax(axis=0)[lacks_cut.any(axis=0)])
        worst_columns = {int(excess[limit].argmax()) for limit in worst_limits}
        for column in sorted(worst_columns, key=lambda column: -excess[:, column].max()):
            limits = np.argsort(-excess[:, column], kind="stable")[: lacks_cut[:, column].sum()].tolist()
            step = int(steps[column])
            is_inherited = self._feeder.is_broken_without_site(steps[[column]])[:, 0]
            edge_kw = self._edge_kw(draw_kw[:, column], step, [limit for limit in limits if not is_inherited[limit]])
            self._passed_over.update(limit for limit in limits if is_inherited[limit])
            for cut in self._feeder.cuts(edge_kw, step, limits):
                others = [*found, *(held.cut for held in self.cuts if is_inherited[cut.limit])]
                if not any(map(cut.is_like, others)):
                    found.append(cut)
                    yield cut

    def _edge_kw(self, draw_kw: Floats, step: int, limits: list[int]) -> Floats:
        """Return the draw, scaled down to where the first of these limits breaks."""
        if not limits:
            return draw_kw
        excess, _ = self._feeder.excess(np.outer(draw_kw, _SCALES), np.full(_SCALES.size, step))
        worst = excess[limits].max(axis=0)
        after = max(int((worst > 0).argmax()), 1)
        return np.asarray(draw_kw * np.interp(0, worst[after - 1 : after + 1], _SCALES[after - 1 : after + 1]))
