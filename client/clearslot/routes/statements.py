"""Routes that close periods, give credits and read statements."""

from clearslot.calls import Call, Fields, Id, Time, json_of, route
from clearslot.wire.log import InclusionProof
from clearslot.wire.statements import (
    ClosedPeriod,
    Credit,
    CreditPage,
    PeriodPage,
    Statement,
    StatementPage,
    StoredCredit,
)


class StatementRoutes:
    @route("PUT", "/v1/periods/{id}")
    def close_period(
        self, period_id: Id, until: Time, *, time_zone: str | None = None, dry_run: bool = False
    ) -> Call[ClosedPeriod]:
        """Close a period, for good. For a large ledger, give the client a long `timeout`."""
        body = {"until": until, "time_zone": time_zone}
        return Call(json_of(ClosedPeriod), period_id, {"dry_run": dry_run}, body=body)

    @route("GET", "/v1/periods/{id}")
    def fetch_period(self, period_id: Id) -> Call[ClosedPeriod]:
        """A closed period, with its totals."""
        return Call(json_of(ClosedPeriod), period_id)

    @route("GET", "/v1/periods")
    def list_periods(
        self, *, limit: int | None = None, cursor: str | None = None
    ) -> Call[PeriodPage]:
        """One page of closed periods, oldest first."""
        return Call(json_of(PeriodPage), query={"limit": limit, "cursor": cursor})

    @route("GET", "/v1/statements/{id}")
    def fetch_statement(self, number: int) -> Call[Statement]:
        """One statement."""
        return Call(json_of(Statement), number)

    @route("GET", "/v1/statements/{id}/proof")
    def prove_statement(self, number: int, *, size: int | None = None) -> Call[InclusionProof]:
        """The proof that a statement is in the log, for `clearslot.proofs.verify_statement`."""
        return Call(json_of(InclusionProof), number, {"size": size})

    @route("GET", "/v1/statements")
    def list_statements(
        self,
        *,
        period: Id | None = None,
        advertiser: Id | None = None,
        limit: int | None = None,
        cursor: str | None = None,
    ) -> Call[StatementPage]:
        """One page of statements, in order of number."""
        query = {"period": period, "advertiser": advertiser, "limit": limit, "cursor": cursor}
        return Call(json_of(StatementPage), query=query)

    @route("GET", "/v1/statements")
    def statements_csv(
        self, *, period: Id | None = None, advertiser: Id | None = None
    ) -> Call[str]:
        """The statements, as the text of a CSV file with a row for each of their lines."""
        query = {"period": period, "advertiser": advertiser, "format": "csv"}
        return Call(bytes.decode, query=query)

    @route("PUT", "/v1/credits/{id}")
    def put_credit(self, credit_id: Id, credit: Credit | Fields) -> Call[StoredCredit]:
        """Give money back, or undo a credit."""
        return Call(json_of(StoredCredit), credit_id, body=credit)

    @route("GET", "/v1/credits")
    def list_credits(
        self, *, advertiser: Id | None = None, limit: int | None = None, cursor: str | None = None
    ) -> Call[CreditPage]:
        """One page of credits and reversals, oldest first."""
        query = {"advertiser": advertiser, "limit": limit, "cursor": cursor}
        return Call(json_of(CreditPage), query=query)
