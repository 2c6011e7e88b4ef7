"""Programs written against a release must keep working, so the public interface changes only on purpose."""

import ast
import re
from pathlib import Path

import pytest
from public_surface import MEMBERS, surface

import hubloop

HERE = Path(__file__).parent
DOCS = {page.name: page.read_text(encoding="utf-8") for page in (HERE.parents[1] / "docs").glob("*.md")}
CODE_IN_DOCS = " ".join(code for text in DOCS.values() for code in re.findall(r"```.*?```|`[^`]+`", text, re.DOTALL))


def test_the_surface_is_the_promised_one():
    assert surface() == (HERE / "surface.txt").read_text(encoding="utf-8").splitlines()


def name_of(line):
    """`Offer.between` of `Offer.between(…)`, and `check().faults` of itself."""
    return re.match(r"(?:\(\)\.|[^(])*", line)[0]


def parameters_of(line):
    """The positional and the keyword-only parameters of a line such as `run(scenario, seed=0)`, as text."""
    arguments = ast.parse(f"def f{line[len(name_of(line)) :]}: pass").body[0].args
    positional, _, by_keyword = ast.unparse(arguments).partition("*, ")
    return [
        [part for part in re.split(r", (?=[\w*]+(?:=|,|$))", text.rstrip(", ")) if part]
        for text in (positional, by_keyword)
    ]


def still_serves(released, line):
    """Whether calls that were written against the released line work with this one: it may only gain defaults."""
    if not (name_of(line) == name_of(released) and line.endswith(")") and released.endswith(")")):
        return line == released
    (old_positional, old_keywords), (positional, keywords) = parameters_of(released), parameters_of(line)
    added = positional[len(old_positional) :] + [keyword for keyword in keywords if keyword not in old_keywords]
    is_kept = positional[: len(old_positional)] == old_positional and {*old_keywords} <= {*keywords}
    return is_kept and all("=" in parameter for parameter in added)


@pytest.mark.parametrize(
    ("line", "serves"),
    [
        ("run(site, seed=0, pace=None, *, trust=False, quiet=True)", True),
        ("run(site, pace=None, seed=0, *, trust=False)", False),
        ("run(site, seed=1, *, trust=False)", False),
        ("run(site, seed=0)", False),
        ("run(site, seed=0, *, trust=False, pace)", False),
    ],
)
def test_only_added_defaults_count_as_the_same_signature(line, serves):
    assert still_serves("run(site, seed=0, *, trust=False)", line) == serves


def test_the_surface_still_serves_all_that_was_released():
    released, promised = (
        path.read_text(encoding="utf-8").splitlines()
        for path in (HERE / "release-7ebc41f/surface.txt", HERE / "surface.txt")
    )
    assert [old for old in released if not any(still_serves(old, line) for line in promised)] == []


def test_the_docs_list_exactly_the_public_names():
    table = DOCS["results.md"].split("| Name | Is |")[1].split("\n\n")[0]
    first_cells = [row.split("|")[1] for row in table.splitlines() if row]
    assert sorted(re.findall(r"`(\w+)", " ".join(first_cells))) == sorted(hubloop.__all__)


def test_every_public_member_and_option_is_documented():
    members = {name for names in MEMBERS.values() for name in names.split()} - {"__new__"}
    options = set(re.findall(r"--[\w-]+", (HERE / "surface.txt").read_text(encoding="utf-8")))
    assert (members | options) - set(re.findall(r"--[\w-]+|\w+", CODE_IN_DOCS)) == set()
