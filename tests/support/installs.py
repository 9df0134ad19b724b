"""Installing other people's tools for a test, once."""

import hashlib
import shutil
import subprocess
import sys

from harness.servers import ROOT
from tests.support.needs import require


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=900, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def installed(pins, *commands):
    """A folder under build/ where the commands have run beside these files. Later runs reuse it."""
    pinned = b"".join(file.read_bytes() for file in pins)
    key = hashlib.sha256(pinned + sys.version.encode() + bytes(ROOT)).hexdigest()[:12]
    folder = ROOT / "build/generators" / key
    if not (folder / "ready").exists():
        folder.mkdir(parents=True, exist_ok=True)
        for file in pins:
            shutil.copy(file, folder)
        for command in commands:
            run(*command, cwd=folder)
        (folder / "ready").touch()
    return folder


def node_modules(package):
    """Installs what a folder's lock file pins.

    To renew that file, run `npm install --package-lock-only --omit-lockfile-registry-resolved`.
    """
    require(shutil.which("node") and shutil.which("npm"), "no Node.js and npm on PATH")
    pins = package / "package.json", package / "package-lock.json"
    install = ("npm", "ci", "--ignore-scripts", "--no-audit", "--no-fund")
    return installed(pins, install) / "node_modules"
