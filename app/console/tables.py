"""Tables of figures, which sort by any column, come a page at a time, and download whole."""

from collections.abc import Iterable, Sequence
from typing import Annotated, Any, Literal, NamedTuple

from fastapi import Depends, Query, Response

from app.console.figures import Figures, Row, add_up
from app.console.pages import paginate
from app.core.csv_files import CsvFile, text_cell
from app.core.money import from_nanos
from app.web.downloads import csv_response

COLUMNS = "impressions", "clicks", "ctr", "cpc", "spend", "sales", "roas"

_ROWS_PER_PAGE = 50


class TableOptions(NamedTuple):
    sort: str = ""  # a column's name, after a minus sign for the largest first
    page: int = 1
    as_csv: bool = False


async def _options(
    sort: str = "",
    page: Annotated[int, Query(ge=1)] = 1,
    form: Annotated[Literal["", "csv"], Query(alias="format")] = "",
) -> TableOptions:
    return TableOptions(sort, page, form == "csv")


TableQuery = Annotated[TableOptions, Depends(_options)]


class FigureTable:
    """Rows in the order asked for. By default the latest day comes first, or the highest spend."""

    def __init__(
        self,
        groups: Sequence[str],
        rows: Iterable[Row],
        options: TableOptions,
        columns: Sequence[str] = COLUMNS,
    ) -> None:
        self.groups, self.columns, self.sort = groups, columns, options.sort
        if self.sort.removeprefix("-") not in (*groups, *columns):
            self.sort = f"-{groups[0]}" if groups[0] in ("day", "budget_day", "month") else "-spend"
        self.rows = self._sorted(rows)
        self.shown, self.page, self.pages = paginate(self.rows, options.page, _ROWS_PER_PAGE)
        by_currency = add_up(row._replace(names=()) for row in self.rows if row.currency)
        self.totals = sorted(by_currency, key=lambda row: row.currency)

    def shown_names(self) -> list[str]:
        """The first name of each row on this page, such as a campaign's id."""
        return [name for row in self.shown if (name := row.names[0]) is not None]

    def download(self, name: str) -> Response:
        file = CsvFile((*self.groups, "currency", *self.columns))
        file.add(
            (*map(text_cell, (*names, currency)), *(_cell(figures, c) for c in self.columns))
            for names, currency, figures in self.rows
        )
        response = csv_response(name, file)
        response.headers["Cache-Control"] = "no-store"
        return response

    def _sorted(self, rows: Iterable[Row]) -> list[Row]:
        """Rows with nothing in the column come last either way, and equal ones go by name."""
        column = self.sort.removeprefix("-")

        def value(row: Row) -> Any:
            if column not in self.groups:
                return getattr(row.figures, column)
            name = row.names[self.groups.index(column)]
            return name and name.casefold()

        by_name = sorted(rows, key=lambda row: ([name or "" for name in row.names], row.currency))
        pairs = [(value(row), row) for row in by_name]
        filled = [pair for pair in pairs if pair[0] is not None]
        filled.sort(key=lambda pair: pair[0], reverse=self.sort != column)
        return [row for _, row in filled] + [row for cell, row in pairs if cell is None]


def with_idle(rows: Sequence[Row], everyone: Iterable[tuple[str | None, ...]]) -> list[Row]:
    """Add a row of zeros for each of `everyone` that did nothing in the period."""
    seen, nothing = {row.names for row in rows}, Figures()
    return [*rows, *(Row(names, "", nothing) for names in everyone if names not in seen)]


def containing(text: str, rows: Iterable[Row]) -> list[Row]:
    """Keep the rows whose first name has this text in it, in any case."""
    wanted = text.strip().casefold()
    return [row for row in rows if wanted in (row.names[0] or "").casefold()]


def _cell(figures: Figures, column: str) -> object:
    """Sums of money are exact, and ratios have six decimal places."""
    if column in ("spend", "sales", "waived"):
        return from_nanos(getattr(figures, f"{column}_nanos"))
    value = getattr(figures, column)
    return f"{value:.6f}" if isinstance(value, float) else value
