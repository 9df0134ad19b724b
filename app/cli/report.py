"""Prints an audit as it goes, as text or as JSON."""

import json
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from tempfile import SpooledTemporaryFile
from typing import IO, Any

import msgspec

from app.audit.checks import AuditSummary
from app.audit.disk_dict import DiskDict
from app.audit.models import Finding
from app.audit.replays import ReplayCounts
from app.cli.common import COULD_NOT_RUN, MISMATCH, print_table, printable, say
from app.core.clock import DAY, to_stored_text
from app.core.money import from_nanos
from app.core.text import without_secrets
from clearslot.proofs import Checkpoint
from clearslot.wire.audits import Replay

_OPENING = '{"mismatches": ['


@contextmanager
def reporting(wanted: Iterable[str], *, as_json: bool) -> Iterator["AuditReport"]:
    with DiskDict() as seen, SpooledTemporaryFile(2**20, "w+") as held:
        yield AuditReport({*map(without_secrets, wanted)}, seen, held if as_json else None)


class AuditReport:
    """Prints mismatches and findings as they come, and the summary at the end."""

    def __init__(self, wanted: set[str], seen: DiskDict, held: IO[str] | None) -> None:
        """`held` is None for text. For JSON, findings wait in it until the mismatches end."""
        self._missing, self._seen, self._held = wanted, seen, held
        self._confirmed = self._mismatched = self._identical = self._findings = 0

    def add_replays(self, counts: ReplayCounts) -> None:
        self._missing.difference_update(counts.ids)
        self._confirmed += counts.confirmed
        self._identical += counts.identical
        for replay in counts.mismatches:
            if self._held is None:
                _print_mismatch(replay)
            else:
                print(",\n" if self._mismatched else _OPENING, _json(replay), end="")
            self._mismatched += 1

    def add_findings(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            # Each part that cites a faulty row reports it.
            if not self._seen.add(f"{finding.check} {finding.row}"):
                continue
            if self._held is None:
                print(printable(f"FINDING {finding.row}"))
                print(printable(f"  {finding.check}: {finding.detail}"))
            else:
                self._held.write((",\n" if self._findings else "") + _json(finding))
            self._findings += 1

    def close(self, description: dict[str, Any]) -> int:
        """Print the summary, with what `describe` says, and return the exit status."""
        audited = self._confirmed + self._mismatched
        if self._held is None:
            print(
                f"{audited:,} audited: {self._confirmed:,} confirmed, {self._mismatched:,} "
                f"mismatched. Today's engine gives the very same answer for {self._identical:,}."
            )
            if description:
                _print_description(description)
            if description or self._findings:
                print(f"Findings: {self._findings:,}.")
        else:
            print(f'{"" if self._mismatched else _OPENING}], "findings": [', end="")
            self._held.seek(0)
            sys.stdout.writelines(self._held)
            counts = {"audited": audited, "confirmed": self._confirmed}
            counts |= {"mismatched": self._mismatched, "identical": self._identical}
            print("],", json.dumps(counts | {"missing": sorted(self._missing)} | description)[1:])
        if self._missing:
            say(f"clearslot: not found: {', '.join(sorted(self._missing))}")
            if any(map(os.path.exists, self._missing)):
                say("clearslot: put --file before an export's name, or --archive before a folder.")
        elif not (audited or self._findings or description.get("totals")):
            say("clearslot: there was nothing to audit.")
        wrong = self._mismatched or self._findings
        return MISMATCH if wrong else COULD_NOT_RUN if self._missing else 0


def describe(summary: AuditSummary, waiting: int, extends: Checkpoint | None) -> dict[str, Any]:
    """What an audit says of the ledger and the log, by its names in JSON."""
    scope = summary.scope
    leaves = range(0) if scope.leaf_range is None else scope.leaf_range
    return {
        "entries": sum(t.impressions + t.clicks + t.voids for t in summary.totals.values()),
        "entries_of_pruned": summary.entries_of_pruned,
        "totals": [
            {"advertiser": advertiser, "currency": currency}
            | msgspec.structs.asdict(total)
            | {"spend": from_nanos(total.spend), "waived": from_nanos(total.waived)}
            for (advertiser, currency), total in sorted(summary.totals.items())
        ],
        "prunes": [
            {"at": to_stored_text(at), "auctions": count, "flagged": at in summary.early_prunes}
            for at, count in sorted(summary.prunes.items())
        ],
        "periods": [
            {"id": period.id, "statements": period.statement_count, "worked_out": worked_out}
            for period, worked_out in summary.statements.checked.items()
        ],
        "billing_windows": [
            {"from": to_stored_text(window.since) if n else None, "days": window.length / DAY}
            for n, window in enumerate(scope.windows)
        ],
        "log": {
            "origin": scope.checkpoint.origin,
            "size": scope.checkpoint.size,
            "root": msgspec.to_builtins(scope.checkpoint.root),
            "first_leaf": leaves.start,
            "end_leaf": leaves.stop,
            "waiting": waiting,
            "extends": None if extends is None else extends.size,
            "event_window_days": scope.prune_window / DAY,
        },
    }


def _print_description(description: dict[str, Any]) -> None:
    log, totals = description["log"], description["totals"]
    if totals:
        apart = f"{description['entries_of_pruned']:,} of them of pruned auctions"
        print(f"Ledger: {description['entries']:,} entries, {apart}.")
        headings = [f"{'>' * (n > 1)}{name.title()}" for n, name in enumerate(totals[0])]
        print_table(headings, (list(row.values()) for row in totals))
    for period in description["periods"]:
        how = (
            "worked out again from the ledger"
            if period["worked_out"]
            else "checked only for their arithmetic, since its entries start before this range"
        )
        print(printable(f"Period {period['id']}: {period['statements']:,} statements, {how}."))
    for change in description["billing_windows"][1:]:
        print(f"Billing window: {change['days']:g} days from {change['from']}.")
    for prune in description["prunes"]:
        verdict = "too soon for" if prune["flagged"] else "after"
        window = f"a billing window of {log['event_window_days']:g} days"
        pruned = f"{prune['auctions']:,} auctions"
        print(printable(f"Prune of {prune['at']}: {pruned}, {verdict} {window}."))
    checked = f"checked from {log['first_leaf']:,} up to {log['end_leaf']:,}"
    extent = f", {checked}" if log["end_leaf"] > log["first_leaf"] else ""
    print(f"Log: {log['size']:,} leaves{extent}, and {log['waiting']:,} waiting.")
    if log["extends"] is not None:
        print(f"It agrees with your checkpoint of {log['extends']:,} leaves.")


def _json(value: object) -> str:
    return json.dumps(msgspec.to_builtins(value))


def _print_mismatch(result: Replay) -> None:
    print(printable(f"MISMATCH {result.id}"))
    for found in result.differences:
        place = f"slot {found.slot}, " if found.slot else ""
        values = f"stored {found.stored!r}, expected {found.expected!r}. "
        shown = "" if found.stored is found.expected is None else values
        print(printable(f"  {found.check}: {place}{found.field}: {shown}{found.detail}"))
