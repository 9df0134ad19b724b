"""Routes that bill events, and read what was billed."""

from collections.abc import Iterable, Sequence
from typing import TypedDict, Unpack

from clearslot.calls import Call, Fields, Id, Time, json_of, route
from clearslot.wire.billing import (
    Event,
    EventResult,
    EventResults,
    LedgerPage,
    SpendReport,
    SpendRow,
)


class Selection(TypedDict, total=False):
    """Which entries count. `time_zone` defines days, and times that name no zone."""

    start: Time
    end: Time
    time_zone: str | None
    advertiser: Id | None
    campaign: Id | None


class BillingRoutes:
    @route("POST", "/v1/events")
    def report(self, events: Iterable[Event | Fields]) -> Call[list[EventResult]]:
        """Bill events. One that a lost attempt had already recorded comes back as `duplicate`."""
        body = {"events": list(events)}
        return Call(lambda content: json_of(EventResults)(content).results, body=body)

    @route("GET", "/v1/reports/spend")
    def spend(
        self, *, group_by: Sequence[str] = (), **selection: Unpack[Selection]
    ) -> Call[list[SpendRow]]:
        """Totals by advertiser and currency, and by whatever `group_by` names."""
        query = _query(selection) | {"group_by": group_by or None}
        return Call(lambda content: json_of(SpendReport)(content).rows, query=query)

    @route("GET", "/v1/reports/spend")
    def spend_csv(
        self,
        *,
        group_by: Sequence[str] = (),
        columns: Sequence[str] = (),
        **selection: Unpack[Selection],
    ) -> Call[str]:
        """The same totals, as the text of a CSV file."""
        query = _query(selection) | {"group_by": group_by or None, "format": "csv"}
        return Call(bytes.decode, query=query | {"columns": columns or None})

    @route("GET", "/v1/ledger")
    def list_entries(
        self,
        *,
        statement: int | None = None,
        limit: int | None = None,
        cursor: str | None = None,
        **selection: Unpack[Selection],
    ) -> Call[LedgerPage]:
        """One page of the ledger, oldest first."""
        query = _query(selection) | {"statement": statement, "limit": limit, "cursor": cursor}
        return Call(json_of(LedgerPage), query=query)

    @route("GET", "/v1/ledger")
    def entries_csv(
        self, *, statement: int | None = None, **selection: Unpack[Selection]
    ) -> Call[str]:
        """All the selected entries, as the text of a CSV file."""
        query = _query(selection) | {"statement": statement, "format": "csv"}
        return Call(bytes.decode, query=query)


def _query(selection: Selection) -> dict[str, object]:
    """A misspelt filter is sent on, for the service to refuse. Dropped, it would select all."""
    renamed = {"start": "from", "end": "to"}
    given = dict.fromkeys(Selection.__annotations__) | dict(selection)
    return {renamed.get(name, name): value for name, value in given.items()}
