import os
import shutil
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from clearslot import Client
from harness import processes
from harness.servers import Server
from tests.support.clients import Awaited
from tests.support.needs import DATABASES, open_database, require

SYSTEM = Path(__file__).with_name("system")


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.is_relative_to(SYSTEM):
            item.add_marker("slow")
    # Slow files go first, so that the quick ones can even out the workers at the end.
    items.sort(key=lambda item: not item.path.is_relative_to(SYSTEM))


@pytest.fixture(scope="session", autouse=True)
def forking():
    with processes.forking():
        yield


@pytest.fixture
def no_fork(monkeypatch):
    """Commands and servers start from nothing, as a user's do, and import only what they need."""
    monkeypatch.setenv("CLEARSLOT_TEST_NO_FORK", "1")


@pytest.fixture(params=DATABASES)
def database(request, tmp_path):
    """The URL of an empty database, of each kind in turn."""
    with open_database(request.param, tmp_path) as url:
        yield url


@pytest.fixture
def postgresql(tmp_path):
    with open_database("postgresql", tmp_path) as url:
        yield url


@pytest.fixture
def sqlite(tmp_path):
    with open_database("sqlite", tmp_path) as url:
        yield url


@pytest.fixture
def own_server(tmp_path, database):
    """A server that no other test sees, on each database."""
    with Server(tmp_path, database) as running:
        yield running


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    """Starts a server for each kind of database, when it is first asked for.

    Each file has its own, since a search would find the ads that another file's tests had left.
    """
    running = {}
    with ExitStack() as stack:

        def on(kind):
            if kind not in running:
                folder = tmp_path_factory.mktemp(kind)
                url = stack.enter_context(open_database(kind, folder))
                running[kind] = stack.enter_context(Server(folder, url))
            return running[kind]

        yield on


@pytest.fixture(params=DATABASES)
def server(request, servers):
    """A shared server, on each database. Tests keep apart by using new ids and names."""
    return servers(request.param)


@pytest.fixture
def api(servers):
    """A shared server, for tests in which the database plays no part."""
    return servers("sqlite")


@pytest.fixture(params=[Client, Awaited], ids=["blocking", "async"])
def connect(request):
    """Makes clients, of each kind in turn. Both are called without `await`."""
    with ExitStack() as stack:
        yield lambda url, **options: stack.enter_context(closing(request.param(url, **options)))


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    names = (
        os.environ.get("CLEARSLOT_TEST_BROWSER", "chromium"),
        "chromium-browser",
        "google-chrome",
    )
    path = next(filter(None, map(shutil.which, names)), None)
    require(path, "no Chromium on PATH; install it, or set CLEARSLOT_TEST_BROWSER")
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=path, args=["--disable-quic"])
        yield chromium
        chromium.close()
