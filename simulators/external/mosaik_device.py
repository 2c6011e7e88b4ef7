"""`type: mosaik`: an unchanged mosaik simulator as a device."""

import datetime as dt
import importlib
import os
import shlex
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import PrivateAttr, ValidationInfo, field_validator, model_validator

from hubloop.core.code_files import class_in, load_file
from hubloop.core.errors import bad_input
from hubloop.core.fields import Context, Settings, context_of
from hubloop.core.guard import cause_of
from hubloop.core.timeline import Timeline
from hubloop.simulators.external.device import OutsideDevice
from hubloop.simulators.external.peer import ChildPeer, Creation, LocalPeer, Peer, SocketPeer
from hubloop.simulators.external.processes import Children


class Start(Settings):
    """As an entry of mosaik's `sim_config`."""

    python: Any = None
    """`module:Class` or `file.py:Class`, to run in this process."""
    cmd: str | None = None
    """A command that starts it as a child. `%(python)s` and `%(addr)s` are filled in."""
    connect: str | None = None
    """`host:port` of a simulator that is already waiting."""
    cwd: str = "."
    """The child's working folder, relative to the scenario."""
    env: dict[str, str] = {}  # noqa: RUF012
    """Further environment variables for the child."""
    api_version: str | float | None = None
    """Accepted so that an entry can be copied as it is. The simulator states its own version."""

    @model_validator(mode="after")
    def _has_one_way(self) -> Self:
        if sum(way is not None for way in (self.python, self.cmd, self.connect)) != 1:
            raise bad_input("needs exactly one of `python`, `cmd` and `connect`", "Give one, as in mosaik.")
        if self.cmd is None and (self.env or self.cwd != "."):
            raise bad_input("has `env` or `cwd`, which only a `cmd` uses", "Remove them.")
        if self.cmd is not None:
            if "%(addr)s" not in self.cmd:
                raise bad_input("has no %(addr)s", "Pass it the address that it is to connect to.", key="cmd")
            try:
                self.words("")
            except (KeyError, TypeError, ValueError) as error:
                remedy = "Only %(python)s and %(addr)s are replaced; write %% for a per cent sign."
                raise bad_input(f"cannot be read: {error}", remedy, key="cmd") from None
        if self.connect is not None:
            host, _, port = self.connect.rpartition(":")
            if not (host and port.isdecimal() and 0 < int(port) < 2**16):
                raise bad_input("is not HOST:PORT", 'Write it as "127.0.0.1:5678".', key="connect")
        return self

    def words(self, address: str) -> list[str]:
        """Return the command as a list of words, with this address filled in."""
        # Split first, so that a Python whose path holds a space stays one word.
        words = shlex.split(self.cmd or "", posix=os.name == "posix")
        return [word % {"python": sys.executable, "addr": address} for word in words]


class MosaikDevice(OutsideDevice):
    """An unchanged mosaik simulator, with one entity."""

    start: Start
    """How to start it: with one of `python`, `cmd` and `connect`."""
    init: dict[str, Any] = {}  # noqa: RUF012
    """The arguments of its `init`."""
    entity: str
    """The model of which one entity is created."""
    params: dict[str, Any] = {}  # noqa: RUF012
    """The parameters of that entity."""
    child: str | None = None
    """The id of the created entity's child that has the attributes, at any depth."""
    _simulator: type[Any] | None = PrivateAttr(default=None)

    @field_validator("init", "params")
    @classmethod
    def _dates_as_text(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Turn dates into text: YAML reads an unquoted date as one, but only JSON reaches a simulator."""
        return {key: str(value) if isinstance(value, dt.date) else value for key, value in values.items()}

    @model_validator(mode="after")
    def _find_code(self, info: ValidationInfo) -> Self:
        """Import a `python` simulator, and note the files that the command and the arguments name."""
        context, spec = context_of(info), self.start.python
        if not (folder := context.folder / self.start.cwd).is_dir():
            raise bad_input("is not a folder", "Give a path relative to the scenario.", key="start.cwd")
        for key in self.init.keys() & {"sid", "time_resolution"}:
            raise bad_input("is set by hubloop: time is in seconds", "Remove it.", key=f"init.{key}")
        if spec is not None:
            self._simulator = spec if isinstance(spec, type) else _simulator_class(str(spec), context)
        texts = [*self.start.words("")[1:], *_texts([self.init, self.params])]
        self._note_files((folder / text for text in texts if os.path.isfile(folder / text)), context)
        return self

    @property
    def shared_folder(self) -> Path | None:
        return self._folder if self._simulator else None

    def peer(self, timeline: Timeline, children: Children) -> Peer:
        """Return the peer for the way in which it is started."""
        start, creation = self.start, Creation(self.init, self.entity, self.params, self.child)
        if self._simulator:
            return LocalPeer(creation, self._simulator)
        if start.connect:
            host, _, port = start.connect.rpartition(":")
            return SocketPeer(creation, (host.strip(), int(port)))
        return ChildPeer(creation, start.words, self._folder / start.cwd, start.env, children)


def _texts(value: Any) -> Iterator[str]:
    """Yield every string within nested dicts and lists."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item)


def _simulator_class(spec: str, context: Context) -> type[Any]:
    """Import the class that `module:Class` names. A module beside the scenario comes before an installed one."""
    name, _, class_name = spec.rpartition(":")
    if not (name and class_name):
        raise bad_input("is not module:Class", 'Write it as "mosaik_csv:CSV".', key="start.python")
    stem = context.folder / name.replace(".", "/")
    paths = [context.folder / name] if name.endswith(".py") else [stem.with_suffix(".py"), stem / "__init__.py"]
    if name.endswith(".py") or any(path.is_file() for path in paths):
        module, files = load_file(paths[0]) if name.endswith(".py") else load_file(context.folder, name)
        context.files += files
    else:
        try:
            module = importlib.import_module(name)
        except (Exception, SystemExit) as error:
            remedy = "Install it, put it beside the scenario, or start it from its own environment with `cmd`."
            raise bad_input(f"cannot be imported: {cause_of(error)}", remedy, key="start.python") from error
    return class_in(module, class_name, name)
