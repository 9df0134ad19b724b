"""A worker's cache of current versions: what it keeps and drops, and how it follows changes."""

import asyncio
import threading
from contextlib import closing

import pytest

from app.campaigns import store
from app.campaigns.cache import VersionCache
from app.campaigns.editing import Edit, Editor
from app.campaigns.models import AdContent, read_ad
from app.core.settings import Settings
from app.storage.database import Database
from app.storage.schema import migrate
from app.web.worker import Worker


@pytest.fixture
def in_worker(database):
    async def run(test):
        with Database(settings := Settings(database_url=database)) as opened:
            migrate(opened)
            with closing(Worker(settings, opened)) as worker:
                async with asyncio.timeout(120):
                    await test(worker)

    return lambda test: asyncio.run(run(test))


def write(worker, ids, version=1, value=1.0):
    """As another replica would."""
    ads = [AdContent(name, version, "c", "acme", "cpc", value=value) for name in ids]
    worker.database.write(
        lambda c: store.append(c, [store.PendingVersion.of(ad, 0) for ad in ads]), 120
    )


def number(content):
    return read_ad(content).version


def test_it_follows_changes_without_being_asked_to_load(in_worker):
    async def test(worker):
        write(worker, ["a"])
        shelf = VersionCache(worker, "ad", number, 10)
        assert shelf.find(["a"]) is None
        assert await shelf.load(["a", "b", "a", "\0", "x" * 999]) == [1, None, 1, None, None]
        assert shelf.find(["b", "a"]) == [None, 1]
        write(worker, ["b"])
        while shelf.find(["a", "b"]) != [1, 1]:
            await asyncio.sleep(0.01)
        await worker.component(Editor).apply(Edit("ad", "a", {"status": "paused"}, merge=True))
        assert shelf.find(["a"]) == [2]
        pairs = [("a", 1), ("a", 2), ("a", 3), ("\0", 1), ("b", 2**70)]
        assert (await worker.read(lambda c: store.exact(c, "ad", pairs))).keys() == {*pairs[:2]}

    in_worker(test)


def test_memory_is_bounded_and_unknown_ids_push_out_no_ads(in_worker):
    async def test(worker):
        write(worker, ids := [f"a{n}" for n in range(30)])
        write(worker, ["large"], value={f"slot-{n}": 1.0 for n in range(200)})
        shelf = VersionCache(worker, "ad", number, 10)

        def held(names):
            return sum(shelf.find([name]) is not None for name in names)

        assert await shelf.load(ids) == [1] * 30
        assert await shelf.load(junk := [f"?{n}" for n in range(60_000)]) == [None] * 60_000
        assert (held(ids), held(junk)) == (10, 50_000)
        await shelf.load(["large"])
        assert (held(["large"]), held(ids)) == (1, 4)

    in_worker(test)


def test_a_load_that_a_change_overtakes_leaves_nothing_stale(in_worker):
    async def test(worker):
        read, resume = threading.Event(), threading.Event()

        def slowly(version):
            read.set()
            resume.wait(60)
            return number(version)

        write(worker, ["a"])
        shelf = VersionCache(worker, "ad", slowly, 10)
        early = asyncio.create_task(shelf.load(["a"]))
        await asyncio.to_thread(read.wait, 60)
        write(worker, ["a"], version=2)
        await shelf.catch_up()
        late = asyncio.create_task(shelf.load(["a"]))
        resume.set()
        assert (await early, await late, shelf.find(["a"])) == ([1], [2], [2])

    in_worker(test)


def test_a_huge_change_spares_the_ads_that_it_does_not_touch(in_worker):
    async def test(worker):
        write(worker, ["kept", *(ids := [f"z{n}" for n in range(1000)])])
        shelf = VersionCache(worker, "ad", number, 5000)
        await shelf.load(["kept", *ids])
        write(worker, [f"new{n}" for n in range(19_500)])
        write(worker, ids, version=2)
        await shelf.catch_up()
        assert (shelf.find(["kept"]), await shelf.load(ids)) == ([1], [2] * 1000)

    in_worker(test)
