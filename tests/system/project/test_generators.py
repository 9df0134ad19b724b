"""Clients generated from /openapi.json, on default settings, clear an auction and check types."""

import os
import shutil
import sys

from harness.servers import ROOT
from tests.support.installs import installed, node_modules, run

SOURCES = ROOT / "tests/generators"
OUTCOME = "acme 900000\n"  # cora's 45 a thousand, at acme's 50 clicks a thousand


def test_a_generated_python_client_has_every_route_and_clears_an_auction(api, tmp_path):
    tools = installed(
        [SOURCES / "requirements.txt"],
        (sys.executable, "-m", "venv", "venv"),
        ("venv/bin/pip", "install", "--quiet", "--requirement", "requirements.txt"),
    ).joinpath("venv/bin")
    path = {"PATH": f"{tools}{os.pathsep}{os.environ['PATH']}"}
    generate = (tools / "openapi-python-client", "generate", "--url", f"{api.url}/openapi.json")
    run(*generate, cwd=tmp_path, env=os.environ | path)

    made = tmp_path / "clearslot-client"
    paths = api.get("/openapi.json").json()["paths"]
    routes = {route["operationId"] for path in paths.values() for route in path.values()}
    assert {module.stem for module in made.glob("*/api/*/[!_]*.py")} == routes
    assert run(tools / "python", shutil.copy(SOURCES / "clear.py", made), api.url) == OUTCOME


def test_a_generated_typescript_client_passes_strict_checks_and_clears_an_auction(api, tmp_path):
    modules = node_modules(SOURCES)
    (tmp_path / "node_modules").symlink_to(modules)
    for name in ("package.json", "clear.ts"):
        shutil.copy(SOURCES / name, tmp_path)

    generate = (modules / ".bin/openapi-typescript", f"{api.url}/openapi.json")
    run(*generate, "--output", "clearslot.ts", cwd=tmp_path)
    run(modules / ".bin/tsc", "--strict", "--module", "nodenext", "clear.ts", cwd=tmp_path)
    assert run("node", "clear.js", api.url, cwd=tmp_path) == OUTCOME


def test_a_type_checker_knows_each_clients_arguments_and_answers(tmp_path):
    """Under --strict, an `ignore` that silences nothing is itself an error."""
    (tmp_path / "program.py").write_text(TYPED_PROGRAM)
    found = os.environ | {"MYPYPATH": str(ROOT / "client")}
    run(sys.executable, "-m", "mypy", "--strict", "program.py", cwd=tmp_path, env=found)


TYPED_PROGRAM = """
from typing import assert_type
from clearslot import Answer, AsyncClient, Client, Replay

async def use(blocking: Client, awaited: AsyncClient) -> None:
    assert_type(blocking.replay(8841, exact=True), Replay)
    assert_type(await awaited.within(0.1).clear({}), Answer)
    for page in blocking.pages(blocking.list_auctions, winner="acme"):
        assert_type(page.items, list[Answer])
    async for page in awaited.pages(awaited.list_auctions, limit=5):
        assert_type(page.items, list[Answer])
    blocking.replay(8841, exakt=True)  # type: ignore[call-arg]
    await awaited.report(5)  # type: ignore[arg-type]
"""
