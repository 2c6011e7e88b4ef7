"""YAML 1.2 as plain values, with the line of every key."""

from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError

from hubloop.scenarios._errors import bad_input

KeyPath = tuple[str | int, ...]


def parse_yaml(data: bytes, file: str) -> tuple[Any, dict[KeyPath, int]]:
    try:
        tree = YAML().load(data)
    except YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        message = getattr(error, "problem", None) or "is not YAML"
        raise bad_input(message, "Check the YAML here.", file=file, line=mark.line + 1 if mark else None) from None
    lines: dict[KeyPath, int] = {}

    def plain(node: Any, path: KeyPath) -> Any:
        if isinstance(node, dict):
            lines.update({(*path, str(key)): place[0] + 1 for key, place in (node.lc.data or {}).items()})  # type: ignore[attr-defined]
            return {str(key): plain(item, (*path, str(key))) for key, item in node.items()}
        if isinstance(node, list):
            return [plain(item, (*path, index)) for index, item in enumerate(node)]
        return next((kind(node) for kind in (bool, int, float, str) if isinstance(node, kind)), node)

    return plain(tree, ()), lines
