"""A load is a demand that follows a series, and may respond to prices and set-points."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple, Self

import numpy as np
from pydantic import PrivateAttr, ValidationInfo, model_validator

from hubloop.core.block import Block
from hubloop.core.carriers import Carrier, Power, State
from hubloop.core.device import Device, Move, Offer, Outcome, Step
from hubloop.core.errors import bad_input
from hubloop.core.expression import Expression, Operand
from hubloop.core.fields import context_of
from hubloop.core.timeline import Floats, Timeline
from hubloop.core.traits import Estimates, HasTraits, InputChecks
from hubloop.scenarios.series.forms import NonNegativeSeries, value_at
from hubloop.simulators.load.demand_response import Curtail, Elasticity, Replace, Satisfaction, Shift, Tariff

# Stands in for a share of 0 as a divisor. Nothing is shifted in such a step.
_TINY_SHARE = 1e-3


class _Granted(NamedTuple):
    """This holds a step's demand before and after the tariff, and as much of each set-point as the load allows."""

    base_kw: float
    demand_kw: float
    shift_kw: float
    cut_kw: float
    most_cut_kw: float
    replaced_kw: float


class Load(Device, HasTraits, InputChecks, Estimates):
    """Draws `demand_kw`, changed by demand response.

    In a step of h hours::

        D    = demand_kw·(1 + s·Σ_q ε[p][q]·r[q])
        draw = D + up − down − cut − replaced            Σ over a local day of (up − down) = 0
        cost = (up·up_price + down·down_price + cut·curtail.price + replaced·replace.price − draw·revenue_price)·h

    It also draws replaced·`replace.factor` of `replace.carrier`. What a day's shifts do not add up to is shortfall,
    and so is what a day misses of a floor in `satisfaction`::

        use  = 1 − Σ |draw − demand_kw| / Σ demand_kw
        bill = 2 − Σ draw·price / Σ demand_kw·reference_price

    ======== ===========================================================================================
    Symbol   Key
    ======== ===========================================================================================
    s, ε     `elasticity.share` and `elasticity.matrix`; p is the step's period
    r        `tariff.price` / `tariff.reference_price` − 1: the step's own, or another period's daily mean
    up, down The set-point `shift_kw`, up to the shares of D that `shift` gives
    cut      The set-point `curtail_kw`, from `curtail.min_share` to `curtail.share` of D
    replaced The set-point `replace_kw`, up to `replace.share` of D
    ======== ===========================================================================================
    """

    role = "load"
    forecast_key = "demand_kw"
    setpoint_keys = ("shift_kw", "curtail_kw", "replace_kw")

    carrier: Carrier
    """The carrier that it draws."""
    demand_kw: NonNegativeSeries
    """Its demand before any response."""
    shift: Shift | None = None
    """Demand that may move within each local day."""
    curtail: Curtail | None = None
    """Demand that may be dropped for a payment."""
    replace: Replace | None = None
    """Demand that another carrier may meet."""
    tariff: Tariff | None = None
    """What the load's user pays. It is not on the site's bill."""
    elasticity: Elasticity | None = None
    """How demand answers `tariff`."""
    satisfaction: Satisfaction | None = None
    """Floors on the user's satisfaction with use and with the bill, held over each local day."""
    revenue_price: NonNegativeSeries | None = None
    """What the site earns per kWh delivered."""
    _response: Floats = PrivateAttr()

    @model_validator(mode="after")
    def _is_consistent(self, info: ValidationInfo) -> Self:
        removable = (self.shift.most_down if self.shift else 0) + (self.curtail.share if self.curtail else 0)
        if np.max(removable + (self.replace.share if self.replace else 0)) > 1 + 1e-12:
            raise bad_input("its shares of shift, curtail and replace add up to more than 1", "Lower them.")
        if self.replace and self.replace.carrier == self.carrier:
            raise bad_input("is the load's own carrier", "Name the carrier that stands in.", key="replace.carrier")
        if not self.tariff and (self.elasticity or (self.satisfaction and self.satisfaction.bill is not None)):
            remedy = "Add tariff: {price, reference_price}, as elasticity and satisfaction.bill need it."
            raise bad_input("is missing", remedy, key="tariff")
        self._respond(context_of(info).timeline)
        return self

    def idle_keys(self) -> dict[str, str]:
        idle = {}
        if self.shift and self.shift.up_share is not None and self.shift.down_share is not None:
            idle["shift.share"] = "beside both up_share and down_share"
        if self.tariff and self.tariff.price is None and not self.tariff.is_final:
            idle["elasticity"] = "without a tariff.price to set against reference_price"
        return idle

    @property
    def response(self) -> Floats:
        """Return the demand after its answer to the tariff, as a multiple of `demand_kw`."""
        return self._response

    @property
    def least_cut_share(self) -> float | Floats:
        """Return the share of the demand that is always curtailed."""
        return self.curtail.min_share if self.curtail and self.curtail.min_share is not None else 0.0

    @property
    def drawn_share(self) -> Floats:
        """Return the share of `demand_kw` that it draws when it gets no set-point."""
        return self._response * (1 - self.least_cut_share) if self.curtail else self._response

    def at_price(self, price: Floats, timeline: Timeline) -> Self:
        """Return the same load, with its tariff set to this price."""
        assert self.tariff is not None
        load = self.model_copy(update={"tariff": self.tariff.model_copy(update={"price": price})})
        load._respond(timeline)
        return load

    def _respond(self, timeline: Timeline) -> None:
        """Work out how demand answers the tariff in each step, by its elasticity."""
        change = np.zeros(timeline.count)
        if self.tariff and self.elasticity:
            change = self.elasticity.relative_change(self.tariff, timeline)
            if self.satisfaction and self.satisfaction.use is not None:
                # Users hold back where the full response would take a day below the floor.
                moved = np.bincount(timeline.day, abs(change) * self.demand_kw)
                allowed = np.bincount(timeline.day, self.demand_kw) * (1 - self.satisfaction.use)
                change *= np.divide(allowed, moved, out=np.ones_like(moved), where=moved > allowed)[timeline.day]
        self._response = 1 + change

    def carriers(self) -> tuple[str, ...]:
        return (self.carrier, self.replace.carrier) if self.replace else (self.carrier,)

    def needs_supply_of(self, carrier: str, supplied: Collection[str]) -> bool:
        """Return whether it has a demand for this carrier that can be neither replaced nor wholly curtailed."""
        is_replaceable = self.replace and self.replace.carrier in supplied
        can_do_without = is_replaceable or (self.curtail and self.curtail.share == 1)
        return carrier == self.carrier and bool(self.demand_kw.any()) and not can_do_without

    def key_of_carrier(self, carrier: str) -> tuple[str, ...]:
        return ("carrier",) if carrier == self.carrier else ("replace", "carrier")

    def highest_price(self, timeline: Timeline) -> float:
        prices = [option.price for option in (self.curtail, self.replace) if option]
        prices.append(self.shift.up_price + self.shift.down_price if self.shift else 0.0)
        return max(*prices, 0.0 if self.revenue_price is None else float(self.revenue_price.max()))

    def shortfall_per_kwh(self) -> float:
        return float(bool(self.shift or self.satisfaction))

    def initial_state(self) -> State:
        state = {"owed_kwh": 0.0} if self.shift else {}
        if self.satisfaction and self.satisfaction.use is not None:
            state["use_leeway_kwh"] = 0.0
        if self.satisfaction and self.satisfaction.bill is not None:
            state["bill_leeway_kwh"] = 0.0
        return state

    def offer(self, step: Step) -> Offer:
        """Offer the demand after the set-points' response, and the ways in which it gives way in a shortage."""
        _, demand_kw, shift_kw, cut_kw, most_cut_kw, replaced_kw = self._granted(step)
        wanted = step.setpoint.get
        clipped_kw = abs(wanted("shift_kw", 0.0) - shift_kw) + abs(wanted("curtail_kw", cut_kw) - cut_kw)
        clipped_kw += abs(wanted("replace_kw", 0.0) - replaced_kw)

        def power_kw(replaced_kw: float, cut_kw: float, shift_kw: float) -> Power:
            stand_in_kw = {self.replace.carrier: -replaced_kw * self.replace.factor} if self.replace else {}
            return {self.carrier: cut_kw - (demand_kw - replaced_kw) - shift_kw, **stand_in_kw}

        def giving_way(replaced_kw: float) -> list[Move]:
            """Before demand goes unserved, the hub may curtail more and then give up a shift into this step."""
            moves = [Move("load", power_kw(replaced_kw, most_cut_kw, shift_kw))] if most_cut_kw > cut_kw else []
            return [*moves, Move("load", power_kw(replaced_kw, most_cut_kw, 0.0), 1.0)] if shift_kw > 0 else moves

        # Where the other carrier runs short, the load goes back to its own.
        less = [Move("load", power_kw(0.0, cut_kw, shift_kw)), *giving_way(0.0)] if replaced_kw else []
        return Offer(power_kw(replaced_kw, cut_kw, shift_kw), giving_way(replaced_kw), less, clipped_kw, is_demand=True)

    def commit(self, step: Step, power_kw: Power) -> Outcome:
        """Split the draw into what was curtailed, replaced and shifted, pay for each, and settle the day at its end."""
        base_kw, demand_kw, shift_kw, _, most_cut_kw, _ = self._granted(step)
        replaced_kw = abs(power_kw[self.replace.carrier]) / self.replace.factor if self.replace else 0.0
        draw_kw, readings = -power_kw[self.carrier], {"demand_kw": base_kw}
        cut_kw = min(max(demand_kw + shift_kw - replaced_kw - draw_kw, 0.0), most_cut_kw)
        state, payment, shortfall_kwh = {}, 0.0, 0.0
        if self.curtail:
            readings["curtailed_kw"] = cut_kw
            payment += cut_kw * self.curtail.price
        if self.replace:
            readings["replaced_kw"] = replaced_kw
            payment += replaced_kw * self.replace.price
        if self.shift:
            shift_kw = readings["shifted_kw"] = draw_kw + cut_kw + replaced_kw - demand_kw
            payment += abs(shift_kw) * (self.shift.up_price if shift_kw > 0 else self.shift.down_price)
            state["owed_kwh"] = step.state["owed_kwh"] - shift_kw * step.hours
        if self.tariff:
            readings["tariff_price"] = self.tariff.paid.item(step.index)
        if self.satisfaction:
            state |= self._leeways_kwh(step, base_kw, draw_kw)
        if state and step.timeline.ends_day[step.index]:
            shortfall_kwh = sum(abs(kwh) if key == "owed_kwh" else max(-kwh, 0.0) for key, kwh in state.items())
            state = dict.fromkeys(state, 0.0)
        costs = {"demand_response": payment * step.hours}
        if self.revenue_price is not None:
            price = readings["revenue_price"] = self.revenue_price.item(step.index)
            costs["revenue"] = -draw_kw * price * step.hours
        return Outcome(state, costs, readings, shortfall_kwh)

    def figures(self, columns: Mapping[str, Floats], timeline: Timeline) -> dict[str, float]:
        """Return the demand, the energy of each kind of response, and the user's bill."""
        base_kwh, drawn_kwh = columns["demand_kw"] * timeline.step_h, -columns[f"{self.carrier}_kw"] * timeline.step_h
        figures = {"demand_kwh": base_kwh.sum()}
        if self.shift:
            figures["shifted_kwh"] = (-columns["shifted_kw"]).clip(0).sum() * timeline.step_h
        if self.curtail:
            figures["load_curtailed_kwh"] = columns["curtailed_kw"].sum() * timeline.step_h
        if self.replace:
            figures["replaced_kwh"] = columns["replaced_kw"].sum() * timeline.step_h
        if self.shift or self.curtail or self.replace or self.tariff:
            figures |= {"changed_kwh": abs(drawn_kwh - base_kwh).sum(), "responsive_demand_kwh": base_kwh.sum()}
        if self.tariff:
            figures["user_bill"] = drawn_kwh @ columns["tariff_price"]
            figures["user_reference_bill"] = base_kwh @ self.tariff.reference_price[: base_kwh.size]
        return figures

    def _granted(self, step: Step) -> _Granted:
        """Return the step's demand, and each set-point clipped to its share of that demand."""
        index, wanted = step.index, step.setpoint.get
        base_kw = 0.0 if step.is_out else self.demand_kw.item(index)
        demand_kw = base_kw * self.response.item(index) if self.elasticity else base_kw
        shift_kw = cut_kw = most_cut_kw = replaced_kw = 0.0
        if self.shift:
            shift_kw = wanted("shift_kw", 0.0)
            if shift_kw > 0:
                shift_kw = min(shift_kw, demand_kw * self.shift.most_up.item(index))
            elif shift_kw < 0:
                shift_kw = max(shift_kw, -demand_kw * self.shift.most_down.item(index))
        if self.curtail:
            most_cut_kw = demand_kw * self.curtail.share
            cut_kw = min(max(wanted("curtail_kw", 0.0), demand_kw * value_at(self.least_cut_share, index)), most_cut_kw)
        if self.replace:
            replaced_kw = min(max(wanted("replace_kw", 0.0), 0.0), demand_kw * self.replace.share.item(index))
        return _Granted(base_kw, demand_kw, shift_kw, cut_kw, most_cut_kw, replaced_kw)

    def _leeways_kwh(self, step: Step, base_kw: float, draw_kw: float) -> State:
        """Return how far above each satisfaction floor the day stands, after this step."""
        assert self.satisfaction is not None
        gains_kw = {}
        if self.satisfaction.use is not None:
            gains_kw["use_leeway_kwh"] = (1 - self.satisfaction.use) * base_kw - abs(draw_kw - base_kw)
        if self.tariff and self.satisfaction.bill is not None:
            allowed = (2 - self.satisfaction.bill) * base_kw * self.tariff.reference_price.item(step.index)
            paid = draw_kw * self.tariff.paid.item(step.index)
            gains_kw["bill_leeway_kwh"] = (allowed - paid) / self.tariff.mean_reference_price
        return {key: step.state[key] + gain_kw * step.hours for key, gain_kw in gains_kw.items()}

    def action_ranges(self) -> dict[str, tuple[float, float]]:
        ranges, peak_kw = {}, float((self.demand_kw * self.response).max())
        if self.shift:
            ranges["shift_kw"] = (-peak_kw * self.shift.most_down.max(), peak_kw * self.shift.most_up.max())
        if self.curtail:
            ranges["curtail_kw"] = (0.0, peak_kw * self.curtail.share)
        if self.replace:
            ranges["replace_kw"] = (0.0, peak_kw * self.replace.share.max())
        return ranges

    def plan(self, block: Block) -> None:
        """Plan the forecast demand, less what is shifted, curtailed or replaced, within the floors on satisfaction."""
        base_kw = block.forecast()
        demand_kw = draw_kw = base_kw * self.response if self.elasticity else base_kw
        if self.shift:
            draw_kw = _shifted_kw(block, self.shift, demand_kw) + draw_kw
        if self.curtail:
            least_kw = 0.0 if self.curtail.min_share is None else demand_kw * self.curtail.min_share
            cut_kw = block.variable(low=least_kw, high=demand_kw * self.curtail.share)
            block.setpoint("curtail_kw", cut_kw)
            block.cost("demand_response", cut_kw * (self.curtail.price * block.hours))
            draw_kw = -cut_kw + draw_kw
        if self.replace:
            replaced_kw = block.variable(high=demand_kw * self.replace.share)
            block.setpoint("replace_kw", replaced_kw)
            block.cost("demand_response", replaced_kw * (self.replace.price * block.hours))
            block.demand(self.replace.carrier, replaced_kw * self.replace.factor)
            draw_kw = -replaced_kw + draw_kw
        block.demand(self.carrier, draw_kw, self.revenue_price)
        if self.satisfaction and self.satisfaction.use is not None:
            changed_kw = block.variable()
            block.require(changed_kw >= draw_kw - base_kw)
            block.require(changed_kw >= base_kw - draw_kw)
            _hold_daily(block, "use_leeway_kwh", base_kw * (1 - self.satisfaction.use) - changed_kw)
        if self.satisfaction and self.satisfaction.bill is not None and self.tariff:
            allowed = base_kw * ((2 - self.satisfaction.bill) * self.tariff.reference_price)
            bill_leeway_kw = (allowed - draw_kw * self.tariff.paid) / self.tariff.mean_reference_price
            _hold_daily(block, "bill_leeway_kwh", bill_leeway_kw)


def _shifted_kw(block: Block, shift: Shift, demand_kw: Operand) -> Expression:
    """Plan the load that is shifted into each step, and return it. A day's shifts add up to zero, or are shortfall."""
    up_kw, down_kw = block.variable(high=demand_kw * shift.most_up), block.variable(high=demand_kw * shift.most_down)
    ends_day = block.timeline.ends_day
    owed_kwh = block.state("owed_kwh", low=-math.inf, where=~ends_day)
    settled_kwh = block.shortfall(ends_day) - block.shortfall(ends_day)
    block.require(owed_kwh == owed_kwh.before + (down_kw - up_kw) * block.hours - settled_kwh)
    # Demand beyond the horizon is unknown, so only a plan that ends even is sure to be deliverable.
    block.require_at_horizon(owed_kwh == 0.0, block.penalties.shortfall, where=~ends_day)
    block.setpoint("shift_kw", up_kw - down_kw)
    block.cost("demand_response", (up_kw * shift.up_price + down_kw * shift.down_price) * block.hours)
    # A step grants only its share of the true demand. What the day's last steps do not grant cannot be made up for.
    most_share = np.maximum(shift.most_up, shift.most_down)
    needed_kw = up_kw / shift.most_up.clip(_TINY_SHARE) + down_kw / shift.most_down.clip(_TINY_SHARE)
    block.margin(lambda: -needed_kw + demand_kw, most_share * (block.penalties.shortfall * block.hours), ends_day)
    return up_kw - down_kw


def _hold_daily(block: Block, key: str, gain_kw: Operand) -> None:
    """Require the gains of each local day to add up to at least zero. What is missing is shortfall."""
    ends_day = block.timeline.ends_day
    leeway_kwh = block.state(key, low=-math.inf, where=~ends_day)
    block.require(leeway_kwh <= leeway_kwh.before + gain_kw * block.hours + block.shortfall(ends_day))
    block.require_at_horizon(leeway_kwh >= 0.0, block.penalties.shortfall, where=~ends_day)
