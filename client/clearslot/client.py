"""The blocking client and the async one. They differ only in how they wait."""

import asyncio
import copy
import threading
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from concurrent.futures import Future
from contextlib import closing
from contextvars import copy_context
from dataclasses import replace
from functools import partial
from typing import Any, Generic, ParamSpec, Protocol, Self, TypeVar

import httpx

from clearslot.attempts import Attempts, Patience, Reply, is_final
from clearslot.calls import Call, awaiting_routes
from clearslot.routes import Routes


class _Paged(Protocol):
    @property
    def next_cursor(self) -> str | None: ...


_Filters = ParamSpec("_Filters")
_Http = TypeVar("_Http", httpx.Client, httpx.AsyncClient)
_Page = TypeVar("_Page", bound=_Paged)
_Result = TypeVar("_Result")
_NO_ANSWER = (httpx.RequestError, TimeoutError)
_MOST_CONNECTIONS = 100
# No call may queue in httpx's pool: one that is given up there can cost it a connection for good.
# The async client has a queue of its own, and the blocking one has as many calls as threads.
_LIMITS = httpx.Limits(max_connections=None, max_keepalive_connections=_MOST_CONNECTIONS)


class _Connected(Routes, Generic[_Http]):
    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        *,
        key: str | None = None,
        timeout: float = 10.0,
        retries: int = 3,
        deadline: float | None = None,
    ) -> None:
        """`deadline` is the seconds that a whole call may take, retries included. `timeout` is the
        seconds of silence that end one attempt, and `retries` is how many may follow the first.
        """
        headers = {"Content-Type": "application/json"}
        if key:
            headers["Authorization"] = f"Bearer {key.strip()}"
        self._patience = Patience(retries, deadline)
        self._http: _Http = self._connect(
            base_url=url, headers=headers, timeout=timeout, limits=_LIMITS
        )

    def within(self, seconds: float | None) -> Self:
        """This client, on the same connections, with another deadline for each call."""
        hurried = copy.copy(self)
        hurried._patience = replace(self._patience, deadline=seconds)
        return hurried

    def _connect(self, **options: Any) -> _Http:
        raise NotImplementedError


class Client(_Connected[httpx.Client]):
    """Keeps its connections open, retries by itself, and may be shared between threads.

    It gives each auction an id, and tries again after a lost answer, a 408, 429, 502, 503 or 504,
    or a 409 with `Retry-After`. It takes plain dictionaries too, and NumPy's and pandas's numbers
    and arrays, with a `float32` sent as it prints. It passes over fields that a newer service adds.

    A route's `from` and `to` are `start` and `end` here, and may be dates or datetimes. To write
    only if no one else has, pass the version that you read as `if_version`, or 0 for a new id.
    After a 412, the change that you find may be your own, if its answer was lost on the way.
    """

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def pages(
        self, method: Callable[_Filters, _Page], *ids: _Filters.args, **filters: _Filters.kwargs
    ) -> Iterator[_Page]:
        """Each page of a list in turn: `client.pages(client.list_auctions, winner="acme")`."""
        yield (page := method(*ids, **filters))
        while page.next_cursor is not None:
            filters["cursor"] = page.next_cursor
            yield (page := method(*ids, **filters))

    def _connect(self, **options: Any) -> httpx.Client:
        return httpx.Client(**options)

    def _make(self, call: Call[_Result]) -> _Result:
        attempts = Attempts(call, self._patience)
        request = call.request(self._http)
        while True:
            try:
                reply = _wait_at_most(attempts.allowance(), partial(self._send, request, attempts))
            except _NO_ANSWER as failure:
                time.sleep(attempts.pause_after(failure))
            else:
                if is_final(reply):
                    return attempts.result(reply)
                time.sleep(attempts.pause_after(reply))

    def _send(self, request: httpx.Request, attempts: Attempts[Any]) -> Reply:
        """Ends soon after the deadline, so that a call that was given up frees its connection."""
        if left := attempts.allowance():
            waits = request.extensions["timeout"].items()
            request.extensions["timeout"] = {step: min(wait or left, left) for step, wait in waits}
        with closing(self._http.send(request, stream=True)) as response:
            chunks = []
            for chunk in response.iter_bytes():
                attempts.allowance()
                chunks.append(chunk)
        return Reply(response.status_code, response.headers, b"".join(chunks))


@awaiting_routes
class AsyncClient(_Connected[httpx.AsyncClient]):
    """The same methods as `Client`, to be awaited. It belongs to one asyncio event loop.

    It sends up to 100 calls at once, and the rest wait their turn.
    """

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    async def aclose(self) -> None:
        await self._http.aclose()

    async def pages(
        self,
        method: Callable[_Filters, Awaitable[_Page]],
        *ids: _Filters.args,
        **filters: _Filters.kwargs,
    ) -> AsyncIterator[_Page]:
        """Each page of a list in turn, for `async for`."""
        yield (page := await method(*ids, **filters))
        while page.next_cursor is not None:
            filters["cursor"] = page.next_cursor
            yield (page := await method(*ids, **filters))

    def _connect(self, **options: Any) -> httpx.AsyncClient:
        self._turn = asyncio.Semaphore(_MOST_CONNECTIONS)
        return httpx.AsyncClient(**options)

    async def _make(self, call: Call[_Result]) -> _Result:
        attempts = Attempts(call, self._patience)
        request = call.request(self._http)
        while True:
            try:
                async with asyncio.timeout(attempts.allowance()), self._turn:
                    response = await self._http.send(request)
            except _NO_ANSWER as failure:
                await asyncio.sleep(attempts.pause_after(failure))
            else:
                reply = Reply(response.status_code, response.headers, response.content)
                if is_final(reply):
                    return attempts.result(reply)
                await asyncio.sleep(attempts.pause_after(reply))


def _wait_at_most(seconds: float | None, work: Callable[[], _Result]) -> _Result:
    """httpx's time-outs start again at each byte, and do not cover looking up a name. So the work
    runs on a thread, which the caller can walk away from.
    """
    if seconds is None:
        return work()
    outcome: Future[_Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=copy_context().run, args=[run], daemon=True).start()
    return outcome.result(seconds)
