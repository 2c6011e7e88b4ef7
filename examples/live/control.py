"""Controls a mock home for a day with the controller of `home`, and restarts that controller at noon.

At a real site, `ask` talks to its gateway, and the loop sleeps until the next step.
"""

import json
import tempfile
from pathlib import Path
from typing import Any
from urllib.request import ProxyHandler, build_opener

import mock_site

import hubloop

GATEWAY = mock_site.start()


def ask(order: dict[str, float] | None = None) -> Any:
    """Return the site's readings, after sending it this order if there is one."""
    # The gateway is local, so no proxy may stand between.
    with build_opener(ProxyHandler({})).open(GATEWAY, order and json.dumps(order).encode(), timeout=10) as answer:
        return json.load(answer)


def control(steps: int, memory: Path) -> None:
    """Run the site for so many steps, and go on from where an earlier program stopped."""
    live = hubloop.Live("home", overrides={"time.step": "15min"})
    if memory.exists():
        live.restore(memory)
    for _ in range(steps):
        now = ask()
        setpoints = live.step(
            now["time"],
            state={"battery": {"energy_kwh": now["battery_kwh"]}},
            measured={"house": now["house_kw"], "roof": now["roof_kw"]},
        )
        battery_kw = setpoints["battery"]["power_kw"]
        ask({"battery_kw": battery_kw})
        live.save(memory)
        if now["time"].endswith(("06:00:00", "12:00:00", "18:00:00")):
            print(f"{now['time']}  level {now['battery_kwh']:5.2f} kWh  set-point {battery_kw:5.2f} kW")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        control(48, Path(folder, "live.json"))
        control(48, Path(folder, "live.json"))
