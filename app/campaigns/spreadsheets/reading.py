"""Reads a file into rows of text by column: finds its headings, and picks its rows."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice

from app.campaigns.spreadsheets.columns import Columns, require_heading, split_pair
from app.campaigns.spreadsheets.csv_source import UNDECODED_SPACE, CsvSource
from app.campaigns.spreadsheets.escaping import clean_cell
from app.campaigns.spreadsheets.options import ImportOptions
from app.campaigns.spreadsheets.row_kinds import AD_ONLY_COLUMNS, split_by_kind
from app.campaigns.spreadsheets.rows import MAX_COLUMNS, RawRow, Sheet, SheetFaults, SheetRow
from app.campaigns.spreadsheets.workbooks import Workbook, is_workbook
from app.core.errors import InvalidError, MalformedError
from app.core.settings import Settings
from app.core.text import quote

_MAX_BLANK_ROWS = 2**20  # a whole sheet
_is_filler = re.compile(r"(sep=.?|```\w*)?", re.IGNORECASE).fullmatch


def read_sheet(
    data: bytes, options: ImportOptions, settings: Settings
) -> tuple[Sheet, SheetFaults]:
    """Read a CSV file or a workbook. A row of the wrong width is left out, and is a fault."""
    file = (
        Workbook(data, options.sheet, settings) if is_workbook(data) else CsvSource(data, options)
    )
    reader = _SheetReader(file, options)
    return reader.read(settings.max_import_rows), reader.faults


class _SheetReader:
    def __init__(self, file: CsvSource | Workbook, options: ImportOptions) -> None:
        self._file, self._options, self._columns = file, options, Columns(options)
        self.faults = SheetFaults(self._columns.renamed, self._columns.constants)
        self._separator, (self._heading_row, self._headings) = self._find_headings()
        if "".join(self._headings[MAX_COLUMNS:]).strip():
            detail = f"The file has over {MAX_COLUMNS} columns, which is the limit."
            raise InvalidError.at("", detail)
        self._filter = _RowFilter(options.where, self._headings[:MAX_COLUMNS])
        self._places = self._find_places()
        self._empty = list(range(len(self._headings[:MAX_COLUMNS])))  # places with no cell so far
        self._warnings: list[str] = []

    def read(self, max_rows: int) -> Sheet:
        rows = [
            SheetRow(number, {column: cells[at] for column, at in self._places.items()})
            for number, cells in self._picked_rows(max_rows)
        ]
        if isinstance(self._file, CsvSource) and not self._file.is_decoded:
            for row in rows:
                for column, cell in row.cells.items():
                    row.cells[column] = self._file.require_ascii(cell, column)
        if self._options.where:
            self._warnings += self._filter.summarize()
            self._leave_out_empty_columns(rows)
        self._check_columns()
        headings = {column: self._headings[at] for column, at in self._places.items()}
        ads, campaigns = split_by_kind(rows, headings, self._columns.constants, self._options)
        return Sheet(self._separator, headings, ads, campaigns, self._warnings)

    def _find_headings(self) -> tuple[str, RawRow]:
        """Find the separator and the row that give the most columns, with `ad` if any row has."""

        def score(candidate: tuple[str, RawRow]) -> tuple[int, ...]:
            number, cells = candidate[1]
            found = self._columns.match(cells[:MAX_COLUMNS])
            return "ad" in found, len(found), -number, len(cells)

        candidates = [each for each in self._file.possible_headings() if not _is_blank(each[1][1])]
        if not candidates:
            raise MalformedError(
                "The file is empty. It needs a row of headings, and one for each ad."
            )
        return max(candidates, key=score)

    def _find_places(self) -> dict[str, int]:
        headings = self._headings[:MAX_COLUMNS]
        for name in self._columns.renamed.values():
            require_heading("column", name, headings)
        found = self._columns.match(headings)
        if not {"ad", "campaign"} & {*found, *self._columns.constants}:
            raise self._no_ad_column()
        for column, places in found.items():
            if len(places) > 1 or (column == "keywords" and "keyword" in found):
                detail = "Two columns have this heading. Keep one of them."
                self.faults.add(self._heading_row, f"/{column}", detail)
        self.faults.raise_if_any()
        return {column: places[0] for column, places in found.items()}

    def _picked_rows(self, max_rows: int) -> Iterator[RawRow]:
        headings, count = self._headings, 0
        # In CSV, a cell past the last heading shows that the cells before it may have shifted.
        named = max(n for n, text in enumerate(headings, 1) if text.strip() or not self._separator)
        for number, cells in self._rows_below_headings():
            is_blank = _is_blank(cells)
            count += not is_blank
            if count > max_rows or number > max_rows + _MAX_BLANK_ROWS:
                detail = f"The file has over {max_rows:,} rows, which is the limit. Split it."
                raise InvalidError.at("", detail)
            if is_blank or not self._filter.picks(cells):
                continue
            if not named <= len(cells) <= len(headings) or "".join(cells[named:]).strip():
                self.faults.add(number, "", _wrong_width(cells, named, self._separator))
                continue
            if self._empty:
                self._empty = [at for at in self._empty if not "".join(cells[at : at + 1]).strip()]
            yield number, cells

    def _rows_below_headings(self) -> Iterator[RawRow]:
        rows, titles = self._file.rows(self._separator), []
        for number, cells in islice(rows, self._heading_row):
            if number == self._heading_row:
                break
            if not _is_blank(cells):
                titles.append(number)
        if len(titles) == 1:
            self._warnings.append(f"Row {titles[0]} is above the headings, and was not read.")
        elif titles:
            span = f"Rows {titles[0]} to {titles[-1]}"
            self._warnings.append(f"{span} are above the headings, and were not read.")
        return rows

    def _leave_out_empty_columns(self, rows: list[SheetRow]) -> None:
        """Drop the columns that belong to other kinds of row, so that they clear nothing."""
        empty = [column for column, at in self._places.items() if at in self._empty]
        for column in empty:
            del self._places[column]
            for row in rows:
                del row.cells[column]
        if empty:
            listed = ", ".join(empty)
            self._warnings.append(f"Empty in all those rows, and so left as they are: {listed}.")

    def _check_columns(self) -> None:
        """Refuse a sheet that names no ads or has a typo in a heading. Warn of unread columns."""
        present = {*self._places, *self._columns.constants}
        if "ad" not in present:
            if "campaign" not in present or self._places.keys() & AD_ONLY_COLUMNS:
                raise self._no_ad_column()
            if present & {"status", "campaign_status"}:
                present |= {"status", "campaign_status"}
        unread = {
            at: heading
            for at, heading in enumerate(self._headings[:MAX_COLUMNS])
            if at not in (*self._places.values(), *self._filter.places)
            and not (at in self._empty and (self._options.is_third_party or not heading.strip()))
        }
        typos = list(self._columns.find_likely_typos(unread, present))
        for typo in typos:
            self.faults.add(self._heading_row, "", typo)
        if typos:
            self.faults.raise_if_any()
        self._warnings += self._columns.unread_column_warnings(unread, present)

    def _no_ad_column(self) -> InvalidError:
        return InvalidError.at(
            "",
            f'No column is headed "ad". Row {self._heading_row} has '
            f"{quote((self._separator or ',').join(self._headings))}. Use headings such as "
            "ad,campaign,advertiser,pricing,value, or name your own with the `column` option, "
            "as in ad=SKU.",
        )


class _RowFilter:
    """Picks rows by the `where` option. A row needs one of the values given for each heading."""

    def __init__(self, conditions: Sequence[str], headings: Sequence[str]) -> None:
        self._headings = headings
        self._wanted: dict[int, set[str]] = {}
        self._unwanted: dict[int, set[str]] = {}
        for name, value in (split_pair("where", text, "Entity=Keyword") for text in conditions):
            place = require_heading("where", name.removesuffix("!").strip(), headings)
            values = self._unwanted if name.endswith("!") else self._wanted
            values.setdefault(place, set()).add(_comparable(value))
        self.places = {*self._wanted, *self._unwanted}
        self._seen: dict[int, dict[str, None]] = {place: {} for place in self.places}
        self._picked = self._total = 0

    def picks(self, cells: list[str]) -> bool:
        if not self.places:
            return True
        is_picked = True
        for place in self.places:
            value = _comparable(cells[place]) if place < len(cells) else ""
            self._seen[place][value] = None
            is_picked &= value in self._wanted.get(place, (value,))
            is_picked &= value not in self._unwanted.get(place, ())
        self._picked, self._total = self._picked + is_picked, self._total + 1
        return is_picked

    def summarize(self) -> list[str]:
        """Say how many rows were picked, and which values no row has. Refuse a choice of none."""
        notes = [f"The `where` option picked {self._picked:,} of {self._total:,} rows."]
        for place, values in (*self._wanted.items(), *self._unwanted.items()):
            seen = ", ".join(map(quote, islice(self._seen[place], 10)))
            notes += [
                f"No row has {quote(value)} under {quote(self._headings[place])}, only {seen}."
                for value in sorted(values - self._seen[place].keys())
            ]
        if not self._picked:
            raise InvalidError.at("/where", " ".join(notes))
        return notes


def _comparable(cell: str) -> str:
    return clean_cell(cell.strip(UNDECODED_SPACE)).casefold()


def _is_blank(cells: list[str]) -> bool:
    return bool(_is_filler("".join(cells).strip(f" \t\xa0\x1a{UNDECODED_SPACE}")))


def _wrong_width(cells: list[str], headings: int, separator: str) -> str:
    """Describe a row with too few or too many cells, which could shift or clear its fields."""
    advice = (
        "Give each column a cell, even an empty one."
        if len(cells) < headings
        else f"Head each column, and put quotes around a cell that has {quote(separator)} in it."
    )
    start = quote(separator.join(cells))
    return f"There are {headings} headings, but {len(cells):,} cells in {start}. {advice}"
