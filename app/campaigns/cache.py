"""Caches the current versions of ads, campaigns or placements, and follows their changes."""

import asyncio
import logging
from collections import OrderedDict
from collections.abc import Callable, Collection, Iterable, MutableMapping, Sequence
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import msgspec
from more_itertools import chunked
from msgspec import Struct
from sqlalchemy import Connection

from app.campaigns import store
from app.campaigns.models import Kind, Version
from app.core.text import is_id
from app.web.worker import BoundedExecutor, Worker

T = TypeVar("T")

log = logging.getLogger("clearslot")

_PAUSE_SECONDS = 0.2
_BYTES_PER_UNIT = 512  # a larger content takes several units of the capacity
_MOST_UNKNOWN = 50_000
_LONGEST_UNKNOWN = 200
_LOADED_AT_ONCE = 2000
_REVISIONS_AT_ONCE = 2000
_PINNED_AT_ONCE = 200  # on the event loop, while auctions wait
_MOST_RENEWED = 500  # units; past this, changed items are dropped, and loaded when next asked for


class _Position(NamedTuple):
    """A revision, with its time: a database that has gone back gives the same numbers again."""

    revision: int
    written_at: int | None


class _Changes(NamedTuple):
    ids: set[str]
    pinned: list[bytes]  # the current contents of those that are pinned
    through: _Position
    has_more: bool


class _Id(Struct):
    id: str


_read_id = msgspec.json.Decoder(_Id).decode


class _EvictionQueue:
    """Ids that share a capacity. The oldest is evicted first, so a hit needs no bookkeeping."""

    def __init__(self, capacity: int) -> None:
        self._room = capacity
        self.sizes: OrderedDict[str, int] = OrderedDict()

    def add(self, name: str, size: int) -> Iterable[str]:
        """Adds an id, and yields those that are evicted to make room."""
        self.sizes[name] = size
        self._room -= size
        while self._room < 0:
            oldest, freed = self.sizes.popitem(last=False)
            self._room += freed
            yield oldest

    def remove(self, name: str) -> None:
        self._room += self.sizes.pop(name, 0)


class VersionCache(Generic[T]):
    """A bounded cache of what `prepare` makes of each current version's content.

    It keeps those in `items`, with None for an id that is known not to exist. Only the event loop
    changes it, and `prepare` runs in a thread. A content for which `is_pinned` is true is loaded
    without being asked for, and takes none of the capacity.
    """

    def __init__(
        self,
        worker: Worker,
        kind: Kind,
        prepare: Callable[[bytes], T],
        capacity: int,
        items: MutableMapping[str, T | None] | None = None,
        is_pinned: Callable[[bytes], bool] | None = None,
    ) -> None:
        self._worker, self._kind, self._prepare = worker, kind, prepare
        self._is_pinned = is_pinned
        self.has_all_pinned = is_pinned is None
        self._items: MutableMapping[str, T | None] = {} if items is None else items
        self._present, self._absent = _EvictionQueue(capacity), _EvictionQueue(_MOST_UNKNOWN)
        self._position: _Position | None = None  # no item is older than this
        self._catching_up, self._loading = asyncio.Lock(), asyncio.Lock()
        self._next_load: tuple[set[str], asyncio.Task[dict[str, T | None]]] | None = None
        self._being_read: set[str] = set()  # by a load; an id that changes meanwhile is taken out
        self._executor: BoundedExecutor = worker.new_executor(
            f"{kind}-cache", threads=2, capacity=16
        )
        worker.component(VersionCaches).add(self)
        worker.on_reset(self._forget)
        worker.repeat(self.catch_up, pause=_PAUSE_SECONDS, ready=lambda: self.has_all_pinned)

    def find(self, ids: Iterable[str]) -> list[T | None] | None:
        """Returns each id's item, with None for an unknown id. Returns None if `load` is needed."""
        items = self._items
        try:
            return [items[name] for name in ids]
        except KeyError:
            return None

    async def load(self, ids: Sequence[str]) -> list[T | None]:
        """Like `find`, but asks the database for what it lacks. Callers share their queries."""
        items, resets = self._items, self._worker.resets
        at_hand = {name: items[name] for name in ids if name in items}
        missing = {name for name in ids if name not in items and len(name) <= _LONGEST_UNKNOWN}
        if not missing:
            return [at_hand.get(name) for name in ids]
        if self._next_load is None:
            wanted: set[str] = set()
            self._next_load = wanted, asyncio.create_task(self._load(wanted))
            # This reads the error, or asyncio would log it if every caller had gone.
            self._next_load[1].add_done_callback(lambda task: task.cancelled() or task.exception())
        wanted, task = self._next_load
        wanted.update(missing)
        loaded = await asyncio.shield(task)
        if self._worker.resets != resets:
            return await self.load(ids)
        return [loaded[name] if name in missing else at_hand.get(name) for name in ids]

    async def catch_up(self) -> None:
        """Takes in every change that was committed before this call."""
        async with self._catching_up:
            while True:
                resets = self._worker.resets
                query = partial(self._changes, after=self._position)
                changes = await self._worker.read(query, self._executor)
                if self._worker.resets != resets:
                    continue
                if changes is None:
                    self._worker.reset()
                    continue
                self._being_read -= changes.ids
                stale = changes.ids - await self._pin(changes.pinned, resets)
                await self._renew({name for name in stale if name in self._items})
                if self._worker.resets == resets:
                    self._position = changes.through
                    if not changes.has_more:
                        self.has_all_pinned = True
                        return

    def _changes(self, connection: Connection, after: _Position | None) -> _Changes | None:
        """What changed after a position, or None if the database no longer has that position."""
        if after and store.is_last_revision(connection, *after):
            return _Changes(set(), [], after, has_more=False)
        if after and store.revision_time(connection, after.revision) != after.written_at:
            return None
        last = store.last_revision(connection)
        start = after.revision if after else 0 if self._is_pinned else last
        end = min(last, start + _REVISIONS_AT_ONCE)
        through = _Position(end, store.revision_time(connection, end))
        ids, pinned = store.changed(connection, self._kind, start, end), []
        if ids and self._is_pinned:
            contents = store.current_contents(connection, self._kind, start, end)
            pinned = list(filter(self._is_pinned, contents))
        return _Changes(ids, pinned, through, end < last)

    async def _pin(self, contents: list[bytes], resets: int) -> set[str]:
        """Takes in pinned contents, and returns their ids."""
        if not contents:
            return set()
        items = await self._executor.run(
            lambda: dict(filter(None, map(self._prepare_with_id, contents)))
        )
        for names in chunked(items, _PINNED_AT_ONCE):
            for name in names if self._worker.resets == resets else ():
                self._put(name, items[name], None)
            await asyncio.sleep(0)
        return set(items)

    def _prepare_with_id(self, content: bytes) -> tuple[str, T] | None:
        try:
            return _read_id(content).id, self._prepare(content)
        except Exception:  # one damaged row must not keep the worker from being ready
            log.exception("damaged version")
            return None

    def _forget(self) -> None:
        self._position, self.has_all_pinned = None, self._is_pinned is None
        self._being_read.clear()
        for name in list(self._items):
            self._remove(name)

    async def _renew(self, stale: set[str]) -> None:
        """Reads changed items again. If they are many, it drops all but the pinned ones."""
        sizes = self._present.sizes
        if sum(sizes.get(name, 1) for name in stale) > _MOST_RENEWED:
            dropped = {name for name in stale if name in sizes or name in self._absent.sizes}
            for name in dropped:
                self._remove(name)
            stale -= dropped
        for name, (item, size) in (await self._read(stale)).items():
            if name in self._items:  # a reset may have come between
                self._put(name, item, size)

    async def _load(self, wanted: set[str]) -> dict[str, T | None]:
        async with self._loading:
            self._next_load = None
            loaded = {name: self._items[name] for name in wanted if name in self._items}
            missing = list(wanted - loaded.keys())
            for start in range(0, len(missing), _LOADED_AT_ONCE):
                if self._position is None:
                    await self.catch_up()
                chunk = missing[start : start + _LOADED_AT_ONCE]
                self._being_read = set(chunk)
                for name, (item, size) in (await self._read(chunk)).items():
                    loaded[name] = item
                    if name in self._being_read and name not in self._items:
                        self._put(name, item, size)
            return loaded

    async def _read(self, ids: Collection[str]) -> dict[str, tuple[T | None, int | None]]:
        """Each id's item, and how many units it takes: 0 if it is unknown, and None if pinned."""
        unknown: dict[str, tuple[T | None, int | None]] = dict.fromkeys(ids, (None, 0))
        if not any(map(is_id, ids)):
            return unknown
        query = partial(store.current, kind=self._kind, ids=ids)
        found = await self._worker.read(query, self._executor)
        if not found:
            return unknown
        return unknown | await self._executor.run(
            lambda: {n: self._prepare_with_size(found[n]) for n in found}
        )

    def _prepare_with_size(self, version: Version) -> tuple[T | None, int | None]:
        """Prepares an item, and gives its size as `_read` does."""
        content = version.content
        try:
            is_pinned = self._is_pinned and self._is_pinned(content)
            size = None if is_pinned else 1 + len(content) // _BYTES_PER_UNIT
            return self._prepare(content), size
        except Exception:  # one damaged row must not stop every auction that names it
            log.exception("damaged version", extra={"fields": {self._kind: version.id}})
            return None, 0

    def _put(self, name: str, item: T | None, size: int | None) -> None:
        self._present.remove(name)
        self._absent.remove(name)
        self._items[name] = item
        if size is None:
            return
        for oldest in self._present.add(name, size) if size else self._absent.add(name, 1):
            del self._items[oldest]

    def _remove(self, name: str) -> None:
        self._present.remove(name)
        self._absent.remove(name)
        del self._items[name]


class VersionCaches:
    """All of a worker's version caches, which a write brings up to date before it answers."""

    def __init__(self, worker: Worker) -> None:
        self._caches: list[VersionCache[Any]] = []

    def add(self, cache: VersionCache[Any]) -> None:
        self._caches.append(cache)

    async def catch_up(self) -> None:
        for cache in self._caches:
            await cache.catch_up()
