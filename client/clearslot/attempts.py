"""When a call tries again, and when it gives up. It does no I/O, so both clients share it."""

import math
import random
import time
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import httpx
import msgspec

from clearslot.calls import Call
from clearslot.errors import ClientError
from clearslot.wire.problems import Problem

_Result = TypeVar("_Result")
_WORTH_RETRYING = frozenset((408, 429, 502, 503, 504))
_FIRST_PAUSE = 0.05
_LONGEST_PAUSE = 5.0


@dataclass(frozen=True)
class Patience:
    retries: int
    deadline: float | None

    def __post_init__(self) -> None:
        if self.deadline is not None and math.isnan(self.deadline):
            raise ValueError(f"A deadline is a number of seconds or None, not {self.deadline}.")


class Reply(NamedTuple):
    status: int
    headers: httpx.Headers
    content: bytes


class Attempts(Generic[_Result]):
    """One call's tries. Its deadline runs from when this is made."""

    def __init__(self, call: Call[_Result], patience: Patience) -> None:
        self._call = call
        self._patience = patience
        self._end = math.inf if patience.deadline is None else time.monotonic() + patience.deadline
        self._retries_left = patience.retries
        self._backoff = _FIRST_PAUSE

    def allowance(self) -> float | None:
        """The seconds left, or None without a deadline. Raises `TimeoutError` once it is past."""
        if (left := self._seconds_left()) <= 0:
            raise TimeoutError
        return None if left == math.inf else left

    def result(self, reply: Reply) -> _Result:
        """Raises the service's refusal, if that is what the reply holds."""
        if httpx.codes.is_success(reply.status):
            try:
                return self._call.read(reply.content)
            except (msgspec.DecodeError, UnicodeDecodeError) as cause:
                raise self._labelled(_foreign(reply)) from cause
        raise self._labelled(_refusal(reply))

    def pause_after(self, failure: Reply | Exception) -> float:
        """How long to wait before the next try. Raises the failure if there is to be none."""
        advice = failure.headers.get("Retry-After", "") if isinstance(failure, Reply) else ""
        pause = max(self._backoff, float(advice) if advice.isdecimal() else 0)
        pause = min(pause, _LONGEST_PAUSE) * random.uniform(1, 1.25)
        self._backoff *= 2
        self._retries_left -= 1
        if self._retries_left >= 0 and pause < self._seconds_left():
            return pause
        if isinstance(failure, Reply):
            raise self._labelled(_refusal(failure))
        why = (
            f": {failure!r}"
            if self._seconds_left() > 0
            else f" within the deadline of {self._patience.deadline:g} seconds."
        )
        raise self._labelled(ClientError(f"The service did not answer{why}")) from failure

    def _seconds_left(self) -> float:
        return self._end - time.monotonic()

    def _labelled(self, error: ClientError) -> ClientError:
        error.auction_id, error.auction_ids = self._call.auction_id, list(self._call.auction_ids)
        return error


def is_final(reply: Reply) -> bool:
    not_yet = reply.status == httpx.codes.CONFLICT and "Retry-After" in reply.headers
    return not (not_yet or reply.status in _WORTH_RETRYING)


def _refusal(reply: Reply) -> ClientError:
    try:
        problem = msgspec.json.decode(reply.content, type=Problem)
    except (msgspec.DecodeError, UnicodeDecodeError):
        return _foreign(reply)
    return ClientError(problem.detail, reply.status, problem.errors)


def _foreign(reply: Reply) -> ClientError:
    detail = f"HTTP {reply.status}, with an answer that is not Clearslot's."
    return ClientError(detail, reply.status)
