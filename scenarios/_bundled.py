"""The scenarios that ship with hubloop."""

from pathlib import Path

FOLDER = Path(__file__).parent / "bundled"


def bundled_paths() -> dict[str, Path]:
    return {path.stem: path for path in sorted(FOLDER.glob("*.yaml"))}
