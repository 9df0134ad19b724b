"""The options of an import, as the command, the route and the console pass them."""

from collections.abc import Sequence
from typing import NamedTuple

from clearslot.wire.campaigns import Blanks, DateOrder, DecimalMark


class ImportOptions(NamedTuple):
    """How to read a file. `POST /v1/ads/import` describes each option."""

    dry_run: bool = False
    encoding: str | None = None
    decimal: DecimalMark | None = None
    dates: DateOrder | None = None
    blanks: Blanks = "clear"
    sheet: str | None = None
    column: Sequence[str] = ()  # each as field=heading
    set: Sequence[str] = ()  # each as field=value
    where: Sequence[str] = ()  # each as heading=value or heading!=value
    ignore: Sequence[str] = ()  # headings
    make_ids: bool = False
    key_id: str | None = None

    @property
    def is_third_party(self) -> bool:
        """True if the file was laid out for another program, and so may mix kinds of row."""
        return bool(self.column or self.where)
