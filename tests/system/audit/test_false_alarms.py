"""True books pass, whatever the zone files or the way a file was saved. A stall is not silent."""

import gzip
import json
import operator
import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.resources import files

import pytest
from distributed import Client

from app.core import clock, parallel
from app.core.errors import ClearslotError
from clearslot.proofs import read_checkpoint
from harness.clusters import cluster
from harness.in_process import audit, run
from harness.servers import ROOT, Server, clearslot, sql, wait_until
from tests.support.histories import among_stored_ads, archive, copy_of, rebuild_log, stock
from tests.support.times import zone_at

RELEASED = ROOT / "tests/released"
WINDOW = {"event_window_days": 1e-7}  # under which the sample's prune was made


def click_in(zone, folder, url):
    with Server(folder, url) as server:
        stock(server, daily_budget=5, time_zone=zone)
        server.clear(among_stored_ads("a"))
        assert server.report("a", "top", "click", "void") == ["charged", "voided"]
    run("log", "seal", database_url=url)
    return sql(url, "SELECT DISTINCT budget_day FROM ledger")


def test_a_machines_own_zone_files_change_neither_billing_nor_an_audit(
    tmp_path, sqlite, monkeypatch, no_fork
):
    zone = "Pacific/Kiritimati"  # always a day ahead of the rules that this machine has for it
    (wrong := tmp_path / "zones" / zone).parent.mkdir(parents=True)
    wrong.write_bytes(files("tzdata").joinpath("zoneinfo/Pacific/Honolulu").read_bytes())
    monkeypatch.setenv("PYTHONTZPATH", str(tmp_path / "zones"))
    days = click_in(zone, tmp_path, sqlite)
    ((moment,),) = sql(sqlite, "SELECT created_at FROM auctions")
    assert days == [(clock.to_text(moment + 14 * clock.HOUR)[:10],)]
    assert clearslot("audit", database_url=sqlite).returncode == 0


@pytest.mark.parametrize(("hour", "passes"), [(0, True), (12, False)])
def test_a_day_by_other_rules_passes_only_near_midnight(tmp_path, sqlite, hour, passes):
    ((day,),) = click_in(zone_at(hour), tmp_path, sqlite)
    before = clock.to_text(clock.from_text(day) - clock.DAY)[:10]
    with copy_of(sqlite, tmp_path) as url:  # the rules changed between the click and its void
        sql(url, "UPDATE ledger SET budget_day = :day WHERE type = 'click'", day=before)
        rebuild_log(url)
        found = audit("--archive", archive(tmp_path / "archive", url)).found
    assert {check for _, check in found} == (set() if passes else {"entry", "void"})


@pytest.mark.parametrize(("mark", "ending"), [("\ufeff", "\n"), ("", "\r\n"), ("\ufeff", "\r\n")])
def test_a_checkpoint_and_a_key_saved_on_windows_are_read(tmp_path, sqlite, mark, ending):
    run("migrate", database_url=sqlite)
    key = run("log", "key", tmp_path / "key").stdout
    note = clearslot("log", "checkpoint", database_url=sqlite, signing_key_file=tmp_path / "key")
    saved, saved_key = (mark + text.replace("\n", ending) for text in (note.stdout, key))
    assert read_checkpoint(saved, public_key=saved_key) == read_checkpoint(note.stdout)
    (tmp_path / "saved").write_bytes(saved.encode())
    options = "--checkpoint", tmp_path / "saved", "--public-key", saved_key
    assert audit(*options, database_url=sqlite).log["extends"] == 0


def test_a_manifest_saved_on_windows_is_read(tmp_path):
    manifest = shutil.copytree(RELEASED / "1.1-archive", tmp_path / "a") / "manifest.json"
    manifest.write_text(manifest.read_text(), "utf-8-sig", newline="\r\n")
    assert audit("--archive", tmp_path / "a", **WINDOW).found == set()


@pytest.mark.parametrize("form", ["lines", "array", "gzip"])
def test_a_comment_in_an_export_is_no_auction(tmp_path, form):
    lines = (RELEASED / "1.1-export.jsonl").read_text().splitlines()
    if form == "array":
        lines = json.dumps([*map(json.loads, lines)], indent=1).splitlines()
    long = "# " + "{" * 70_000
    text = "\r\n".join(['\ufeff# for "March', *lines[:3], "  // [more]", long, *lines[3:], "#"])
    (file := tmp_path / "export").write_bytes(
        gzip.compress(text.encode()) if form == "gzip" else text.encode()
    )
    result = audit("--file", file)
    assert (result.found, result.audited) == (set(), 11)
    assert "Left out" not in run("compare", "--file", file).stderr


def test_a_line_that_is_no_comment_is_still_reported_by_its_number(tmp_path):
    record = (RELEASED / "1.1-export.jsonl").read_text().splitlines()[0]
    (tmp_path / "export").write_text(f"# March\n{record}\nMarch # 3\n")
    assert audit("--file", tmp_path / "export").found == {("auction line 3", "mismatch")}


def test_an_audit_says_so_and_ends_when_the_last_worker_dies(tmp_path, monkeypatch):
    monkeypatch.setattr(parallel, "_WORKER_SECONDS", 1)
    with (
        cluster(tmp_path, workers=1) as (address, (worker,)),
        Client(address, set_as_default=False) as watcher,
        ThreadPoolExecutor(1) as pool,
    ):
        worker.send_signal(signal.SIGSTOP)  # so that it surely has the task when it is killed
        pool.submit(
            lambda: (wait_until(lambda: watcher.processing()[worker.address]), worker.kill())
        )
        done = run("audit", "--archive", RELEASED / "1.1-archive", "--scheduler", address)
    assert done.returncode == 2
    assert "The cluster has no workers. Waiting" in done.stderr
    assert f"Run `dask worker {address}`" in done.stderr


def test_a_dead_process_on_this_machine_is_named_too(monkeypatch):
    monkeypatch.setattr(parallel, "_SECONDS_ALONE", -1)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    tasks = [int, int, partial(os._exit, 1)]  # the first two run in this process
    with pytest.raises(ClearslotError, match="A worker process died"):
        list(parallel.on_cores(operator.call, tasks))
