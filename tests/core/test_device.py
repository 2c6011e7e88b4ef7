"""A plug-in sees only the documented members of `Device`, and may name its fields as it likes."""

import numpy as np
import pydantic
import pytest
from sites import converter, gas, grid, load, pv, site, storage

import hubloop
from hubloop.core import traits
from hubloop.scenarios.shared_keys import SHARED_KEYS
from hubloop.simulators.kinds import DEVICES

DOCUMENTED = [
    "role",
    "setpoint_keys",
    "forecast_key",
    "outages",
    "real_time",
    "step_timeout",
    "carriers",
    "pollutants",
    "check_parameters",
    "initial_state",
    "offer",
    "commit",
    "unprompted_kw",
    "plan",
    "supply_prices",
    "limits",
    "figures",
    "action_ranges",
    "report_plots",
]
FORMER_HOOKS = [
    "accepted_setpoints",
    "as_known",
    "assumed_outage_s",
    "bills_by_period",
    "check_as_model_of",
    "check_bounded",
    "check_links",
    "check_with_stand_in",
    "converts_from",
    "final_shortfall_kwh",
    "forecast_series",
    "highest_marginal_costs",
    "highest_price",
    "holds_surprises",
    "idle_keys",
    "indirect_state_keys",
    "input_warnings",
    "installed_among",
    "is_held_to_own_generation",
    "joined_carriers",
    "keeps_planned_setpoint",
    "key_of_carrier",
    "link_warnings",
    "may_have_to_draw",
    "most_supply_kw",
    "needs_supply_of",
    "out_of_service",
    "outage_state",
    "own_generation_credit_kw",
    "power_per_series_kw",
    "redefines_key",
    "series_rating_kw",
    "sheddable_part_kw",
    "supplies",
    "utility_import_kw",
    "weather_source",
    "yield_ranges",
]


def public_members(cls):
    return {name for name in (*dir(cls), *cls.model_fields) if name[0] != "_"} - set(dir(pydantic.BaseModel))


def test_a_device_has_only_its_documented_members():
    assert public_members(hubloop.Device) == set(DOCUMENTED)


class Store(hubloop.Device):
    """A lossless store of 10 kWh that starts empty."""

    role = "storage"
    carrier: str = "electricity"

    def initial_state(self):
        return {"energy_kwh": 0.0}

    def offer(self, step):
        level_kwh = step.state["energy_kwh"]
        return hubloop.Offer.between(self.carrier, step.setpoint.get("power_kw", 0.0), level_kwh - 10, level_kwh)

    def commit(self, step, power_kw):
        return hubloop.Outcome({"energy_kwh": step.state["energy_kwh"] - power_kw[self.carrier]})


class WithBlock(Store):
    def plan(self, block):
        power_kw, level_kwh = block.variable(-10, 10), block.state("energy_kwh", high=10)
        block.require(level_kwh == level_kwh.before - power_kw)
        block.supply(self.carrier, power_kw)
        block.setpoint("power_kw", power_kw)


class WithStandIn(Store):
    def planned_as(self):
        return storage(max_kwh=10, power_kw=10)


@pytest.mark.parametrize("controller", ["mpc", "rules", "stochastic", "optimal"])
@pytest.mark.parametrize("base", [WithBlock, WithStandIn, Store])
def test_a_field_may_have_any_other_name(base, controller):
    names = {*FORMER_HOOKS, *SHARED_KEYS, *traits.Traits._fields, "faults", "command_delay", "ageing"}
    names = names.union(*map(public_members, DEVICES.values())) - {*DOCUMENTED, "carrier"}
    kind = pydantic.create_model("Named", __base__=base, **dict.fromkeys(names, (float, 1.0)))
    outages = [{"start": "2024-06-03 02:00", "duration": "1h", "announced": False}]

    def run(entry):
        devices = {
            "grid": grid([0.1, 0.5, 0.5]),
            "house": load(4),
            "roof": pv(1),
            "store": entry | {"outages": outages},
        }
        devices |= {"gas": gas(1), "genset": converter("gas", {"electricity": 0.3}, min_kw=1)}
        return hubloop.run(site(devices, version=2, forecast={"roof": {"type": "noisy"}}), controller)

    named, plain = run({"type": kind, **dict.fromkeys(names, 7.0)}), run({"type": base})
    assert named.timeseries.equals(plain.timeseries)
    assert named.summary["total_cost"] == plain.summary["total_cost"]


def test_a_field_named_like_a_shared_key_gets_the_value():
    kind = pydantic.create_model("Named", __base__=WithBlock, **dict.fromkeys(SHARED_KEYS, (float, 1.0)))
    scenario = hubloop.load(site({"grid": grid(), "store": {"type": kind, **dict.fromkeys(SHARED_KEYS, 7)}}))
    assert {getattr(scenario.devices["store"], key) for key in SHARED_KEYS} == {7}


class Heater(hubloop.Device):
    """Draws 0, 6 and 2 kW by its own clock."""

    role = "load"
    carrier: str = "electricity"

    def offer(self, step):
        return hubloop.Offer({self.carrier: -(0.0, 6.0, 2.0)[step.index]}, is_demand=True)

    def plan(self, block):
        block.demand(self.carrier, np.array([0.0, 6.0, 2.0]))


class AnnouncedHeater(Heater):
    def unprompted_kw(self, step):
        return self.offer(step).power_kw


class HeaterWithoutBlock(AnnouncedHeater):
    plan = hubloop.Device.plan


@pytest.mark.parametrize(
    ("kind", "genset_kw"), [(AnnouncedHeater, [0, 6, 2]), (HeaterWithoutBlock, [0, 6, 2]), (Heater, [0, 0, 6])]
)
def test_rules_supply_what_a_plug_in_will_draw_unprompted(kind, genset_kw):
    """The genset is cheaper than the grid, and only `rules` can start it. Without the hook it runs a step late."""
    genset = converter("gas", {"electricity": 0.5}, min_kw=1)
    devices = {"grid": grid(1, export_kw=10), "gas": gas(), "genset": genset, "heater": {"type": kind}}
    result = hubloop.run(site(devices), "rules")
    assert result.timeseries["genset.electricity_kw"].tolist() == pytest.approx(genset_kw)
