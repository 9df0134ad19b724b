"""Installed away from the checkout, `clearslot serve` migrates and serves."""

import shutil
import subprocess
import sys
import zipfile

from tests.support.auctions import example
from tests.support.servers import ROOT, Server

PACKAGES = {
    "app": "app",
    "client/clearslot": "clearslot",
    "engine": "engine",
    "migrations": "clearslot_migrations",
}


def test_the_wheel_has_every_file_and_serves(tmp_path):
    source, venv, elsewhere = (tmp_path / name for name in ("source", "venv", "elsewhere"))
    for folder in PACKAGES:
        shutil.copytree(
            ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__")
        )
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

    subprocess.run([sys.executable, "-m", "venv", venv], check=True)
    pinned = ("--constraint", ROOT / "constraints.txt")
    subprocess.run(
        [venv / "bin/pip", "install", "--quiet", "--no-compile", *pinned, wheel], check=True
    )
    elsewhere.mkdir()
    with Server(elsewhere, command=[venv / "bin/clearslot", "serve"]) as server:
        made = server.clear(example())
        assert made["revenue_cpm"] == 88
        for path in ("/docs", "/console/console.css", f"/console/auctions/{made['id']}"):
            assert server.get(path).status_code == 200
    assert (elsewhere / "clearslot.db").exists()
