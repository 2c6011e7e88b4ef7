"""A day of the building's kinds of device as plain data, for the peers. It reads hubloop's internals."""

from typing import Any

import hubloop

_KEYS = {
    "connection": ("carrier", "import_kw", "buy_price"),
    "pv": ("carrier", "available_kw"),
    "load": ("carrier", "demand_kw"),
    "converter": ("input", "max_kw"),
    "storage": (
        "carrier", "min_kwh", "max_kwh", "initial_kwh", "charge_kw", "discharge_kw", "charge_efficiency",
        "discharge_efficiency", "loss_per_hour",
    ),
}  # fmt: skip


def plain_day(scenario: hubloop.Scenario) -> dict[str, Any]:
    devices = {}
    for name, kind in scenario.device_types.items():
        device: Any = scenario.devices[name]
        values = {key: getattr(device, key) for key in _KEYS[kind]}
        if kind == "load":
            shift = device.shift
            values |= {
                "movable_kw": device.demand_kw * shift.share,
                "up_price": shift.up_price,
                "down_price": shift.down_price,
            }
        if kind == "converter":
            values["outputs"] = {carrier: float(factor[0]) for carrier, factor in device.outputs.items()}
        devices[name] = {"type": kind} | {k: v.tolist() if hasattr(v, "tolist") else v for k, v in values.items()}
    return {"steps": scenario.timeline.count, "carriers": scenario.carriers, "devices": devices}
