"""Files of forecasts: their zone, lead times, stamps and units."""

import pytest

from hubloop.core.errors import InputError
from hubloop.core.fields import Context
from hubloop.scenarios.series.issues import IssueFile, read_issues


@pytest.mark.parametrize(
    ("note", "keys", "expected_kw", "warning"),
    [
        ("# A forecast", {}, [4, 5], ""),
        # Berlin is an hour ahead of UTC in March.
        ("# Time zone: UTC", {}, [3, 4], ""),
        ("# Time zone: UTC", {"timezone": "Europe/Berlin"}, [4, 5], ""),
        ("# Times are in local standard time", {}, [4, 5], "its notes name standard time"),
    ],
)
def test_the_zone_is_the_entrys_or_the_files_or_the_scenarios(site, note, keys, expected_kw, warning):
    rows = [f"2024-03-14 00:00,2024-03-14 0{hour}:00,{hour}" for hour in range(8)]
    (site.folder / "issues.csv").write_text("\n".join([note, "issued,time,kw", *rows]))
    site.context = Context(site.run("2024-03-14 04:00", "1h", 2, "Europe/Berlin").timeline, site.folder)
    (issue,) = read_issues(IssueFile(file="issues.csv", **keys), "roof", site.context)
    assert issue.values.tolist() == [expected_kw]
    assert warning in site.warnings and bool(site.warnings) == bool(warning)


def forecast_from(site, header, cell, **keys):
    """The one issue of 23:00, whose value for each hour ahead is that number of hours."""
    rows = [f"{cell(ahead)},{ahead}" for ahead in range(1, 6)]
    (site.folder / "issues.csv").write_text("\n".join([header, *rows]))
    site.context = Context(site.timeline, site.folder)
    issued, time, column = header.split(",")
    entry = IssueFile(file="issues.csv", issued=issued, time=time, column=column, **keys)
    (issue,) = read_issues(entry, "roof", site.context)
    return issue.values[0].tolist()


@pytest.mark.parametrize(
    ("name", "lead", "keys"),
    [
        ("lead_hours", str, {}),
        ("fhr", "{:03}".format, {}),
        ("leadTime (min)", lambda hours: 60 * hours, {}),
        ("horizon_s", lambda hours: 3600.0 * hours, {}),
        ("step", lambda hours: 4 * hours, {"lead_unit": "15min"}),
        ("lead_days", lambda hours: round(hours / 24, 4), {}),
        ("step", "{}h".format, {}),
        ("step", "PT{}H".format, {}),
        ("step", "0{}:00".format, {}),
        ("step", "0 days 0{}:00:00".format, {}),
    ],
)
@pytest.mark.parametrize("issued", ["2024031323", "2024-03-13T23:00Z"])
def test_a_lead_time_counts_from_the_issue(site, issued, name, lead, keys):
    assert forecast_from(site, f"date,{name},kw", lambda hours: f"{issued},{lead(hours)}", **keys) == [1, 2, 3]
    assert not site.warnings


def test_a_lead_time_may_count_back_from_the_time(site):
    assert forecast_from(site, "lead_h,valid,kw", lambda hours: f"{hours},2024-03-14 0{hours - 1}:00") == [1, 2, 3]


@pytest.mark.parametrize("name", ["horizon", "half_hours_ahead", "step (15 min)", "day_ahead_hour"])
def test_a_lead_time_without_a_clear_unit_needs_a_key(site, name):
    with pytest.raises(InputError, match="lead_unit"):
        forecast_from(site, f"date,{name},kw", "2024-03-13 23:00,{}".format)


@pytest.mark.parametrize(
    ("name", "keys", "expected_kw", "is_warned"),
    [
        ("period_end", {}, [2, 3, 4], True),
        ("Intervallende", {}, [2, 3, 4], True),
        ("hourending", {}, [2, 3, 4], True),
        ("HourEnding", {}, [2, 3, 4], True),
        ("valid", {"stamps": "end"}, [2, 3, 4], False),
        ("period_end", {"stamps": "start"}, [1, 2, 3], False),
    ],
)
def test_a_value_that_is_stamped_at_its_end(site, name, keys, expected_kw, is_warned):
    row = lambda hours: f"2024-03-13 23:00,2024-03-14 0{hours - 1}:00"  # noqa: E731
    assert forecast_from(site, f"issued,{name},kw", row, **keys) == expected_kw
    assert ("`stamps`" in site.warnings) == is_warned


@pytest.mark.parametrize(("column", "minutes", "scale"), [("mw", 60, "1000"), ("energy (kWh)", 30, "2")])
def test_a_forecasts_unit_is_not_passed_over(site, column, minutes, scale):
    forecast_from(site, f"date,lead_min,{column}", lambda ahead: f"2024-03-13 23:00,{minutes * ahead}")
    assert f"`scale: {scale}`" in site.warnings


def test_a_date_and_an_hour_that_ends_at_its_number(site):
    rows = [f"2024-03-13 18:00,2024-03-14,{hour},{hour}" for hour in range(1, 25)]
    (site.folder / "issues.csv").write_text("\n".join(["issued,day,hour,kw", *rows]))
    context = Context(site.timeline, site.folder)
    (issue,) = read_issues(IssueFile(file="issues.csv", time=["day", "hour"]), "roof", context)
    assert issue.values.tolist() == [[1, 2, 3]] and "`stamps`" in context.warnings[0]


@pytest.mark.parametrize("keys", [{}, {"column": "h1"}, {"time": "issued"}])
@pytest.mark.parametrize("leads", [3, 24])
def test_a_column_for_each_lead_time_is_refused_with_the_way_on(site, keys, leads):
    header = ",".join(["issued", *(f"h{lead + 1}" for lead in range(leads))])
    (site.folder / "issues.csv").write_text(
        "\n".join([header, *(f"2024-03-1{n} 00:00" + ",5" * leads for n in (3, 4))])
    )
    with pytest.raises(InputError, match="a column for each lead time, save it with a row for each"):
        read_issues(IssueFile(file="issues.csv", **keys), "roof", Context(site.timeline, site.folder))
