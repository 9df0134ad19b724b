"""The service's errors. Each knows its HTTP status and its RFC 9457 document."""

import shlex
import sys
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import ClassVar

from clearslot.wire.problems import MOST_FAULTS, Fault, Problem


class ClearslotError(Exception):
    """An error with a message for the user, which a command prints and a route returns."""

    status = 500
    reason: ClassVar[str] = "error"  # its label in the metric of refused requests
    headers: Mapping[str, str] = {}

    def __init__(self, detail: str, faults: Sequence[Fault] = ()) -> None:
        super().__init__(detail)
        self.faults = list(faults[:MOST_FAULTS])

    def problem(self) -> Problem:
        title = HTTPStatus(self.status).phrase
        faults = self.faults or [Fault("", str(self))]
        return Problem("about:blank", title, self.status, str(self), faults)


class MissingExtraError(ClearslotError):
    """A command needs a library that serving does not, and that is not installed."""

    def __init__(self, need: str, extra: str) -> None:
        # With this Python named, since `make run` does not put its .venv on the path.
        python = shlex.quote(sys.executable)
        super().__init__(f"{need}: {python} -m pip install 'clearslot[{extra}]'")


class MalformedError(ClearslotError):
    status, reason = 400, "malformed"


class UnauthorizedError(ClearslotError):
    status, reason = 401, "unauthorized"
    headers: Mapping[str, str] = {"WWW-Authenticate": "Bearer"}


class ForbiddenError(ClearslotError):
    status, reason = 403, "forbidden"


class NotFoundError(ClearslotError):
    status, reason = 404, "not_found"


class WrongMethodError(ClearslotError):
    status, reason = 405, "wrong_method"

    def __init__(self, allowed: Sequence[str]) -> None:
        super().__init__(f"This route does not take this method. Use {' or '.join(allowed)}.")
        self.headers = {"Allow": ", ".join(allowed)}


class SlowBodyError(ClearslotError):
    """The caller took too long to send the request's body."""

    status, reason = 408, "slow_body"


class ConflictError(ClearslotError):
    status, reason = 409, "conflict"


class DamagedRecordError(ClearslotError):
    status, reason = 409, "damaged_record"


class NotSealedError(ClearslotError):
    """What was asked about is stored, but is not in the sealed log yet."""

    status, reason = 409, "not_sealed"
    headers: Mapping[str, str] = {"Retry-After": "1"}


class StaleVersionError(ClearslotError):
    """The caller meant to change a version that is no longer the latest."""

    status, reason = 412, "stale_version"


class BodyTooLargeError(ClearslotError):
    status, reason = 413, "body_too_large"


class UnsupportedEncodingError(ClearslotError):
    status, reason = 415, "unsupported_encoding"
    headers: Mapping[str, str] = {"Accept-Encoding": "gzip"}


class InvalidError(ClearslotError):
    """The input is well formed but breaks a rule. Each fault has a JSON Pointer to its field."""

    status, reason = 422, "invalid"

    @classmethod
    def of(cls, faults: Sequence[Fault]) -> "InvalidError":
        first = faults[0]
        return cls(f"{first.pointer}: {first.detail}" if first.pointer else first.detail, faults)

    @classmethod
    def at(cls, pointer: str, detail: str) -> "InvalidError":
        return cls.of([Fault(pointer, detail)])


class UnknownPlacementError(InvalidError):
    """The worker has no such placement, though another may just have made it."""


class WorkLimitError(InvalidError):
    """The auction is valid, but needs more work from the solver than its limit allows."""

    reason = "over_budget"


class UnavailableError(ClearslotError):
    """The service cannot answer now, and the same call may be retried."""

    status, reason = 503, "database"
    headers: Mapping[str, str] = {"Retry-After": "1"}


class OverloadedError(UnavailableError):
    reason = "overloaded"

    def __init__(self) -> None:
        super().__init__("The service has more work than it can take. Retry shortly.")


class UnexpectedError(ClearslotError):
    def __init__(self) -> None:
        super().__init__("The service failed. Its log has this answer's X-Request-ID.")


def reasons(kind: type[ClearslotError] = ClearslotError) -> set[str]:
    """Collect the `reason` labels of an error class and all of its subclasses."""
    return {kind.reason}.union(*map(reasons, kind.__subclasses__()))
