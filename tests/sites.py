"""Small scenarios as dicts, for tests."""

PENALTIES = {"unserved": 50, "dumped": 50, "shortfall": 40}


def site(devices, hours=3, step="1h", start="2024-06-03 00:00", **sections):
    time = {"start": start, "timezone": "Europe/Brussels", "duration": f"{hours}h", "step": step}
    return {"version": 1, "time": time, "penalties": PENALTIES, "devices": devices, **sections}


def grid(buy_price=0.3, **keys):
    return {"type": "connection", "carrier": "electricity", "buy_price": buy_price, **keys}


def gas(buy_price=0.1, **keys):
    return grid(buy_price, carrier="gas", **keys)


def load(demand_kw, carrier="electricity", **keys):
    return {"type": "load", "carrier": carrier, "demand_kw": demand_kw, **keys}


def pv(available_kw, rated_kw=100, **keys):
    return {"type": "pv", "rated_kw": rated_kw, "available_kw": available_kw, **keys}


def storage(max_kwh=100, initial_kwh=0, power_kw=50, carrier="electricity", **keys):
    sizes = {"max_kwh": max_kwh, "initial_kwh": initial_kwh, "charge_kw": power_kw, "discharge_kw": power_kw}
    return {"type": "storage", "carrier": carrier, **sizes, **keys}


def converter(source, outputs, max_kw=100, **keys):
    return {"type": "converter", "input": source, "outputs": outputs, "max_kw": max_kw, **keys}


def deferrable(energy_kwh, max_kw, window, **keys):
    sizes = {"energy_kwh": energy_kwh, "max_kw": max_kw, "window": window}
    return {"type": "deferrable", "carrier": "electricity", **sizes, **keys}
