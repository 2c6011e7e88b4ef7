"""Runs every Python and bash sample of the manual, a page at a time, in an empty folder.

A block with `title="name"` is written to that file. `sh` blocks install software, need a cluster or take long:
their studies run here in small, and the cluster and the papers' scripts have tests of their own.
"""

import configparser
import json
import multiprocessing
import os
import re
import shlex
import shutil
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbclient
import nbformat
import pytest
from typer.testing import CliRunner

import hubloop
from hubloop.cli.app import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)
# A new user's first commands each start a real process. Elsewhere only those that need a shell do, which saves minutes.
TYPED_IN_A_SHELL = ("README.md", "tutorial.md")
PLAIN_COMMAND = re.compile(r"hubloop [^|<>;&$*\\]*")
SCRIPT_START = """
import os, pathlib, subprocess

def hubloop_command(words):
    from hubloop.cli.app import app
    assert not app(words, prog_name="hubloop", standalone_mode=False), words
"""


def samples(page):
    return [
        block for block in BLOCK.findall(page.read_text(encoding="utf-8")) if block[1] or block[0] in ("python", "bash")
    ]


def script_of(page):
    """One Python session serves the page, so that a sample can build on the one before."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    lines = [SCRIPT_START, f"os.environ.update(PATH={path!r}, BROWSER='true')"]
    for language, title, code in samples(page):
        if title:
            lines.append(f"pathlib.Path({title!r}).parent.mkdir(parents=True, exist_ok=True)")
            lines.append(f"pathlib.Path({title!r}).write_text({code!r}, encoding='utf-8')")
        elif language == "python":
            lines.append(code)
        elif page.name not in TYPED_IN_A_SHELL and all(map(PLAIN_COMMAND.fullmatch, code.splitlines())):
            lines += [f"hubloop_command({shlex.split(line, comments=True)[1:]!r})" for line in code.splitlines()]
        else:
            lines.append(f"subprocess.run(['bash', '-euo', 'pipefail', '-c', {code!r}], check=True)")
    return "\n".join(lines)


@pytest.mark.parametrize("page", [page for page in PAGES if samples(page)], ids=lambda page: page.name)
def test_samples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (tmp_path / "page_samples.py").write_text(script_of(page), encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    # Each page gets a new process, from a server that has done the slow imports.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["hubloop.cli.app", "hubloop.drivers.run", "pandapower"])
    with ProcessPoolExecutor(1, context) as process:
        process.submit(exec, "import runpy; runpy.run_path('page_samples.py', run_name='__main__')", {}).result()


def test_the_notebook_runs_and_was_saved_with_its_outputs(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "notebook.ipynb", as_version=4)
    assert all(cell.outputs for cell in notebook.cells if cell.cell_type == "code")
    nbclient.NotebookClient(notebook).execute(cwd=str(tmp_path))


def test_the_api_reference_lists_every_public_name():
    listed = re.findall(r"^::: hubloop\.(\w+)$", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(hubloop.__all__)


def long_commands():
    blocks = [block for page in PAGES for block in BLOCK.findall(page.read_text(encoding="utf-8"))]
    lines = [line for language, _, code in blocks if language == "sh" for line in code.replace("\\\n", "").splitlines()]
    return [words for line in lines if (words := shlex.split(line, comments=True))[:1] == ["hubloop"]]


@pytest.mark.parametrize(
    "words",
    [words for words in long_commands() if "--scheduler" not in words and words[1] not in ("run", "chart", "init")],
)
def test_long_studies_run_in_small(words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small = ["--workers", "1", "--set", "time.duration=8h", "--json", "--no-report"]
    small += [] if words[1] == "survival" else ["--runs", "2"]
    if "--days" in words:
        # Loading a whole season would take most of the time.
        last_day = words[words.index("--days") + 1].partition("..")[2]
        small += ["--days", f"{last_day}..{last_day}"]
    done = CliRunner().invoke(app, [*(word for word in words[1:] if word != "--open"), *small], catch_exceptions=False)
    summary = json.loads(done.stdout)
    assert (done.exit_code, summary["kind"], summary.get("failed_runs", 0)) == (0, words[1], 0)


def test_the_extras_and_make_targets_that_the_manual_names_exist():
    text = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    extras = {extra for own in re.findall(r'pip install (?:-e )?"\.\[(.*?)\]"', text) for extra in own.split(",")}
    # `weather` is empty, and only stays so that released commands keep working.
    assert extras | {"weather"} == set(setup["options.extras_require"])
    targets = set(re.findall(r"(?:^|`)make (\w+)", text, re.MULTILINE))
    assert {"demo", "test"} <= targets <= set(re.findall(r"^(\w+):", (ROOT / "Makefile").read_text(), re.MULTILINE))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)", prose):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)$", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings]


def test_every_page_is_in_the_navigation():
    listed = re.findall(r"([\w-]+\.md)$", (ROOT / "mkdocs.yml").read_text(encoding="utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(page.name for page in (ROOT / "docs").glob("*.md"))
