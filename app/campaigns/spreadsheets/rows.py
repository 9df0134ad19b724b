"""A file's rows, and the faults found in them. Rows count from 1 at the top of the sheet."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from app.campaigns.models import LIST_FIELDS
from app.core.errors import InvalidError
from app.core.text import quote
from clearslot.wire.problems import Fault

RawRow: TypeAlias = tuple[int, list[str]]  # a row's number, and its cells from left to right

HEAD_ROWS = 30  # the headings are among these
MAX_COLUMNS = 200

_MAX_FAULTS = 1000


class TypedNumber(str):
    """A workbook's number as text. Its point is a decimal point, whatever the file's language."""


class SheetRow(NamedTuple):
    """A row's cells by column. A column that is missing leaves its field as it is."""

    number: int
    cells: dict[str, str]
    origins: Mapping[str, int] = {}  # the rows of the cells that were taken from another row

    def number_of(self, column: str) -> int:
        """The number of the row in the file that a column's cell came from."""
        return self.origins.get(column, self.number)


class Sheet(NamedTuple):
    """A file's rows as text, split into those of ads and those of campaigns."""

    separator: str  # empty for a workbook
    headings: dict[str, str]  # by column, as the file spells them
    ad_rows: list[SheetRow]
    campaign_rows: list[SheetRow]  # those about a campaign alone
    warnings: list[str]


class SheetError(InvalidError):
    """A file's faults. It lists more than other errors do, so that all can be fixed at once."""

    def __init__(self, detail: str, faults: Sequence[Fault] = ()) -> None:
        super().__init__(detail)
        self.faults = list(faults)


class SheetFaults:
    """Collects the faults of a file by row."""

    def __init__(self, renamed: Mapping[str, str], constant: Collection[str]) -> None:
        """`renamed` has the headings that options gave to columns. `constant` ones have none."""
        self._renamed, self._constant = renamed, constant
        self._rows: dict[tuple[str, str], int] = {}  # by each fault's pointer and detail

    def add(self, row: int, pointer: str, detail: str) -> None:
        """Record a fault. `pointer` starts with the column, or is empty for the whole row."""
        column, _, inner = pointer[1:].partition("/")
        if column in self._constant:
            row, pointer, place = 0, "/set", f"The `set` option for {column}"
        else:
            name = quote(self._renamed[column]) if column in self._renamed else column
            pointer = f"/rows/{row}{pointer}"
            place = f"Row {row}, column {name}" if column else f"Row {row}"
        if inner:
            place += f", item {int(inner) + 1}" if column in LIST_FIELDS else f", at /{inner}"
        self._rows[pointer, f"{place}: {detail}"] = row
        if len(self._rows) == _MAX_FAULTS:
            self.raise_if_any()

    def raise_if_any(self) -> None:
        if not (count := len(self._rows)):
            return
        faults = [Fault(*found) for found in sorted(self._rows, key=self._rows.__getitem__)]
        many = f"{count:,} faults" if count > 1 else "a fault"
        stopped = ", where checking stopped" if count == _MAX_FAULTS else ""
        summary = f"Nothing was imported. The file has {many}{stopped}."
        raise SheetError(f"{summary} {faults[0].detail}", faults)
