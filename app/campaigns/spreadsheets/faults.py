"""What is wrong with a spreadsheet, by row and column."""

from collections.abc import Sequence

from app.core.errors import InvalidError
from clearslot.wire.problems import Fault

MOST_BAD_CELLS = 1000


class SheetError(InvalidError):
    """It keeps more faults than other errors do, so that a file can be mended in one go."""

    def __init__(self, detail: str, faults: Sequence[Fault] = ()) -> None:
        super().__init__(detail)
        self.faults = list(faults)


class Faults:
    """Rows are numbered as in a spreadsheet, from 1 at the top of the file."""

    def __init__(self) -> None:
        self._found: list[tuple[int, Fault]] = []

    def add(self, row: int, pointer: str, detail: str) -> None:
        """`pointer` starts with the column, or is empty for the whole row."""
        column, _, inner = pointer[1:].partition("/")
        place = f"Row {row}" + (f", column {column}" if column else "")
        place += f", at /{inner}" if inner else ""
        self._found.append((row, Fault(f"/rows/{row}{pointer}", f"{place}: {detail}")))
        if len(self._found) == MOST_BAD_CELLS:
            self.finish()

    def finish(self) -> None:
        if not (count := len(self._found)):
            return
        faults = [fault for _, fault in sorted(self._found, key=lambda found: found[0])]
        many = f"{count:,} faults" if count > 1 else "a fault"
        stopped = ", where checking stopped" if count == MOST_BAD_CELLS else ""
        summary = f"Nothing was imported. The file has {many}{stopped}."
        raise SheetError(f"{summary} {faults[0].detail}", faults)
