"""Gives money back by a credit, or undoes one by a reversal. Start at `put_credit`."""

from functools import partial

from msgspec import structs
from sqlalchemy import Connection, exists, or_, select

from app.billing.tables import PAID_EVENT, ledger
from app.campaigns import store as campaign_store
from app.campaigns.models import read_campaign
from app.campaigns.validation import (
    LARGEST_BUDGET,
    Validator,
    id_fault,
    read_amount,
    read_currency,
    read_name,
)
from app.core import clock
from app.core.errors import ConflictError, InvalidError
from app.core.settings import Settings
from app.core.text import has_control, is_id, quote
from app.sealed_log.sealing import enqueue
from app.statements import store
from app.statements.tables import CreditRow, credits, leaf_of, statements
from app.storage import bulk
from app.storage.database import LONG_SECONDS, Database
from app.storage.operations import lock_name
from clearslot.wire.problems import Fault
from clearslot.wire.statements import Credit, StoredCredit

_REQUIRED = "advertiser", "amount"
_COPIED_BY_REVERSAL = *_REQUIRED, "currency", "campaign"


def put_credit(
    database: Database, settings: Settings, name: str, sent: Credit, key_id: str | None = None
) -> tuple[StoredCredit, bool]:
    """Stores a credit or a reversal, and returns it with whether it is new. A retry is safe."""
    draft = partial(draft_credit, name=name, sent=sent, key_id=key_id, currency=settings.currency)
    # Outside the write, since it may read the whole ledger. Nothing that it checks can be undone.
    credit = database.read(draft, LONG_SECONDS)
    stored, created = database.write(partial(_insert, credit=credit))
    return store.as_stored_credit(stored), created


def draft_credit(
    connection: Connection, name: str, sent: Credit, key_id: str | None, currency: str
) -> CreditRow:
    """Validates a request, and makes its row without a time. `currency` is the default one."""
    validator = Validator()
    validator.faults += filter(None, [id_fault("/id", name)])
    validator.read("reason", _check_reason, sent.reason)
    if sent.reverses is not None:
        detail = "A reversal takes this from the credit that it undoes. Leave it out."
        validator.faults += [
            Fault(f"/{f}", detail) for f in _COPIED_BY_REVERSAL if getattr(sent, f) is not None
        ]
        validator.raise_if_any()
        return _reversal(connection, name, sent, key_id)

    detail = "This is required, unless `reverses` names a credit to undo."
    validator.faults += [Fault(f"/{f}", detail) for f in _REQUIRED if getattr(sent, f) is None]
    advertiser = validator.read("advertiser", read_name, sent.advertiser) or ""
    nanos = validator.read("amount", _read_credit, sent.amount)
    given = validator.read("currency", read_currency, sent.currency)
    validator.raise_if_any()
    campaign = None if sent.campaign is None else str(sent.campaign)
    is_taken = bool(store.credits_by_id(connection, [name]))  # then it is a repeat or a conflict
    if campaign is not None:
        given = _campaign_currency(connection, campaign, advertiser, given)
    currency = given or currency
    if not is_taken and not _has_been_charged(connection, advertiser, currency):
        raise InvalidError.at(
            "/advertiser",
            f"{quote(advertiser)} has never been charged in {currency}. "
            "Check the name, and the currency.",
        )
    return CreditRow(name, 0, advertiser, currency, campaign, nanos or 0, sent.reason, None, key_id)


def _read_credit(amount: object) -> int:
    rule = f"A credit is over 0, and at most {LARGEST_BUDGET:,}, but this is {{}}."
    return read_amount(amount, rule, allow_zero=False)


def _check_reason(reason: str) -> None:
    if not reason.strip():
        raise InvalidError.at("", "This is blank. Say why, since the advertiser will read it.")
    if has_control(reason.translate(dict.fromkeys(b"\t\r\n"))):
        raise InvalidError.at("", "This has a control character. Remove it.")


def _reversal(connection: Connection, name: str, sent: Credit, key_id: str | None) -> CreditRow:
    """Makes the row that undoes the credit which `sent` names."""
    match store.credits_by_id(connection, [str(sent.reverses)]):
        case [CreditRow(reverses=None) as credit]:
            changes = {"reason": sent.reason, "reverses": credit.id, "key_id": key_id}
            return structs.replace(credit, id=name, amount_nanos=-credit.amount_nanos, **changes)
        case []:
            raise InvalidError.at("/reverses", f"No credit has the id {quote(sent.reverses)}.")
    raise InvalidError.at("/reverses", "That is a reversal, which is final. Give a new credit.")


def _campaign_currency(connection: Connection, name: str, advertiser: str, sent: str | None) -> str:
    """Returns a campaign's currency. It must be the advertiser's, and in any currency `sent`."""
    found = campaign_store.current(connection, "campaign", filter(is_id, [name])).get(name)
    if found is None or (campaign := read_campaign(found.content)).advertiser != advertiser:
        raise InvalidError.at("/campaign", f"{quote(advertiser)} has no campaign {quote(name)}.")
    if sent not in (None, campaign.currency):
        raise InvalidError.at("/currency", f"The campaign is in {campaign.currency}, not {sent}.")
    return campaign.currency


def _has_been_charged(connection: Connection, advertiser: str, currency: str) -> bool:
    """Whether an advertiser was ever charged in a currency.

    It asks the statements first, since they have an index by advertiser and the ledger has none.
    """
    is_charge = ledger.c.repeat_of_auction.is_(None) & or_(
        *((ledger.c.pricing == p) & (ledger.c.type == paid) for p, paid in PAID_EVENT.items())
    )
    searches = (
        exists().where(statements.c.advertiser == advertiser, statements.c.currency == currency),
        exists().where(ledger.c.advertiser == advertiser, ledger.c.currency == currency, is_charge),
    )
    return any(connection.scalar(select(search)) for search in searches)


def _insert(connection: Connection, credit: CreditRow) -> tuple[CreditRow, bool]:
    """Stores a credit unless it is there already. Returns the row, and whether it is new."""
    lock_name(connection, b"credits")
    for stored in store.credits_by_id(connection, [credit.id]):
        if structs.replace(credit, occurred_at=stored.occurred_at, key_id=stored.key_id) != stored:
            raise ConflictError(
                f"The id {quote(credit.id)} belongs to another credit, which cannot change. "
                "Use a new id, and reverse that credit if it was wrong."
            )
        return stored, False
    undone_by = select(credits.c.id).where(credits.c.reverses == credit.reverses)
    if credit.reverses is not None and (other := connection.scalar(undone_by)):
        raise ConflictError(f"{quote(credit.reverses)} is reversed already, by {quote(other)}.")
    credit = structs.replace(credit, occurred_at=clock.now())
    bulk.insert(connection, credits, [structs.astuple(credit)])
    enqueue(connection, [leaf_of(credit)])
    return credit, True
