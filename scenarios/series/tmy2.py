"""This module reads TMY2, NREL's older format for a typical year, whose fields have fixed places in each line.

Source: pvlib.iotools.read_tmy2, which is not used here because it cannot read a station's name with spaces in it.
"""

import re
from collections.abc import Iterator

from hubloop.core.errors import bad_input
from hubloop.core.text_file import decode
from hubloop.scenarios.series.grid import CellGrid, build_grid
from hubloop.scenarios.series.limits import MAX_PARSED_BYTES, check_limit

FORM = "text in fixed columns"
# The station's zone, and its latitude and longitude in degrees and minutes, above a line of readings.
STATION = re.compile(r"\s(-?\d\d?) +([NS]) *(\d+) +(\d+) +([EW]) *(\d+) +(\d+) +-?\d+\s+(?=[\d ]{17}\d)")
# Each field's place after the line's opening space, and what its whole number is divided by. All nines are no value.
_FIELDS = {
    "ghi": (slice(16, 20), 1),
    "dni": (slice(22, 26), 1),
    "dhi": (slice(28, 32), 1),
    "temp_air": (slice(66, 70), 10),
    "temp_dew": (slice(72, 76), 10),
    "relative_humidity": (slice(78, 81), 1),
    "wind_direction": (slice(89, 92), 1),
    "wind_speed": (slice(94, 97), 10),
}


def read_tmy2(data: bytes) -> CellGrid:
    """Return a grid with the station as notes, and with pvlib's names and units for the columns."""
    check_limit(len(data), MAX_PARSED_BYTES, "bytes for TMY2")
    return build_grid(_hours(decode(data)[0]), FORM)


def _hours(text: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the notes, the header and a row for each hour, which is stamped with its end."""
    station = STATION.search(text)
    assert station
    latitude, longitude = (int(station[at + 1]) + int(station[at + 2]) / 60 for at in (2, 5))
    yield 0, [f"Time zone: {station[1]}"]
    yield 0, [f"Latitude: {-latitude if station[2] == 'S' else latitude:.4f}"]
    yield 0, [f"Longitude: {-longitude if station[5] == 'W' else longitude:.4f}"]
    yield 0, ["time", *_FIELDS]
    lines_above = len(text[: station.start() + 1].splitlines())
    for line, written in enumerate(text.splitlines()[lines_above:], lines_above + 1):
        if not (row := written.removeprefix(" ")).strip():
            continue
        numbers = [row[at : at + 2] for at in (0, 2, 4, 6)] + [row[place] for place, _ in _FIELDS.values()]
        # The letter after a field names its source. Where it is a digit, the fields have slipped.
        if len(row) < 98 or row[20].isdigit() or not all(re.fullmatch(" *-?[0-9]+", number) for number in numbers):
            raise bad_input("the fields of this TMY2 line are not in their places", "Download it again.", line=line)
        year, month, day, hour = map(int, numbers[:4])
        fields = [(row[place], divisor) for place, divisor in _FIELDS.values()]
        values = [f"{int(text) / divisor:g}" if text.strip("9") else "" for text, divisor in fields]
        yield line, [f"{year + (1900 if year >= 50 else 2000)}-{month:02}-{day:02} {hour:02}:00", *values]
