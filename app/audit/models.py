"""What an audit works on, and what it finds.

A database and an archive are both audited in parts. A part carries all that is needed to check it,
so that any process on any machine can do so.
"""

from typing import Literal, NamedTuple, TypeAlias

from msgspec import Struct, field

from app.auctions.record import Record, StoredSlot, read_outcome
from app.audit.history import VersionHistory
from app.billing.tables import Entry
from app.campaigns.models import Version
from app.core import clock
from app.core.clock import Period
from app.core.errors import DamagedRecordError
from app.sealed_log.leaves import (
    AuctionKey,
    BillingWindow,
    Leaf,
    LedgerKey,
    RowKey,
    VersionKey,
    auction_leaf,
    entry_leaf,
    version_leaf,
)
from app.statements.tables import FinanceRow, PeriodRow, leaf_of
from clearslot.proofs import Checkpoint

CLOCK_SKEW = 5 * clock.MINUTE  # how far apart two replicas' clocks may be
TOTAL = "total"

CheckName: TypeAlias = Literal[
    "missing",
    "changed",
    "unsealed",
    "twice",
    "pruned_early",
    "entry",
    "void",
    "repeat",
    "budget",
    "window",
    "version",
    "eligibility",
    "balance",
    "totals",
    "current",
    "period",
    "statement",
    "credit",
    "log",
    "checkpoint",
    "archive",
]


class Finding(Struct, frozen=True):
    """Something wrong, other than a replay's mismatch. Its `check` is one of these.

    - `missing`: the log has a leaf for the row, the row is gone, and no prune names it.
    - `changed`: the row is not the one that its leaf fixed.
    - `unsealed`: the row is neither in the log nor waiting for it, so the service did not write it.
    - `twice`: the row, or its leaf, comes twice.
    - `pruned_early`: a prune took an auction less than a billing window after it was sealed.
    - `entry`: a ledger entry does not follow from its auction. Or that auction never had a leaf, or
      was pruned before the entry was sealed.
    - `void`: a void has no charge, or does not reverse it exactly.
    - `repeat`: a repeat click does not fit the charged click that it names. Or, in a database, a
      repeat was charged.
    - `budget`: a charge is more or less than its campaign's budgets had left, the sequence has a
      gap, or the entry names a version that had been replaced. Or an auction has a pace, a cap or
      `out_of_budget` for a campaign with no budget.
    - `window`: an entry occurred or arrived after the billing window of its time, or is dated
      before its auction.
    - `version`: an auction ran under a version of an ad, a placement or a winner's campaign that
      had been replaced or was not yet written, or on slots that were not its placement's.
    - `eligibility`: a paused ad took part, or a campaign that was paused or outside its dates.
    - `balance`: a campaign's balance, or an archive's opening balance, differs from the entries.
    - `totals`: in a database, an amount in the reports' running totals differs from the entries.
    - `current`: in a database, the version that the service treats as current is not the newest.
    - `period`: a closed period lacks a statement, has a gap in its numbers, or has false totals or
      a false checkpoint. Or it left out an entry or a credit that was stored over an hour before.
    - `statement`: its lines are not those that the period's entries and credits give, or its total,
      rounding or carry is wrong.
    - `credit`: a credit is not over 0, or its advertiser was never charged. Or a reversal is not
      the exact and only one of its credit.
    - `log`: leaves are gone, or do not hash to the log's root.
    - `checkpoint`: the log does not extend the auditor's checkpoint.
    - `archive`: a file is damaged, belongs to no part, or has a plain column that differs from its
      record.
    """

    row: str  # the start of its leaf, if it has one
    check: CheckName
    detail: str


class CampaignBalance(Struct, frozen=True, gc=False):
    """What a campaign has been charged up to some ledger entry, in all or on one day."""

    sequence: int = 0  # that entry's. It stays 0 in a day's total.
    spent: int = 0


# By campaign, and by budget day or TOTAL.
CampaignBalances: TypeAlias = dict[tuple[str, str], CampaignBalance]


class SealedRows(Struct):
    """Some leaves, and the rows that ought to match them.

    The rows are as they were stored, so after an edit a field may hold a value of any type.
    """

    leaves: list[Leaf] = []
    auctions: list[Record] = []
    entries: list[Entry] = []
    versions: list[Version] = []
    finance: list[FinanceRow] = []

    def keys(self) -> list[RowKey]:
        """The key of each row: auctions, then entries, then versions, then the rest."""
        return [
            *[AuctionKey(record.id) for record in self.auctions],
            *[LedgerKey(e.auction_created_at, e.auction_id, e.slot, e.type) for e in self.entries],
            *[VersionKey(each.kind, each.id, each.version) for each in self.versions],
            *[row.key for row in self.finance],
        ]

    def expected_leaves(self) -> list[str]:
        """The text that each row's leaf ought to have, in the order of `keys`."""
        return [
            *[auction_leaf(record.id, record.digest) for record in self.auctions],
            *map(entry_leaf, self.entries),
            *[version_leaf(*version) for version in self.versions],
            *map(leaf_of, self.finance),
        ]

    def times(self) -> list[int | None]:
        """When each row says that it was written, in the order of `keys`."""
        return [
            *[clock.from_stored_text(record.created_at) for record in self.auctions],
            *[entry.recorded_at for entry in self.entries],
            *[version.created_at for version in self.versions],
            *[row.written_at for row in self.finance],
        ]


class DecodedOutcomes(dict[bytes, list[StoredSlot] | None]):
    """Gives the slots of a record's `outcome`, or None if it is damaged. It decodes each once."""

    def __missing__(self, outcome: bytes) -> list[StoredSlot] | None:
        try:
            self[outcome] = read_outcome("", outcome)
        except DamagedRecordError:
            self[outcome] = None
        return self[outcome]


class AuditPart(Struct):
    """A stretch of the sealed log, with its rows and all else that is needed to check them."""

    own: SealedRows  # consecutive leaves of the log, or else rows that are not in it
    cited: SealedRows  # the auctions, charges, versions and prunes elsewhere that those refer to
    hashes: list[bytes] = []  # of the rest of the tree, which tie both to the checkpoint
    opening_balances: CampaignBalances | None = None  # None if its entries are not in sequence
    findings: list[Finding] = []  # about what could not even be read
    outcomes: DecodedOutcomes = field(default_factory=DecodedOutcomes)
    number: int = 0
    history: VersionHistory | None = None  # None if its rows have no known place in the log
    earlier_versions: list[Version] = []  # what it cites for the history, from before the range


class AuditScope(NamedTuple):
    """What all parts of one audit share."""

    checkpoint: Checkpoint  # of the database or the archive itself
    leaf_range: range | None  # what the parts must make up. None if only ids were asked for.
    period: Period  # of the auctions to replay, and of the entries to total
    ids: frozenset[str]  # of the auctions to replay, or empty for all
    exact: bool
    prune_window: int  # how long an auction must have been sealed before a prune may delete it
    windows: list[BillingWindow]  # in order of time, from the beginning
    periods: list[PeriodRow]  # the closed ones, in order
    trusted: Checkpoint | None  # one that the auditor saved earlier
