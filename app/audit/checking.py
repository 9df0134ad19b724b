"""The audit of one part. Only its `Result` leaves the process that checks it."""

from collections import Counter
from collections.abc import Iterator

from msgspec import Struct

from app.auctions.record import Record
from app.audit import prunes
from app.audit.billing import Billing, Spend
from app.audit.bulk import is_selected, replay_within_bounds
from app.audit.matching import Taken, leaves_of, match, pruned_among
from app.audit.parts import Balances, Finding, Part, Scope, as_moment
from app.log import merkle
from app.log.leaves import Leaf, read_prune
from clearslot.wire.audits import Replay


class Result(Struct):
    confirmed: int = 0
    identical: int = 0
    mismatches: list[Replay] = []
    replayed_ids: list[str] = []  # if ids were asked for
    findings: list[Finding] = []
    totals: dict[tuple[str, str], Spend] = {}
    entries_of_pruned: int = 0
    # What ties it to the parts around it.
    runs: list[range] = []  # the places of its own leaves
    inherited: int = 0  # how many of those say that they are from before the log
    openings: Balances = {}
    closings: Balances = {}
    newest: int = 0  # when the last of its intact rows was written
    first_pruned: Taken | None = None  # of its auctions, the one that was pruned soonest
    kept_root: bytes | None = None  # that of the first `kept_size` leaves, if it can tell
    # By the times at which prunes began.
    prunes: dict[int, int] = {}  # how many auctions each names
    early_prunes: set[int] = set()

    def count(self, replay: Replay, *, by_id: bool) -> None:
        self.identical += replay.identical
        if replay.verdict == "confirmed":
            self.confirmed += 1
        else:
            self.mismatches.append(replay)
        if by_id:
            self.replayed_ids.append(replay.id)


def check(part: Part, scope: Scope) -> Result:
    result = Result(findings=list(part.findings))
    leaves = part.own.leaves + part.cited.leaves
    pruned = pruned_among(leaves, leaves)
    due = leaves_of(part.own)
    _check_tree(part, scope, result)
    result.findings += match(part.own.leaves, due, pruned)
    result.findings += match(part.cited.leaves, leaves_of(part.cited), pruned)
    _check_prunes(part, scope, pruned, due, result)

    result.findings += _unlike_their_digests(part.cited.auctions)
    for record in part.own.auctions:
        if is_selected(record, scope.ids, scope.period):
            result.count(replay_within_bounds(record, exact=scope.exact), by_id=bool(scope.ids))
        else:
            result.findings += _unlike_their_digests([record])

    billing = Billing(part, pruned, scope.period)
    result.findings += billing.findings()
    result.totals, result.entries_of_pruned = dict(billing.totals), billing.of_pruned
    result.openings, result.closings = billing.accounts.openings, billing.accounts.balances
    return result


def _check_tree(part: Part, scope: Scope, result: Result) -> None:
    own = sorted(leaf.place for leaf in part.own.leaves if leaf.place is not None)
    for place in own:
        if result.runs and result.runs[-1].stop == place:
            result.runs[-1] = range(result.runs[-1].start, place + 1)
        else:
            result.runs.append(range(place, place + 1))
    result.inherited = sum(leaf.inherited for leaf in part.own.leaves)
    leaves = part.own.leaves + part.cited.leaves
    sealed = sorted({(leaf.place, leaf.text) for leaf in leaves if leaf.place is not None})
    if not sealed:
        return
    hashed = [(place, merkle.hash_leaf(text)) for place, text in sealed]
    root, kept = merkle.root_from(hashed, part.hashes, scope.checkpoint.size, scope.kept_size)
    if root == scope.checkpoint.root:
        result.kept_root = kept
    else:
        first, last = (own[0], own[-1]) if own else (sealed[0][0], sealed[-1][0])
        detail = "These leaves, or ones that they refer to, do not hash to the log's root."
        result.findings.append(Finding(f"leaves {first} to {last}", "log", detail))


def _check_prunes(
    part: Part, scope: Scope, pruned: dict[int | None, Taken], due: list[str], result: Result
) -> None:
    own = part.own
    written = [as_moment(record.created_at) for record in own.auctions]
    written += [row["recorded_at"] for row in own.entries]
    written += [version.created_at for version in own.versions]
    times = {text: at for text, at in zip(due, written, strict=True) if isinstance(at, int)}
    sealed = [leaf for leaf in own.leaves if leaf.place is not None]
    result.newest = max((times.get(leaf.text, 0) for leaf in sealed), default=0)
    named: Counter[int] = Counter()
    for prune in filter(None, (read_prune(leaf.text) for leaf in sealed)):
        named[prune.began_at] += len(prune.auctions)
    result.prunes = dict(named)
    if not pruned:
        return
    cited = [leaf for leaf in part.cited.leaves if leaf.place is not None]
    for taken, finding in prunes.too_early(sorted(sealed + cited), pruned, times, scope.window):
        result.findings.append(finding)
        result.early_prunes.add(taken.pruned_at)
    result.first_pruned = min(_taken(sealed, pruned), key=lambda t: t.pruned_at, default=None)


def _taken(leaves: list[Leaf], pruned: dict[int | None, Taken]) -> Iterator[Taken]:
    return (pruned[leaf.place] for leaf in leaves if leaf.place in pruned and not leaf.inherited)


def _unlike_their_digests(records: list[Record]) -> Iterator[Finding]:
    """A leaf has only the digest. For a record that is replayed, the replay checks this."""
    for record in records:
        if record.computed_digest() != record.digest:
            yield Finding(f"auction {record.id}", "changed", "It does not hash to its digest.")
