"""What a feature gives to the assembly."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from fastapi import APIRouter, Request, Response

from app.web.worker import Worker

Handler = Callable[[Request], Awaitable[Response]]


class Feature(NamedTuple):
    router: APIRouter
    # What it keeps in each worker, built at the start. Routes get one with `worker.part(kind)`.
    parts: Sequence[Callable[[Worker], object]] = ()
    # Handlers by "METHOD /path" that the gate calls directly, and that check their own roles.
    express: Mapping[str, Handler] = MappingProxyType({})
