"""Kinds of download, in the ways that publishers write them: units, times, tables side by side, JSON, XML and TMY2."""

import json
import random
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest
from pytest import approx

from hubloop.scenarios.series.describe import describe
from hubloop.scenarios.series.units import unit_of

START_S = 1710374400  # 2024-03-14 00:00 UTC, where the fixture's run begins.
HOURS = [f"2024-03-14 0{hour}:00" for hour in range(3)]


@pytest.mark.parametrize(
    ("scale", "is_energy", "names"),
    [
        (1000, False, "mw|Load (mw)|load_mw|Mw|LoadMW|（ＭＷ）|需要［ＭＷ］|MW平均|負荷MW|㎿|MWel|MWh/h|МВт|兆瓦|千kW"),
        (1000, True, "mwh|电量/MWh|GrossConsumptionMWh|（ＭＷｈ）|MWh/15min|МВт·ч|千kWh|電力量(MWh)|MW·h"),
        (1000, False, "netmw|MWLoad|carga_mwmed|MW15|MW/15min|Generation/mw|有功/MW|мвт|load_megawatts|mégawatts|천kW"),
        (1, True, "House 10 kWh|kWh/10 min"),
        (
            1,
            True,
            "usagekwh|kWh/slot|kWh/コマ|kWh/(15 min)|Usage / kWh|kW-hr|kWhr|kW h|kilowatt_hours|用电量(度)",
        ),
        (0.001, False, "powerw|avg w|loadw_l1|PowerW|power_watts|Pac/W|active_power_w_avg|電力(ワット)"),
        (1e4, False, "実績(万kW)|万千瓦|（万ｋＷ）"),
        (1000, False, "负荷/MW|Load/MW|P/MW|TOTALMW|MW/h"),
        (1e6, False, "gw|Demand (GW)"),
        (
            1,
            True,
            "KWH/hh (per half hour)|kWh/30min|kWh/interval|kwh per half hour|kWhDelivered|valueKwh|千瓦时|kWh/30分",
        ),
        (1, False, "PV 10 kW|Wallbox (11 kW)|P10 kW|kw|kWh/h|кВт|powerKw"),
        (0.001, False, "power (w)|power_w|w|power in w|（Ｗ）|Вт"),
        (0.001, True, "wh|energywh|Wh/15 min|energyWh"),
        (1e-6, False, "plug (mW)"),
    ],
)
def test_units_of_power_and_energy(scale, is_energy, names):
    found = {name: unit_of(name) for name in names.split("|")}
    assert {
        name: unit and (unit.quantity, unit.scale, unit.is_energy) for name, unit in found.items()
    } == dict.fromkeys(found, ("power", scale, is_energy))


@pytest.mark.parametrize(
    ("name", "scale"),
    [
        ("eur/mwh", 0.001),
        ("price_eur_mwh", 0.001),
        ("Price (MWh)", 0.001),
        ("元／ＭＷｈ", 0.001),
        ("priceEurMwh", 0.001),
        ("Euro pro MWh", 0.001),
        ("ct_kwh", 0.01),
        ("ct_per_kwh", 0.01),
    ],
)
def test_units_of_price(name, scale):
    assert (unit_of(name).quantity, unit_of(name).scale) == ("price", scale)


@pytest.mark.parametrize(
    "name",
    [
        "inkl. MwSt",
        "inkl. MWSt",
        "KWARTIER",
        "kWh/kWp",
        "kWp",
        "BMW",
        "flow",
        "Mwanza",
        "w/o fees",
        "Umwelt",
        "MWh/MWp",
        "kWh/m3",
        "EUR/MW",
        "MWp",
        "roof w",
        "ew",
        "kWh/100km",
    ],
)
def test_words_that_only_look_like_units(name):
    assert unit_of(name) is None


@pytest.mark.parametrize(
    ("above", "is_warned"),
    [
        (",,MW", True),
        ("MW", True),
        ("Load 2024 (MW)", True),
        ("単位：ＭＷ", True),
        ("単位[MW平均]", True),
        ("Grid load in MW,,", True),
        ("2025年6月 エリア需要実績 単位:MW", True),
        ("Netzlast 2024 [MW] Stand 01.06.2024", True),
        ("Meter 1 - load in MW", True),
        ("Plant (5 MW)", False),
        (",MW,", False),
        ("Connection (MW),5", False),
        ("A plant of 5 MW", False),
        ("John W Smith", False),
        ("other: its output (MW)", False),
    ],
)
def test_a_unit_above_the_header(site, above, is_warned):
    rows = [f"{time},7,{n}" for n, time in enumerate(HOURS)]
    assert site.read("\n".join([above, "time,other,load", *rows]), column="load") == [0, 1, 2]
    assert ("scale: 1000" in site.warnings) == is_warned
    assert bool(site.warnings) == is_warned


@pytest.mark.parametrize(
    ("header", "is_warned"),
    [("load,value_unit", True), ("load,unitOfMeasurement", True), ("load,price,price_unit", False)],
)
def test_a_column_of_units_with_a_longer_name(site, header, is_warned):
    cells = "7,MW" if is_warned else "7,1,EUR/MWh"
    site.read(site.hourly(*[cells] * 3, header=f"time,{header}"), column="load")
    assert ("scale: 1000" in site.warnings) == bool(site.warnings) == is_warned


@pytest.mark.parametrize(
    "stamp",
    [
        "2024-03-14 0{}:00:00 +0200 +02",
        "2024-03-14 0{}:00:00 +02+0200",
        "2024-03-14 0{}:00 Europe/Athens +02:00",
        "14.03.2024 0{}:00 (EET, UTC+02:00)",
        "Thu Mar 14 0{}:00:00 EET 2024",
        "Thu Mar 14 2024 0{}:00:00 GMT+0200 (Osteuropäische Normalzeit)",
    ],
)
def test_other_ways_to_name_a_zone_with_its_offset(site, stamp):
    assert site.read("\n".join(["time;kw", *(f"{stamp.format(hour)};{hour}" for hour in range(6))])) == [2, 3, 4]


def test_a_query_with_a_number_is_no_second_table(site):
    prices = [{"start": time, "price": 5} for time in HOURS]
    assert site.read(json.dumps({"query": [{"date": "2024-03-14", "limit": 500}], "items": prices})) == [5] * 3


def test_a_shorter_table_with_other_names_asks_for_its_times(site):
    right = [f"2024-03-14 0{hour}:00,{hour}" for hour in range(3)] + [","] * 9
    rows = [f"2024-03-14 0{n // 4}:{n % 4 * 15:02},9,{cells}" for n, cells in enumerate(right)]
    text = "\n".join(["load time,load,price time,price", *rows])
    assert site.refusal(text, column="price").key == "time"
    assert site.read(text, column="price", time="price time") == [0, 1, 2]


def quarters(header, day, hours, label=str):
    """A row for each quarter of these hours, with the values 0, 1, 2 and so on."""
    parts = [(hour, part) for hour in hours for part in (1, 2, 3, 4)]
    return "\n".join([header, *(f"{day},{hour},{label(part)},{n}" for n, (hour, part) in enumerate(parts))])


@pytest.mark.parametrize(
    ("header", "hours", "label"),
    [
        ("DeliveryDate,DeliveryHour,DeliveryInterval,price", range(1, 25), str),
        ("Doba,Godzina,Kwadrans,cena", range(1, 25), str),
        ("Date,Hour (1-24),Qtr,price", range(1, 25), str),
        ("Fecha,Hora,Cuarto,precio", range(1, 25), str),
        ("OPR_DT,OPR_HR,OPR_INTERVAL,value", range(1, 25), str),
        ("Datum,Stunde,Viertelstunde,Wert", range(24), str),
        ("date,hour,quarter,value", range(24), lambda part: part - 1),
        ("date,hour,quarter,value", range(1, 25), lambda part: f"Q{part}"),
        ("Date,Hour Ending,Interval,value", [f"{hour:02}:00" for hour in range(1, 25)], str),
    ],
)
def test_a_date_with_hour_and_quarter(site, header, hours, label):
    site.run("2024-03-14", "15min", 96, "Europe/Madrid")
    assert site.read(quarters(header, "2024-03-14", hours, label)) == list(range(96))


@pytest.mark.parametrize(
    ("day", "zone", "hours"),
    [
        ("2024-03-10", "America/Chicago", [1, 2, *range(4, 25)]),
        ("2024-11-03", "America/Chicago", [1, 2, *range(2, 25)]),
        ("2024-10-27", "Europe/Madrid", range(1, 26)),
        ("2024-10-27", "Europe/Madrid", [0, 1, 2, *range(2, 24)]),
        ("2024-03-31", "Europe/Madrid", [0, 1, *range(3, 24)]),
    ],
)
def test_hours_and_quarters_where_the_clock_changes(site, day, zone, hours):
    site.run(day, "15min", 4 * len(hours), zone)
    assert site.read(quarters("date,hour,interval,price", day, hours)) == list(range(4 * len(hours)))


def test_hours_that_may_count_from_0_or_1_need_a_key(site):
    site.run("2024-03-14 07:00", "15min", 4)
    text = quarters("date,hour,interval,price", "2024-03-14", range(6, 12))
    assert site.refusal(text).key == "stamps"
    assert site.read(text, stamps="start") == [4, 5, 6, 7]
    assert site.read(text, stamps="end") == [8, 9, 10, 11]


def test_twelfths_of_an_hour_and_a_quarter_of_the_year(site):
    site.run("2024-03-14", "1h", 2)
    rows = [f"2024-03-14,{hour},{part},{part + 100 * hour}" for hour in range(1, 25) for part in range(1, 13)]
    assert site.read("\n".join(["Date,Hour,Interval,price", *rows])) == approx([106.5, 206.5])
    rows = [f"2024-{month:02}-14,{hour},{month // 3},{hour}" for month in (3, 6) for hour in range(24)]
    assert site.read("\n".join(["date,hour,quarter,kw", *rows]), column="kw") == [0, 1]


@pytest.mark.parametrize(
    "names", [("start_timestamp", "end_timestamp"), ("from", "till"), ("validFrom", "validTo"), ("ts", "te")]
)
@pytest.mark.parametrize("per_s", [1, 1000])
def test_both_ends_as_epochs(site, names, per_s):
    ends = [(per_s * (START_S + 3600 * n), per_s * (START_S + 3600 * (n + 1))) for n in range(3)]
    records = [{names[1]: end, "price": n + 0.5, names[0]: start} for n, (start, end) in enumerate(ends)]
    if names[0] == "ts":
        records = [dict(reversed(record.items())) for record in records]
    assert site.read(json.dumps(records)) == [0.5, 1.5, 2.5]
    assert site.read(pd.DataFrame(records).to_csv(index=False)) == [0.5, 1.5, 2.5]


def test_an_epoch_end_shows_a_gap_that_the_starts_hide(site):
    rows = [[START_S + 3600 * n, START_S + 3600 * n + 900, 5] for n in range(3)]
    text = pd.DataFrame(rows, columns=["start", "end", "kw"]).to_csv(index=False)
    assert site.read(text, fill=1) == [2, 2, 2]


@pytest.mark.parametrize(
    "clocks",
    [
        ["01:00", "2A:00", "2B:00", "03:00"],
        ["01:00:00", "02A:00:00", "02B:00:00", "03:00:00"],
        ["01:00", "02:00 A", "02:00 B", "03:00"],
        ["01:00 - 2A:00", "2A:00 - 2B:00", "2B:00 - 03:00", "03:00 - 04:00"],
    ],
)
@pytest.mark.parametrize("between", [" ", ";"])
def test_hours_2a_and_2b_in_any_order_of_rows(site, clocks, between):
    site.run("2023-10-29 01:00", "1h", 4, "Europe/Vienna")
    rows = [f"29.10.2023{between}{clock};{n}" for n, clock in enumerate(clocks)]
    for order in ([0, 1, 2, 3], [3, 2, 1, 0], [2, 0, 3, 1]):
        assert site.read("\n".join([f"Datum{between}Zeit;kW", *(rows[at] for at in order)])) == [0, 1, 2, 3]


@pytest.mark.parametrize("hours", [[0, 1, "2A", "2B", *range(3, 24)], [1, 2, "3A", "3B", *range(4, 25)]])
def test_a_column_of_hours_with_letters(site, hours):
    site.run("2023-10-29", "1h", 25, "Europe/Vienna")
    text = "\n".join(["Datum;Stunde;kW", *(f"29.10.2023;{hour};{n}" for n, hour in enumerate(hours))])
    assert site.read(text, stamps="end" if hours[0] else "start") == list(range(25))


@pytest.mark.parametrize(
    "zone",
    [
        " CEST+0200",
        " CEST +02:00",
        "CEST+2",
        " CEST (UTC+2)",
        " +0200 CEST",
        "+02:00[Europe/Paris]",
        " +02:00 Europe/Paris",
        " (UTC+02:00)",
        " GMT+0200 (Central European Summer Time)",
        " SAST+0200",
    ],
)
def test_a_zones_name_with_its_offset(site, zone):
    assert site.read("\n".join(["time,kw", *(f"2024-03-14 0{hour}:00:00{zone},{hour}" for hour in range(6))])) == [
        2,
        3,
        4,
    ]


@pytest.mark.parametrize("zone", [" EST+5", "[Europe/Paris]"])
def test_an_unclear_zone_in_the_stamps_is_refused(site, zone):
    assert site.refusal("\n".join(["time,kw", *(f"{time}{zone},1" for time in HOURS)])).remedy


def metered(offset, first, factor=1):
    """Hourly energy beside a counter. With offset 1 each energy is the rise up to its row, and with 0 from its row."""
    energy = [random.Random(n).randint(1, 9) for n in range(30)]
    times = pd.date_range("2024-03-14", periods=30, freq="h")
    rows = [f"{time},{5000 + sum(energy[: n + offset])},{factor * energy[n]}" for n, time in enumerate(times)]
    rows[0] = rows[0].rpartition(",")[0] + f",{first}" if first is not None else rows[0]
    return energy, ["time,reading,used", *rows]


@pytest.mark.parametrize(("first", "factor", "order"), [("", 1, 1), ("0", 1000, 1), ("-", 1, -1)])
def test_energy_beside_its_counter_belongs_to_the_interval_before(site, first, factor, order):
    energy, (header, *rows) = metered(1, first, factor)
    assert site.read("\n".join([header, *rows[::order]]), column="used", reading="energy", scale=1 / factor) == approx(
        energy[1:4]
    )
    assert "`stamps`" in site.warnings


def test_a_counter_that_leaves_it_open_or_shows_starts(site):
    energy, rows = metered(1, None)
    assert site.read("\n".join(rows), column="used", reading="energy") == energy[:3]
    assert "`stamps`" in site.warnings
    energy, rows = metered(0, None)
    assert site.read("\n".join(rows), column="used", reading="energy") == energy[:3]
    assert not site.warnings


def beside(header, left, right, gap=""):
    width = len(left[0].split(","))
    rows = [[*side, *["," * (width - 1)] * 9][: max(len(left), len(right))] for side in (left, right)]
    return "\n".join([header, *(f"{one},{gap}{other}" for one, other in zip(*rows, strict=True))])


LATE = [f"2024-03-14 0{hour}:00" for hour in range(1, 7)]


@pytest.mark.parametrize(
    ("header", "form", "gap"),
    [
        ("time,a,time,b", "{time},{value}", ""),
        ("time,a,time.1,b", "{time},{value}", ""),
        ("when,a,,logged at,b", "{time},{value}", ","),
        ("a,time,b,time", "{value},{time}", ""),
        ("a,when,,b,logged at", "{value},{time}", ","),
        ("a,Date,Time,b,Date,Time", "{value},{day},{clock}", ""),
        ("a,timestamp,b,timestamp", "{value},{epoch}", ""),
        ("id,time,a,id,time,b", "M1,{time},{value}", ""),
        ("Date,Time,a,Date,Time,b", "{day},{clock},{value}", ""),
        ("timestamp,a,timestamp,b", "{epoch},{value}", ""),
    ],
)
def test_tables_side_by_side_have_their_own_times(site, header, form, gap):
    def rows(times, base):
        parts = [
            {"time": time, "day": time[:10], "clock": time[11:], "epoch": int(pd.Timestamp(time).timestamp())}
            for time in times
        ]
        return [form.format(value=base + int(part["clock"][:2]), **part) for part in parts]

    site.run("2024-03-14 01:00", "1h", 2)
    for left, right in ((HOURS, LATE), (LATE, HOURS)):
        text = beside(header, rows(left, 10), rows(right, 20), gap)
        assert (site.read(text, column="a"), site.read(text, column="b")) == ([11, 12], [21, 22])
        assert not site.warnings
        assert site.refusal(text, column=["a", "b"]).key == site.refusal(text).key == "column"
    assert site.read(beside(header, rows(HOURS, 10), rows(HOURS, 20), gap), column=["a", "b"]) == [32, 34]


def test_times_that_may_begin_another_table_are_named(site):
    site.run("2024-03-14 01:00", "1h", 2)
    left, right = [f"{time},1" for time in HOURS], [f"{time},{n}" for n, time in enumerate(LATE[:3], 1)]
    text = beside("load time,load,pv time,pv", left, right)
    site.read(text, column="pv")
    assert '`time: ["pv time"]`' in site.warnings
    assert site.read(text, column="pv", time="pv time") == [1, 2]
    assert site.read(beside("start,load,end,pv", left, right), column="pv") == [2, 3]
    assert not site.warnings


def test_inspect_tells_of_the_table_that_a_column_lies_in(site):
    (path := site.folder / "two.csv").write_text(
        beside("time,a,time,b", [f"{t},1" for t in LATE], [f"{t},2" for t in HOURS])
    )
    facts = describe({"file": str(path), "column": "b"})
    assert (facts["rows"], facts["span"][:16]) == ("3 on lines 2 to 4", HOURS[0])
    assert [(column["name"], column["sum"]) for column in facts["columns"]] == [("a", 6), ("b", 6)]


RECORDS = [{"time": time, "kw": n} for n, time in enumerate(HOURS)]


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ([{"time": time, "a": {"b": {"c": {"d": n, "e": 7}}}} for n, time in enumerate(HOURS)], {"column": "a.b.c.d"}),
        ([{"when": {"$date": time}, "kw": n} for n, time in enumerate(HOURS)], {}),
        ([{"site": {"meter": {"rows": RECORDS}}}], {}),
        ({"items": RECORDS, "query": [{"time": HOURS[0]}]}, {}),
        ({"query": [{"time": HOURS[0]}], "items": RECORDS}, {}),
        ({"days": ["2024-03-14", "2024-03-15"], "items": RECORDS}, {}),
        ({"items": RECORDS, "peaks": [{"at": HOURS[1], "peak": 9}]}, {"column": "kw"}),
        ({"totals": [{"timestamp": START_S, "kwh": 9}] * 5, "items": RECORDS}, {"column": "kw"}),
        ([record | {"flags": [{"code": 4}]} for record in RECORDS], {}),
        ([record | {"parts": [{"time": HOURS[0], "volt": 230}]} for record in RECORDS], {"column": "kw"}),
        ([{"date": "2024-03-14", "hours": [{"hour": n, "kw": n} for n in range(24)]}], {}),
        ({"2024-03-14": [{"time": time[11:], "kw": n} for n, time in enumerate(HOURS)]}, {}),
        ([{"date": day, "values": list(range(24))} for day in ("2024-03-14", "2024-03-15")], {}),
        (json.dumps({"items": RECORDS}), {}),
        (json.dumps(json.dumps(RECORDS, indent=1)), {}),
        ({"statusCode": 200, "body": json.dumps(RECORDS)}, {}),
        ([{"time": time, "payload": json.dumps({"kw": n})} for n, time in enumerate(HOURS)], {}),
    ],
)
def test_nested_json(site, content, keys):
    assert site.read(json.dumps(content), **keys) == [0, 1, 2]


def test_two_lists_of_values_are_never_merged(site):
    other = [{"at": f"2024-03-14 0{hour}:00", "price": 9} for hour in range(3, 6)]
    assert site.refusal(json.dumps({"a": RECORDS, "b": other})).key == "table"
    assert site.refusal('[{"time": "2024-03-14", "a": ' + '{"a": ' * 50 + "1" + "}" * 51 + "]").message.startswith(
        "is nested"
    )


def feed(*channels, links=True):
    """Green Button with a channel for each (flowDirection, powerOfTenMultiplier, values), and the types at the end."""
    blocks, kinds = [], []
    for n, (flow, power, values) in enumerate(channels):
        meter = f"/UsagePoint/1/MeterReading/{n}"
        readings = "".join(
            f"\n<e:IntervalReading><e:cost>7</e:cost><e:timePeriod><e:duration>3600</e:duration>"
            f"<e:start>{START_S + 3600 * at}</e:start></e:timePeriod><e:value>{value}</e:value></e:IntervalReading>"
            for at, value in enumerate(values)
        )
        blocks.append(
            f'<entry><link rel="self" href="{meter}"/><link rel="related" href="/ReadingType/{n}"/>'
            f'<content><e:MeterReading/></content></entry><entry><link rel="up" href="{meter}/IntervalBlock"/>'
            f"<content><e:IntervalBlock>{readings}</e:IntervalBlock></content></entry>"
        )
        kinds.append(
            f'<entry><link rel="self" href="/ReadingType/{n}"/><content><e:ReadingType><e:flowDirection>{flow}'
            f"</e:flowDirection><e:powerOfTenMultiplier>{power}</e:powerOfTenMultiplier><e:uom>72</e:uom>"
            "</e:ReadingType></content></entry>"
        )
    text = "".join(blocks + kinds[::-1]) if links else "".join(blocks + kinds).replace("<link", "<other")
    return f'<?xml version="1.0"?>\n<feed xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi">{text}</feed>'


def test_green_button_is_in_wh_whatever_its_power_of_ten(site):
    assert site.read(feed((1, -3, [1234567, 0, 500]))) == approx([1234.567, 0, 0.5])
    assert "scale: 0.001" in site.warnings
    assert site.read(feed((1, 3, [1, 2, 3]), links=False).encode("utf-16")) == [1000, 2000, 3000]


def test_green_buttons_channels_follow_their_links(site):
    channels = (1, 0, [1, 2, 3]), (19, 1, [4, 5, 6])
    assert "`where: {channel: delivered}`" in site.refusal(feed(*channels)).remedy
    assert site.read(feed(*channels), where={"channel": "delivered"}) == [1, 2, 3]
    assert site.read(feed(*channels), where={"channel": "received"}) == [40, 50, 60]
    assert "no link says" in site.refusal(feed(*channels, links=False)).message


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("?>", '?><!DOCTYPE feed [<!ENTITY a "1"><!ENTITY b "&a;&a;">]>', "DOCTYPE"),
        ("?>", '?><!DOCTYPE feed SYSTEM "other.dtd">', "DOCTYPE"),
        (">2<", ">&b;<", "undefined entity"),
        (">2<", ">two<", "'two' as its value"),
        ("</feed>", "", "broken XML"),
        ("</feed>", "<a>" * 40 + "</a>" * 40 + "</feed>", "nested deeper"),
        ("</feed>", "<a/>" * 2_000_000 + "</feed>", "2,000,000 XML elements"),
        ("</feed>", " " * 30_000_000 + "</feed>", "30 MB for XML"),
        ("IntervalReading", "Point", "not a table"),
    ],
    ids=lambda text: text[:20],
)
def test_xml_has_limits_and_no_entities(site, old, new, message):
    assert message in site.refusal(feed((1, 0, [1, 2, 3])).replace(old, new)).message


MIAMI = Path(pvlib.__file__).parent / "data" / "12839.tm2"


def test_tmy2_is_as_pvlib_reads_it(site):
    right = pvlib.iotools.read_tmy2(MIAMI)[0]
    site.run("2023-01-01", "1h", 8760, "America/New_York")
    columns = {
        "ghi": right.GHI,
        "dni": right.DNI,
        "dhi": right.DHI,
        "temp_air": right.DryBulb / 10,
        "wind_speed": right.Wspd / 10,
    }
    for column, values in columns.items():
        assert np.allclose(site.resolve({"file": str(MIAMI), "column": column}), values)


def test_tmy2_with_spaces_in_its_name_a_gap_and_a_slipped_line(site):
    station, *lines = MIAMI.read_text().splitlines()[:25]
    station = station.replace("MIAMI          ", "WEST PALM BEACH")
    site.run("2023-01-01", "1h", 2, "America/New_York")
    assert site.read("\r\n".join([station, *lines]), column="temp_air") == [20.0, 20.6]
    gap = lines[1][:67] + "9999" + lines[1][71:]
    assert site.refusal("\n".join([station, lines[0], gap, *lines[2:]]), column="temp_air").key == "fill"
    assert site.refusal("\n".join([station, lines[0], lines[1][3:]]), column="ghi").line == 3


@pytest.mark.parametrize(
    "unit",
    ["(1000 kW)", "(10^4 kW)", "(10⁴kW)", "(10MW)", "MW x 10", "kW (x1000)", "[0.1 kW]", "in 1.000 kWh", "kW/10"],
)
def test_a_unit_with_a_number_asks_for_the_scale_and_guesses_none(site, unit):
    text = site.hourly(1, 2, 3, header=f"time,load {unit}")
    assert site.read(text) == [1, 2, 3]
    assert "Set `scale` to" in site.warnings and "scale:" not in site.warnings
    assert site.read(text, scale=10) == [10, 20, 30]
    assert not site.warnings


def test_values_between_two_times_that_may_belong_to_either_ask_for_theirs(site):
    site.run("2024-03-14 01:00", "1h", 2)
    left, right = ([f"2{time[12]},{time}" for time in times] for times in (HOURS, LATE[:3]))
    text = beside("a,load time,b,pv time", left, right)
    site.read(text, column="b")
    assert '`time: ["pv time"]`' in site.warnings
    assert site.read(text, column="b", time="pv time") == [21, 22]
    text = beside("a,time,flag,b,time,flag", *([f"{row},0" for row in side] for side in (left, right)))
    assert site.refusal(text, column="b").key == "time"
    assert site.read(text, column="b", time="column 5") == site.read(text, column="a") == [21, 22]


@pytest.mark.parametrize(("stamps", "quarter"), [("start", 0), ("start", 3), ("end", 0), ("end", 3)])
def test_an_hourly_value_in_its_hours_first_or_last_quarter(site, stamps, quarter):
    times = pd.date_range("2024-03-14", periods=97, freq="15min")[stamps == "end" :][:96]
    text = "\n".join(["time,kw", *(f"{time},{n // 4 if n % 4 == quarter else ''}" for n, time in enumerate(times))])
    assert site.read(text, stamps=stamps) == [0, 1, 2]
    assert ("`shift`" in site.warnings) == ((stamps == "start") == (quarter == 3))
    if (stamps, quarter) == ("start", 3):
        site.run("2024-03-14 00:45", "1h", 3)
        assert site.read(text, shift="0min") == [0, 1, 2]
