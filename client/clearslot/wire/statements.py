"""Closed periods, their statements, and credits."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from clearslot.wire.fields import CURRENCY_PATTERN, Name, about, matching

_CURSOR = about("Pass it as `cursor`. Null on the last page.")
_KEY = about("The API key that was used. Null if none was.")
_UNTIL = about("When the period ends, excluded. ISO 8601, in UTC.")
_CHECKPOINT = about("The state of the sealed log that it was made from, as a checkpoint's text.")


class PeriodEnd(Struct, forbid_unknown_fields=True, omit_defaults=True):
    """Where a period ends. It starts where the last one ended."""

    until: Annotated[
        str, about("A date or a time, excluded. It must have passed, and be after the last one.")
    ]
    time_zone: Annotated[str | None, about("An IANA name, for `until`. Default: UTC.")] = None


class PeriodTotal(Struct):
    """The sums of a period's statements in one currency, as exact decimals."""

    currency: str
    statements: int
    total: str
    due: str


class ClosedPeriod(Struct):
    """A period that is closed, or in a dry run would be."""

    id: str
    until: Annotated[str, _UNTIL]
    time_zone: str
    closed_at: Annotated[str, about("When its close began.")]
    key_id: Annotated[str | None, _KEY]
    checkpoint: Annotated[str, _CHECKPOINT]
    statements: Annotated[int, about("How many it has.")]
    totals: list[PeriodTotal]
    dry_run: Annotated[bool, about("True if nothing was stored, and the period is still open.")]


class PeriodPage(Struct):
    """Closed periods, oldest first."""

    items: list[ClosedPeriod]
    next_cursor: Annotated[str | None, _CURSOR]


class StatementLine(Struct, frozen=True, kw_only=True):
    """One campaign's events, or one credit."""

    kind: Annotated[
        Literal["spend", "late", "credit", "reversal"],
        about("`spend` occurred in this period, and `late` in an earlier one."),
    ]
    campaign: Annotated[str | None, about("Null for bids, or a credit, that name none.")] = None
    occurred_in: Annotated[str | None, about("For `late`, the earlier period's id.")] = None
    impressions: int = 0
    clicks: Annotated[int, about("All that were reported, with voided ones and free repeats.")] = 0
    voids: int = 0
    amount: Annotated[str, about("An exact decimal. Negative for money that is given back.")]
    credit: Annotated[str | None, about("The id of the credit or the reversal.")] = None
    reason: Annotated[str | None, about("The reason for the credit or the reversal.")] = None


# A statement's leaf is a hash of this JSON, so a new field, here or in a line, must be left out of
# the statements that were made before it.
class Statement(Struct):
    """What an advertiser is asked to pay for a period, in one currency. It is not a tax invoice."""

    number: Annotated[int, about("From 1, over all statements, with no gaps.")]
    period: Annotated[str, about("The period's id.")]
    until: Annotated[str, _UNTIL]
    advertiser: str
    currency: str
    lines: list[StatementLine]
    total: Annotated[str, about("The exact sum of the lines.")]
    brought_forward: Annotated[str, about("What its last statement in this currency carried.")]
    due: Annotated[str, about("`total` plus `brought_forward`, rounded. It may be negative.")]
    carried: Annotated[str, about("What that rounding left, for the next statement.")]
    decimals: Annotated[int, about("The places that `due` is rounded to: 2 for cents.")]
    checkpoint: Annotated[str, _CHECKPOINT]


class StatementPage(Struct):
    """Statements, in order of number."""

    items: list[Statement]
    next_cursor: Annotated[str | None, _CURSOR]


class Credit(Struct, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """Money to give back. To undo a credit, send only `reverses` and `reason`."""

    advertiser: Annotated[Name | None, about("It must have been charged in the currency.")] = None
    amount: Annotated[
        str | float | None,
        about("An exact decimal, as text or a number: over 0, with up to 9 places."),
    ] = None
    reason: Annotated[
        str, Meta(min_length=1, max_length=1000), about("It is shown on the statement.")
    ]
    currency: Annotated[
        Annotated[str, matching(CURRENCY_PATTERN)] | None,
        about("Default: the campaign's, or else the one in the service's settings."),
    ] = None
    campaign: Annotated[Name | None, about("One of the advertiser's campaigns.")] = None
    reverses: Annotated[Name | None, about("The id of the credit to undo.")] = None


class StoredCredit(Struct):
    """A credit, or the reversal of one."""

    id: str
    occurred_at: Annotated[str, about("When it was made.")]
    advertiser: str
    currency: str
    campaign: str | None
    amount: Annotated[str, about("An exact decimal: what is given back. Negative for a reversal.")]
    reason: str
    reverses: Annotated[str | None, about("The id of the credit that it undoes.")]
    key_id: Annotated[str | None, _KEY]


class CreditPage(Struct):
    """Credits and reversals, oldest first."""

    items: list[StoredCredit]
    next_cursor: Annotated[str | None, _CURSOR]
