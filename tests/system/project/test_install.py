"""Installed away from the checkout, `clearslot serve` migrates and serves, and the client calls."""

import shutil
import subprocess
import sys
import tomllib
import zipfile

from harness.servers import ROOT, Server
from tests.support.auctions import example

PACKAGES = {
    "app": "app",
    "client/clearslot": "clearslot",
    "engine": "engine",
    "migrations": "clearslot_migrations",
}
LITTER = shutil.ignore_patterns("__pycache__", "build", "*.egg-info")
THEIR_PROGRAM = """
import asyncio, importlib.metadata, importlib.util, sys
from clearslot import AsyncClient, Auction, Bid, Client, Slot

bids = [Bid("a", "cpm", value=9), Bid("b", "cpm", value=4)]
answer = Client(sys.argv[1]).clear(Auction([Slot("top")], bids))
print(answer.revenue_cpm, asyncio.run(AsyncClient(sys.argv[1]).replay(answer.id)).verdict)
print([need.partition(">")[0] for need in importlib.metadata.requires("clearslot-client")])
print(any(map(importlib.util.find_spec, ["engine", "fastapi", "numpy"])))
"""


def install(venv, package):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    pip = (sys.executable, "-m", "pip", "--python", venv / "bin/python")
    pinned = ("--constraint", ROOT / "constraints.txt")
    subprocess.run([*pip, "install", "--quiet", "--no-compile", *pinned, package], check=True)


def lend_compiled_kernels(venv):
    """Saves a minute of compiling. Their names hold a digest of the sources that they came from."""
    (installed,) = venv.glob("lib/python*/site-packages")
    for kernel in ROOT.glob("engine/**/__pycache__/*.nb[ci]"):
        copy = installed / kernel.relative_to(ROOT)
        copy.parent.mkdir(exist_ok=True, parents=True)
        shutil.copy(kernel, copy)


def test_the_wheel_has_every_file_and_serves(tmp_path):
    source, venv, elsewhere = (tmp_path / name for name in ("source", "venv", "elsewhere"))
    for folder in PACKAGES:
        shutil.copytree(ROOT / folder, source / folder, ignore=LITTER)
    for new in ("__init__.py", "templates/page.html"):  # a feature that pyproject.toml never saw
        (source / "app/novelty" / new).parent.mkdir(exist_ok=True)
        (source / "app/novelty" / new).touch()
    expected = {
        f"{installed}/{path.relative_to(source / folder).as_posix()}"
        for folder, installed in PACKAGES.items()
        for path in (source / folder).rglob("*")
        if path.is_file()
    }
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    subprocess.run([sys.executable, "-m", "build", "--wheel", source], check=True)
    (wheel,) = source.glob("dist/*.whl")
    assert {
        name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info" not in name
    } == expected

    install(venv, wheel)
    lend_compiled_kernels(venv)
    elsewhere.mkdir()
    with Server(elsewhere, command=[venv / "bin/clearslot", "serve"]) as server:
        made = server.clear(example())
        assert made["revenue_cpm"] == 88
        for path in ("/docs", "/console/console.css", f"/console/auctions/{made['id']}"):
            assert server.get(path).status_code == 200
    assert (elsewhere / "clearslot.db").exists()


def test_the_client_installs_alone_beside_another_app(api, tmp_path):
    source, venv, site = (tmp_path / name for name in ("client", "venv", "site"))
    shutil.copytree(ROOT / "client", source, ignore=LITTER)
    install(venv, source)
    (site / "app").mkdir(parents=True)
    (site / "app/__init__.py").touch()
    (site / "app/ads.py").write_text(THEIR_PROGRAM)
    printed = subprocess.check_output([venv / "bin/python", "-m", "app.ads", api.url], cwd=site)
    assert printed.decode().splitlines() == ["4.0 confirmed", "['httpx', 'msgspec']", "False"]


def test_the_two_distributions_agree_and_name_neither_as_a_dependency():
    server, client = (
        tomllib.loads((folder / "pyproject.toml").read_text())["project"]
        for folder in (ROOT, ROOT / "client")
    )
    assert client["version"] == server["version"]
    assert set(client["dependencies"]) <= set(server["dependencies"])
    assert "clearslot" not in str([server["dependencies"], server["optional-dependencies"]])
