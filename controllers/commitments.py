"""The controller's side of day-ahead markets: when it bids, what it has committed, and its bid by default."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hubloop.controllers.controller import Setpoints
from hubloop.controllers.milp.program import Plan
from hubloop.controllers.sampling import supply_sign
from hubloop.core.guard import BreachError
from hubloop.core.site import Site, Situation
from hubloop.core.timeline import Flags, Floats
from hubloop.core.traits import joined_with, traits_of
from hubloop.simulators.connection import BID, markets_in


def bid_windows(site: Site, windows: Mapping[int, int]) -> dict[int, int]:
    """Return each step at which the site bids, with the step to which forecasts must then reach.

    That is the end of the day that is committed, or of the controller's latest window if that is later.
    """
    reach = np.zeros(site.timeline.count, dtype=np.int64)
    reach[list(windows)] = list(windows.values())
    reach, ends = np.maximum.accumulate(reach), dict[int, int]()
    for connection in markets_in(site.devices).values():
        for gate, steps in connection.market.gates.items():
            ends[gate] = max(steps.stop, reach.item(gate), ends.get(gate, 0))
    return ends


def planned_bids_kw(situation: Situation, plan: Plan) -> dict[str, Floats]:
    """Return the exchange that a plan has for the steps whose gate closes now, on the utility's side."""
    connections, flows_kw, first, bids_kw = markets_in(situation.site.devices), plan.flows_kw(), plan.program.first, {}
    for name, steps in situation.to_commit.items():
        bus_kw = flows_kw[name, connections[name].carrier][steps.start - first : steps.stop - first]
        bids_kw[name] = connections[name].utility_import_kw(bus_kw)
    return bids_kw


class Commitments:
    """Keeps what one run's controller has committed.

    `windows` are the controller's own forecast windows. In the steps `down` it is cut off, and its bids are lost.
    """

    def __init__(self, site: Site, windows: Mapping[int, int], down: Flags | None) -> None:
        self._site, self._windows, self._down, self._is_down = site, windows, down, False
        self._gates = {name: connection.market.gates for name, connection in markets_in(site.devices).items()}
        self._committed_kw = {name: np.full(site.timeline.count, np.nan) for name in self._gates}
        # As a situation shows them. The arrays follow each bid, and cannot be written to.
        self.committed_kw = {name: np.broadcast_to(kw, kw.shape) for name, kw in self._committed_kw.items()}
        self.to_commit: dict[str, range] = {}

    def opened(self, situation: Situation, ask_for_bids: Callable[[Situation], object]) -> Situation:
        """Return the situation with the commitments, after bidding at any gate that closes in its step.

        Where `ask_for_bids` notes no bid through `taken_from`, the forecast load less generation is committed.
        """
        index, self._site = situation.index, situation.site
        self.to_commit = {name: gates[index] for name, gates in self._gates.items() if index in gates}
        situation = replace(situation, to_commit=self.to_commit, committed_kw=self.committed_kw)
        self._is_down = self._down is not None and self._down.item(index)
        if not self.to_commit:
            return situation
        for name, steps in self.to_commit.items():
            self._committed_kw[name][steps] = np.nan
        ask_for_bids(situation)
        for name, steps in self.to_commit.items():
            if np.isnan(self._committed_kw[name][steps.start]):
                self._commit(name, _net_load_kw(situation, name, steps))
        # The outcomes reach to the end of the bid, and a plan expects them to end with its own window.
        count = self._windows.get(index, 0) - index
        outcomes = situation.outcomes.items() if count > 0 else ()
        cut = {name: rows._replace(values=[row[:count] for row in rows.values]) for name, rows in outcomes}
        return replace(situation, outcomes=cut)

    def _commit(self, name: str, bid_kw: Any) -> None:
        """Note a bid, which is one value for all its steps or one for each. Raise BreachError if it does not fit."""
        steps = self.to_commit.get(name)
        if steps is None:
            raise BreachError(f"no gate closes for {name!r} now; give {BID} only while situation.to_commit has it")
        self._committed_kw[name][steps] = markets_in(self._site.devices)[name].checked_bid_kw(bid_kw, steps)

    def taken_from(self, setpoints: Setpoints) -> Setpoints:
        """Note the bids among these set-points, and return the set-points without them."""
        rest = {name: dict(setpoints[name]) for name in self._gates if BID in setpoints.get(name, ())}
        for name, setpoint in rest.items():
            bid_kw = setpoint.pop(BID)
            if not self._is_down:
                self._commit(name, bid_kw)
        return {**setpoints, **rest} if rest else setpoints

    def added_to(self, setpoints: Setpoints) -> Setpoints:
        """Return the set-points with this step's bids, as they go to the plant."""
        for name, steps in self.to_commit.items():
            bid_kw: Any = self._committed_kw[name][steps].tolist()
            setpoints = {**setpoints, name: {**setpoints.get(name, {}), BID: bid_kw}}
        return setpoints


def _net_load_kw(situation: Situation, name: str, steps: range) -> Floats:
    """Return the forecast load less generation behind a connection, and 0 in the outages that are expected of it."""
    site, count = situation.site, steps.stop - situation.index
    connection = markets_in(site.devices)[name]
    carriers, net_kw = joined_with(connection.carrier, site.devices), np.zeros(count)
    for other, device in site.devices.items():
        if device.forecast_key and device.carriers()[0] in carriers:
            power_kw = situation.forecast(other, count) * traits_of(device).power_per_series_kw
            net_kw -= supply_sign(site, other) * power_kw * situation.in_service(other, count)
    return connection.utility_import_kw(net_kw * situation.in_service(name, count))[-len(steps) :]
