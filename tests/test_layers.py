"""The layers import only what they may and never in a circle, and the wheel holds them all."""

import ast
import graphlib
import shutil
import subprocess
import sys
import zipfile
from collections import Counter
from pathlib import Path

import pytest

import hubloop

ROOT = Path(__file__).parents[1]
# Each imports only those before it.
LAYERS = ["core", "scenarios", "simulators", "controllers", "framework"]
# The same holds inside two of them. The device kinds are the top of `simulators/`, and any other folder there.
PARTS = {
    "simulators": ["kinds", "network", "hub", "plant", "adapters", "forecasts", "external"],
    "framework": ["formats", "report", "runtime", "results", "drivers", "plugins", "studies", "cli"],
}
# Programs start here, so these may import anything of their layer.
ENTRY_POINTS = [ROOT / "framework/__init__.py", ROOT / "simulators/__init__.py", ROOT / "simulators/serve.py"]


def module_name(path):
    parts = [part for part in path.relative_to(ROOT).with_suffix("").parts if part != "__init__"]
    return ".".join(["hubloop", *(parts[1:] if parts[0] == "framework" else parts)])


FILES = {module_name(path): path for layer in LAYERS for path in (ROOT / layer).rglob("*.py")}


def imported_modules(path):
    """Also those imported inside a function, or only for type checking."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} hides a layer behind a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            yield from {name if name in FILES else node.module for name in names} & FILES.keys()
        elif isinstance(node, ast.Import):
            yield from {alias.name for alias in node.names} & FILES.keys()


def rank(path):
    return LAYERS.index(path.relative_to(ROOT).parts[0])


def imports_between_files():
    return [(path, FILES[name]) for path in FILES.values() for name in imported_modules(path)]


def part_of(path):
    layer, folder, *_ = path.relative_to(ROOT).parts
    return "kinds" if layer == "simulators" and folder not in PARTS[layer] else folder


@pytest.mark.parametrize("layer", PARTS)
def test_a_part_of_a_layer_imports_only_those_before_it(layer):
    inside = [
        (path, imported)
        for path, imported in imports_between_files()
        if rank(path) == rank(imported) == LAYERS.index(layer) and not {path, imported} & {*ENTRY_POINTS}
    ]
    place = PARTS[layer].index
    assert {part_of(path) for pair in inside for path in pair} == {*PARTS[layer]}
    assert [(path, imported) for path, imported in inside if place(part_of(imported)) > place(part_of(path))] == []


def test_no_packages_import_each_other():
    needs = {path.parent: set() for path in FILES.values()}
    for path, imported in imports_between_files():
        if path.parent != imported.parent and not {path, imported} & {*ENTRY_POINTS}:
            needs[path.parent].add(imported.parent)
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) == len(needs)


def test_names_tell_things_apart():
    trees = {path: ast.parse(path.read_text(encoding="utf-8")) for path in FILES.values()}
    classes = Counter(
        node.name.lstrip("_") for tree in trees.values() for node in tree.body if isinstance(node, ast.ClassDef)
    )
    assert [name for name, times in classes.items() if times > 1] == []
    # In this field the word means a site's own generation, so it says nothing as a variable's name.
    for path, tree in trees.items():
        assert "own" not in {getattr(node, key, None) for node in ast.walk(tree) for key in ("id", "arg", "attr")}, path


def test_a_layer_imports_only_those_before_it():
    imports = imports_between_files()
    assert {(rank(path), rank(imported)) for path, imported in imports} >= {(1, 0), (2, 1), (3, 2), (4, 3)}
    assert [(path, imported) for path, imported in imports if rank(imported) > rank(path)] == []


def test_no_imports_go_in_a_circle():
    imports = {name: set(imported_modules(path)) for name, path in FILES.items()}
    # A device plans on a block, which sees the site's devices. `Device.plan` names `Block` only for type checking.
    imports["hubloop.core.device"].remove("hubloop.core.block")
    order = graphlib.TopologicalSorter(imports)
    assert len(list(order.static_order())) == len(FILES)


def test_modules_lie_in_folders_and_have_plain_names():
    assert [path.name for path in (ROOT / "framework").glob("*.py")] == ["__init__.py"]
    assert [name for name in FILES if "._" in name] == []
    # Importing it would replace the function of that name.
    assert {name.removeprefix("hubloop.") for name in FILES} & set(hubloop.__all__) == set()


def test_the_wheel_holds_every_source_and_data_file(tmp_path):
    folders = {"framework": "hubloop", **{layer: f"hubloop/{layer}" for layer in LAYERS[:-1]}}
    for folder in folders:
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__", ".*"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    expected = {
        f"{package}/{path.relative_to(tmp_path / folder).as_posix()}"
        for folder, package in folders.items()
        for path in (tmp_path / folder).rglob("*")
        if path.is_file()
    }
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation"]
    subprocess.run(build, cwd=tmp_path, check=True, capture_output=True)
    with zipfile.ZipFile(next((tmp_path / "dist").glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == expected


def test_help_imports_nothing_heavy():
    program = "import sys, hubloop.cli.app; print(sorted({'numpy', 'pandas', 'pydantic', 'mosaik'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "[]\n"
