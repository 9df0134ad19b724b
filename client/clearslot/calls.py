"""A call to the service, described once for the blocking client and the async one."""

from collections.abc import Callable, Coroutine, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import wraps
from typing import (
    Any,
    Concatenate,
    Generic,
    ParamSpec,
    Protocol,
    TypeAlias,
    TypeVar,
    cast,
    overload,
)

import httpx
import msgspec

from clearslot.encoding import to_json, to_parameter, to_segment

Fields: TypeAlias = Mapping[str, Any]
Id: TypeAlias = str | int
Time: TypeAlias = str | date | None  # a datetime is a date

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_Answer = TypeVar("_Answer", covariant=True)


class Repeated(list[str]):
    """The values of a query parameter that is sent once for each."""


@dataclass(frozen=True)
class Call(Generic[_Answer]):
    """What to send, and how to read the answer. A `None` in `query` is left out."""

    read: Callable[[bytes], _Answer]  # `json_of(Kind)`, or `bytes.decode` for text
    id: Id = ""  # for the path's `{id}`
    query: Mapping[str, object] = field(default_factory=dict)
    headers: Mapping[str, str] = field(default_factory=dict)
    body: object = None  # bytes go as they are, and all else as JSON
    auction_id: str | None = None  # these two are for a `ClientError` to carry
    auction_ids: Sequence[str] = ()
    method: str = ""  # these two come from `route`
    path: str = ""

    def request(self, http: httpx.Client | httpx.AsyncClient) -> httpx.Request:
        body = self.body
        return http.build_request(
            self.method,
            self.path.format(id=to_segment(self.id)),
            params={
                name: v if isinstance(v, Repeated) else to_parameter(v)
                for name, v in self.query.items()
                if v is not None
            },
            headers=self.headers,
            content=body if body is None or isinstance(body, bytes) else to_json(body),
        )


def json_of(kind: type[_Result]) -> Callable[[bytes], _Result]:
    return lambda content: msgspec.json.decode(content, type=kind)


class _Blocking(Protocol):
    def close(self) -> None: ...


class _Async(Protocol):
    async def aclose(self) -> None: ...


class Method(Protocol[_Arguments, _Answer]):
    """How a type checker sees a route: it returns its answer, or on the async client awaits it."""

    @overload
    def __get__(self, client: None, owner: type) -> Callable[Concatenate[Any, _Arguments], Any]: ...
    @overload
    def __get__(self, client: _Blocking, owner: type) -> Callable[_Arguments, _Answer]: ...
    @overload
    def __get__(
        self, client: _Async, owner: type
    ) -> Callable[_Arguments, Coroutine[Any, Any, _Answer]]: ...


def route(
    method: str, path: str
) -> Callable[[Callable[Concatenate[Any, _Arguments], Call[_Result]]], Method[_Arguments, _Result]]:
    """Turns a method that describes a `Call` into one that makes it."""

    def decorate(describe: Callable[..., Call[_Result]]) -> Method[_Arguments, _Result]:
        @wraps(describe)
        def make(self: Any, *arguments: Any, **options: Any) -> Any:
            call = describe(self, *arguments, **options)
            return self._make(replace(call, method=method, path=path))

        vars(make)["route"] = (method, path)
        return cast(Method[_Arguments, _Result], make)

    return decorate


def awaiting_routes(client: type[_Result]) -> type[_Result]:
    """Makes a class's routes true coroutine functions. Frameworks look for that: FastAPI would run
    any other background task in a thread, and never await what it returned.
    """

    def awaiting(make: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(make)
        async def method(*arguments: Any, **options: Any) -> Any:
            return await make(*arguments, **options)

        return method

    for name in dir(client):
        if hasattr(member := getattr(client, name), "route"):
            setattr(client, name, awaiting(member))
    return client
