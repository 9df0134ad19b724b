"""Timing side by side, and printing the results."""

import json
import os
import platform
import re
import sqlite3
import tracemalloc
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from random import Random
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

from app.auctions.clearing import ClearedAuction, clear_new
from app.auctions.request import read_request
from app.core.settings import Settings
from engine.ads import WorkLimit
from harness.servers import ROOT, postgres_is_up
from harness.synthetic import Variant, synthetic_auction

OUTPUT = ROOT / "build"
_SETTINGS = Settings()


def bodies(count: int, bids: int, slots: int, variant: Variant = "plain") -> list[bytes]:
    auctions = (synthetic_auction(Random(seed), bids, slots, variant) for seed in range(count))
    return [compact(auction) for auction in auctions]


def compact(document: Any) -> bytes:
    return json.dumps(document, separators=(",", ":")).encode()


def clear_body(body: bytes) -> ClearedAuction:
    """The whole way from bytes to a record."""
    return clear_new(read_request(body, _SETTINGS), "USD", WorkLimit())


def growth(few: Sequence[bytes], many: Sequence[bytes]) -> tuple[float, float]:
    """How many times the time and the peak memory that the larger auctions take."""

    def peak(body: bytes) -> int:
        tracemalloc.start()  # it sees Numba's arrays too, which come from Python's allocator
        clear_body(body)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    seconds = side_by_side({"few": (clear_body, few), "many": (clear_body, many)}, rounds=15)
    return seconds["many"] / seconds["few"], peak(many[0]) / peak(few[0])


def side_by_side(
    contenders: Mapping[str, tuple[Callable[[Any], object], Sequence[Any]]], rounds: int
) -> dict[str, float]:
    """Each one's median seconds per input. They take turns, so that noise falls on all alike."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds + 1):
        for name, (function, inputs) in contenders.items():
            started = perf_counter()
            for item in inputs:
                function(item)
            times[name].append((perf_counter() - started) / len(inputs))
    return {name: median(seconds[1:]) for name, seconds in times.items()}


def table(title: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n")
    for row in (headings, ["---"] * len(headings)):
        print("|", " | ".join(row), "|")
    for cells in rows:
        print("|", " | ".join(map(str, cells)), "|", flush=True)


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Beside the checkout, since the system's temporary folder may be in memory."""
    OUTPUT.mkdir(exist_ok=True)
    with TemporaryDirectory(dir=OUTPUT) as folder:
        yield Path(folder)


def databases() -> list[str]:
    if postgres_is_up():
        return ["sqlite", "postgresql"]
    print("\nPostgreSQL is left out: none answers at CLEARSLOT_TEST_POSTGRES.")
    return ["sqlite"]


def memory_mib(pid: int, field: str = "VmRSS") -> int:
    """From Linux's /proc. VmHWM is the peak."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition(f"{field}:")[2].split()[0]) // 1024


def hardware() -> str:
    about = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", about.read_text()) if about.exists() else None
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numba", "scipy", "fastapi"))
    return (
        f"{os.cpu_count()} cores of {named[1] if named else platform.machine()}, Python "
        f"{platform.python_version()}, SQLite {sqlite3.sqlite_version}, {libraries}"
    )
