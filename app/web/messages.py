"""Reading request bodies and writing JSON answers."""

import asyncio
from typing import Any

import msgspec
from fastapi import Request, Response
from starlette.requests import ClientDisconnect

from app.core.errors import (
    BodyTooLargeError,
    ClearslotError,
    MalformedError,
    OverloadedError,
    SlowBodyError,
)
from app.web.worker import worker_of

PROBLEM_TYPE = "application/problem+json"
_BODY_SECONDS = 30

_encode = msgspec.json.Encoder().encode


async def read_body(request: Request, limit: int | None = None) -> bytes:
    """The body, whatever its Content-Type says. One that is too large is not read to its end."""
    worker, scope = worker_of(request), request.scope
    limit = limit or worker.settings.max_body_bytes
    chunks = []
    size = int(request.headers.get("content-length", 0))
    try:
        if size <= limit:
            size = 0
            async with asyncio.timeout(_BODY_SECONDS):
                async for chunk in request.stream():
                    size += len(chunk)
                    if size > limit:
                        break
                    if len(chunk) > worker.body_room:
                        raise OverloadedError
                    worker.body_room -= len(chunk)  # the gate gives it back after the answer
                    scope["body_bytes"] = size
                    chunks.append(chunk)
    except TimeoutError:
        raise SlowBodyError(f"The body did not arrive within {_BODY_SECONDS} seconds.") from None
    except ClientDisconnect:
        raise MalformedError("The connection closed before the body ended.") from None
    if size > limit:
        raise BodyTooLargeError(
            f"The body is over the limit of {limit:,} bytes. Send less at once."
        )
    return b"".join(chunks)


def json_response(content: Any, status: int = 200) -> Response:
    return Response(_encode(content), status, media_type="application/json")


def problem_response(error: ClearslotError) -> Response:
    return Response(_encode(error.problem()), error.status, error.headers, PROBLEM_TYPE)
