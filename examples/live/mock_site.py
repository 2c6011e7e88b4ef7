"""A stand-in for a home's gateway, on loopback. GET gives its readings, and POST takes the battery's set-point.

Its clock moves on by a quarter of an hour with each POST. Now and then a meter gives no number, as real ones do.
"""

import datetime as dt
import json
import math
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

STEP_H = 0.25
EFFICIENCY = 0.95


class Home:
    """A house that needs more than its scenario says, a roof on a bright day, and a 10 kWh battery."""

    def __init__(self) -> None:
        self.time, self.level_kwh = dt.datetime(2023, 4, 12), 2.0

    def readings(self) -> dict[str, object]:
        hour = self.time.hour + self.time.minute / 60
        house_kw = 0.5 + 1.4 * (17 <= hour < 22)
        roof_kw = max(3 * math.sin((hour - 7) * math.pi / 12), 0) if hour > 7 else 0.0
        return {
            "time": self.time.isoformat(),
            "battery_kwh": self.level_kwh,
            "house_kw": house_kw,
            "roof_kw": "unavailable" if hour == 13 else roof_kw,
        }

    def run(self, battery_kw: float) -> None:
        drained_kwh = battery_kw * STEP_H * (1 / EFFICIENCY if battery_kw > 0 else EFFICIENCY)
        self.level_kwh = min(max(self.level_kwh - drained_kwh, 0), 10)
        self.time += dt.timedelta(hours=STEP_H)


def start() -> str:
    """Serve a home on a free port until the program ends, and return its address."""
    home = Home()

    class Gateway(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps(home.readings()).encode())

        def do_POST(self) -> None:
            home.run(json.loads(self.rfile.read(int(self.headers["Content-Length"])))["battery_kw"])
            self.do_GET()

        def log_message(self, *_: object) -> None:
            """Print no line for each request."""

    server = HTTPServer(("127.0.0.1", 0), Gateway)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return f"http://127.0.0.1:{server.server_port}"
