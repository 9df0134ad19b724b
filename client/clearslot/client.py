"""A small typed client for ad servers. Every call is safe to retry, and it retries by itself."""

import json
import random
import time
import uuid
from collections.abc import Iterable, Mapping
from typing import Any, Self, TypeVar
from urllib.parse import quote

import httpx
import msgspec

from clearslot.wire.auctions import Answer, Auction
from clearslot.wire.audits import Replay
from clearslot.wire.billing import Event, EventResult, EventResults
from clearslot.wire.problems import Fault, Problem

_Result = TypeVar("_Result")
_WORTH_RETRYING = frozenset((408, 429, 502, 503, 504))
_LONGEST_PAUSE = 5.0


class ClientError(Exception):
    """A call was refused, or was not answered.

    Attributes:
        status: The HTTP status, or `None` if there was no answer.
        errors: What was wrong and where, each with a `pointer` and a `detail`.
        auction_id: The id that `clear` sent. Sending the auction again with it is safe.
    """

    def __init__(
        self, detail: str, status: int | None = None, errors: Iterable[Fault] = ()
    ) -> None:
        super().__init__(detail)
        self.status = status
        self.errors = list(errors)
        self.auction_id: str | None = None


class Client:
    """Keeps its connections open, and may be shared between threads.

    `timeout` is in seconds for each attempt, and `retries` is how many may follow the first.
    """

    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        *,
        key: str | None = None,
        timeout: float = 10.0,
        retries: int = 3,
    ) -> None:
        headers = {"Content-Type": "application/json"}
        if key:
            headers["Authorization"] = f"Bearer {key.strip()}"
        self._http = httpx.Client(base_url=url, headers=headers, timeout=timeout)
        self._retries = retries

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def clear(self, auction: Auction | Mapping[str, Any]) -> Answer:
        """Clear an auction. One without an id is given one, so that no retry stores it twice."""
        body = dict(auction if isinstance(auction, Mapping) else _plain(auction))
        if body.get("id") is None:
            body["id"] = f"{time.time_ns() // 1000:014x}-{uuid.uuid4().hex}"
        try:
            return self._call("POST", "/v1/auctions", Answer, body)
        except ClientError as error:
            error.auction_id = str(body["id"])
            raise

    def report(self, events: Iterable[Event | Mapping[str, Any]]) -> list[EventResult]:
        """Bill events. One that a lost attempt had already recorded comes back as `duplicate`."""
        return self._call("POST", "/v1/events", EventResults, {"events": list(events)}).results

    def replay(self, auction_id: str, *, exact: bool = False) -> Replay:
        """Have the service check a stored auction again. Needs the `audit` role."""
        path = f"/v1/auctions/{quote(auction_id, safe='')}/replay?exact={str(exact).lower()}"
        return self._call("GET", path, Replay)

    def _call(self, method: str, path: str, result: type[_Result], body: Any = None) -> _Result:
        content = None if body is None else _encode(body)
        attempt = 0
        while True:
            pause = 0.05 * 2**attempt
            try:
                response = self._http.request(method, path, content=content)
            except httpx.RequestError as cause:
                error = ClientError(f"The service did not answer: {cause!r}")
            else:
                if response.is_success:
                    return _decode(response, result)
                error = _refusal(response)
                if response.status_code not in _WORTH_RETRYING:
                    raise error
                if (advice := response.headers.get("Retry-After", "")).isdecimal():
                    pause = max(pause, int(advice))
            if attempt >= self._retries:
                raise error
            attempt += 1
            time.sleep(min(pause, _LONGEST_PAUSE) * random.uniform(1, 1.25))


def _encode(body: Any) -> bytes:
    """By the standard library, which writes NaN for the service to refuse. msgspec would write
    null, and so turn a broken `max_price` into no cap.
    """
    return json.dumps(body, separators=(",", ":"), default=_plain).encode()


def _plain(value: Any) -> Any:
    return msgspec.to_builtins(value, enc_hook=_from_array)


def _from_array(value: Any) -> Any:
    """Click rates often come straight from a model, as NumPy's numbers or arrays."""
    if not hasattr(value, "tolist"):
        raise TypeError(f"A {type(value).__name__} cannot be sent as JSON.")
    return value.tolist()


def _decode(response: httpx.Response, result: type[_Result]) -> _Result:
    try:
        return msgspec.json.decode(response.content, type=result)
    except msgspec.DecodeError:
        status = response.status_code
        raise ClientError(
            f"HTTP {status}, with an answer that is not Clearslot's.", status
        ) from None


def _refusal(response: httpx.Response) -> ClientError:
    try:
        problem = _decode(response, Problem)
    except ClientError as error:
        return error
    return ClientError(problem.detail, response.status_code, problem.errors)
