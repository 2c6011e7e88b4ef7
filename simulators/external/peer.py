"""An outside simulator at the other end of mosaik's API: in this process, in a child, or behind a socket."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mosaik.proxies import LocalProxy, RemoteProxy
from mosaik_api_v3.connection import Channel, RemoteException

from hubloop.core.guard import BreachError, Call, cause_of, guarded
from hubloop.simulators.external.processes import Child, Children

# How often a wait looks whether the simulator is still there.
_POLL_S = 0.05
# How long a child may take over `finalize`, where it may be writing files of its own.
_FINALIZE_S = 5.0


@dataclass(frozen=True)
class Creation:
    """Holds the arguments of a simulator's `init` and `create`."""

    init: Mapping[str, Any]
    entity: str
    params: Mapping[str, Any]
    # The id of the entity's child that has the attributes.
    child: str | None = None


class Peer:
    """Talks to one simulator. Every failure of a call, a hang included, becomes the `RunError` of that call."""

    def __init__(self, creation: Creation) -> None:
        self.creation = creation
        self.proxy: Any = None

    async def open(self, call: Call, mosaik: Any) -> None:
        """Start the simulator or connect to it, and set `proxy`."""
        raise NotImplementedError

    async def ask(self, call: Call, request: Callable[[], Awaitable[Any]]) -> Any:
        """Send a request and return its answer, within the call's time limit."""
        raise NotImplementedError

    async def close(self, call: Call) -> None:
        """Let the simulator finalize."""
        raise NotImplementedError


class LocalPeer(Peer):
    """A simulator that runs in this process."""

    def __init__(self, creation: Creation, simulator: type[Any]) -> None:
        super().__init__(creation)
        self._simulator = simulator

    async def open(self, call: Call, mosaik: Any) -> None:
        with guarded(call):
            self.proxy = LocalProxy(self._simulator(), mosaik)

    async def ask(self, call: Call, request: Callable[[], Awaitable[Any]]) -> Any:
        with guarded(call):
            return await request()

    async def close(self, call: Call) -> None:
        if self.proxy:
            await self.ask(call, self.proxy.stop)


class SocketPeer(Peer):
    """A simulator that waits at an address."""

    def __init__(self, creation: Creation, address: tuple[str, int]) -> None:
        super().__init__(creation)
        self._address = address
        self._child: Child | None = None
        self._channel: Channel | None = None
        self._writer: asyncio.StreamWriter | None = None
        self._is_waiting = False

    async def open(self, call: Call, mosaik: Any) -> None:
        reader, self._writer = await self._streams(call)
        self._channel = Channel(reader, self._writer, name=call.who)
        self.proxy = RemoteProxy(self._channel, mosaik)

    async def _streams(self, call: Call) -> Any:
        """Return the reader and the writer of a new connection to the simulator."""

        async def connect() -> Any:
            try:
                return await asyncio.open_connection(*self._address)
            except OSError as error:
                host, port = self._address
                raise BreachError(f"nothing answers at {host}:{port} ({error}). Start the simulator first.") from error

        return await self.ask(call, connect)

    async def ask(self, call: Call, request: Callable[[], Awaitable[Any]]) -> Any:
        answer = asyncio.ensure_future(request())
        self._is_waiting = True
        # Polls are counted, not the clock: other code may hold up the event loop while the answer is there.
        for _ in range(int(call.limit_s / _POLL_S) + 1):
            await asyncio.wait([answer], timeout=_POLL_S)
            if answer.done() or self._is_gone():
                break
        else:
            answer.cancel()
            raise call.timeout()
        error = answer.exception() if answer.done() else None
        if answer.done() and error is None:
            self._is_waiting = False
            return answer.result()
        answer.cancel()
        if isinstance(error, RemoteException):
            self._is_waiting = False
            raise call.failure(f"{error.remote_type}: {error.remote_msg}") from error
        if isinstance(error, BreachError | TypeError | ValueError | AttributeError):
            raise call.failure(cause_of(error)) from error
        if self._child:
            self._child.wait(1.0)
            if self._child.exit_code is not None:
                raise call.failure(self._child.how_it_ended()) from error
        raise call.failure("it closed its connection") from error

    def _is_gone(self) -> bool:
        """Return whether the connection is cut or the child has ended."""
        # mosaik's reader ends without a word when the connection is reset.
        is_cut = self._channel is not None and self._channel._receiver_task.done()
        return is_cut or (self._child is not None and self._child.is_gone)

    async def close(self, call: Call) -> None:
        if self._channel is None or self._writer is None:
            return
        # The API has no answer to `stop`.
        with suppress(Exception):
            await asyncio.wait_for(self._channel.send(["stop", [], {}]), _POLL_S)
        self._writer.close()
        for _ in range(0 if self._is_waiting else int(_FINALIZE_S / 0.01)):
            if self._child is None or self._child.exit_code is not None:
                break
            await asyncio.sleep(0.01)


class ChildPeer(SocketPeer):
    """A simulator that is started as a child process, and connects back to a free port on loopback."""

    def __init__(
        self,
        creation: Creation,
        words: Callable[[str], Sequence[str]],
        folder: Path,
        env: Mapping[str, str],
        children: Children,
    ) -> None:
        """Make the peer. `words` gives the command for the address that the child is to connect to."""
        super().__init__(creation, ("127.0.0.1", 0))
        self._words, self._folder, self._env, self._children = words, folder, env, children

    async def _streams(self, call: Call) -> Any:
        """Start the child, and wait for it to connect."""
        arrivals: asyncio.Queue[Any] = asyncio.Queue()
        server = await asyncio.start_server(lambda *streams: arrivals.put_nowait(streams), *self._address)
        try:
            host, port = server.sockets[0].getsockname()
            with guarded(call):
                self._child = self._children.start(self._words(f"{host}:{port}"), self._folder, self._env)
            return await self.ask(call, arrivals.get)
        finally:
            server.close()
