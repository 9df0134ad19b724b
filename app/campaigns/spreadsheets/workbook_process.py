"""The program that reads a workbook with calamine, in limited memory, for `workbooks.py`.

It takes a `SheetRequest` on standard input and answers on standard output, both in MessagePack. It
imports nothing else of Clearslot, so that it starts quickly.
"""

import io
import json
import re
import struct
import sys
from collections.abc import Iterator
from contextlib import suppress
from datetime import date
from typing import Any
from xml.etree.ElementTree import iterparse
from zipfile import BadZipFile, ZipFile

import msgspec
from python_calamine import (
    CalamineError,
    CalamineSheet,
    CalamineWorkbook,
    PasswordError,
    SheetTypeEnum,
    SheetVisibleEnum,
)

ZIP, XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # the first bytes of each kind

_BASE_MEMORY = 2**28
_MEMORY_PER_BYTE = 16  # of the limit on a file

# calamine reads a formula's error, or one that was never calculated, as an empty cell, which would
# clear a budget. These edits to the XML of .xlsx and .ods turn such cells into text.
_ERRORS_AS_TEXT = [
    (re.compile(rb""" t=["']e["'](?=[^<>]*>)"""), b' t="str"'),
    (
        re.compile(rb'<c (r="\w+")(?: s="\d+"| t="n")*><f\b[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>'),
        rb'<c \1 t="str"><v>#UNCALCULATED!</v></c>',
    ),
    (re.compile(rb' office:string-value="" calcext:value-type="error"'), b""),
]
# In .xls, the BOOLERR and FORMULA records that hold an error. Each starts with its row and column.
_XLS_ERROR = re.compile(
    rb"\x05\x02\x08\x00(.{4})...\x01|\x06\x00..(.{4})..\x02\x00.\x00\x00\x00\xff\xff", re.DOTALL
)
_ODS_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"  # an XML namespace

_Cell = tuple[int, int]  # a row and a column, from 0


class SheetRequest(msgspec.Struct):
    data: bytes
    sheet: str | None
    max_bytes: int
    max_columns: int


class SheetValues(msgspec.Struct, tag=True):
    """The program's answer if it could read the sheet."""

    rows: list[tuple[int, list[str | float]]]  # those that are not empty, with their numbers


class Refusal(msgspec.Struct, tag=True):
    """The program's answer if it could not, with the sentence for the user."""

    detail: str
    pointer: str | None = None  # None if the file could not be opened


def read_values(request: SheetRequest) -> SheetValues | Refusal:
    """Read the cells of the sheet that is asked for, or else of the only one with any."""
    try:
        data = _with_errors_as_text(request.data) if request.data.startswith(ZIP) else request.data
        with CalamineWorkbook.from_filelike(io.BytesIO(data)) as workbook:
            sheet = _choose_sheet(workbook, request.sheet)
    except PasswordError:
        return Refusal("The workbook has a password. Save a copy without one.")
    except (CalamineError, BadZipFile):
        return Refusal(
            "This is not a whole .xlsx, .xls or .ods workbook, or it has cells far from the table. "
            "Delete those and save it again, or save it as CSV. Unpack a zip archive first."
        )
    return sheet if isinstance(sheet, Refusal) else _values_of(sheet, request)


def _with_errors_as_text(data: bytes) -> bytes:
    """Repack a workbook. No part gets more bytes than it declares, and those have been checked."""
    repacked = io.BytesIO()
    with ZipFile(io.BytesIO(data)) as source, ZipFile(repacked, "w") as target:
        for part in source.infolist():
            if part.filename.endswith("workbook.bin"):  # .xlsb, whose errors would go unseen
                raise BadZipFile
            with source.open(part) as stream:
                content = stream.read(part.file_size)
            if "worksheets/" in part.filename or part.filename == "content.xml":
                for pattern, replacement in _ERRORS_AS_TEXT:
                    content = pattern.sub(replacement, content)
            target.writestr(part.filename, content)
    return repacked.getvalue()


def _choose_sheet(workbook: CalamineWorkbook, wanted: str | None) -> CalamineSheet | Refusal:
    sheets = [sheet for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if wanted:
        for sheet in sheets:
            if sheet.name.strip().casefold() == wanted.strip().casefold():
                return workbook.get_sheet_by_name(sheet.name)
        names, cause = [sheet.name for sheet in sheets], "No sheet has this name"
    else:
        visible = (sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible)
        filled = [sheet for sheet in map(workbook.get_sheet_by_name, visible) if sheet.end]
        if len(filled) < 2:
            return filled[0] if filled else Refusal("The workbook is empty.")
        names, cause = [sheet.name for sheet in filled], "The workbook has several sheets"
    listed = ", ".join(json.dumps(name[:60], ensure_ascii=False) for name in names[:30])
    return Refusal(f"{cause}. Set the `sheet` option to one of {listed}.", "/sheet")


def _values_of(sheet: CalamineSheet, request: SheetRequest) -> SheetValues | Refusal:
    if sheet.end and sheet.end[1] >= request.max_columns:
        return Refusal(f"The sheet has over {request.max_columns} columns, which is the limit.", "")
    grid: list[list[Any]] = sheet.to_python(skip_empty_area=False)
    merged = sheet.merged_cell_ranges  # None for .ods, whose merged cells calamine does not read
    for (top, left), (bottom, _) in _ods_merges(request.data, sheet) if merged is None else merged:
        for row in grid[top + 1 : bottom + 1]:  # a merged cell holds for each row that it spans
            row[left : left + 1] = grid[top][left : left + 1]
    for top, left in _xls_errors(request.data):
        with suppress(IndexError):
            grid[top][left] = "#ERROR!" if grid[top][left] == "" else grid[top][left]
    filled = [(number, row) for number, row in enumerate(grid, 1) if row.count("") < len(row)]
    if sum(len(cell) for _, row in filled for cell in row if type(cell) is str) > request.max_bytes:
        return Refusal(f"The sheet has over {request.max_bytes:,} characters. Split it.", "")
    return SheetValues([(number, list(map(_plain, row))) for number, row in filled])


def _ods_merges(data: bytes, sheet: CalamineSheet) -> Iterator[tuple[_Cell, _Cell]]:
    """Yield the top and bottom of each cell that spans several rows, on a sheet of an .ods file."""
    with ZipFile(io.BytesIO(data)) as parts:
        content = parts.read("content.xml")
    if b"number-rows-spanned" not in content:
        return
    is_chosen, row = False, 0
    for event, element in iterparse(io.BytesIO(content), ("start", "end")):
        if (event, element.tag) == ("start", f"{_ODS_TABLE}table"):
            is_chosen, row = element.get(f"{_ODS_TABLE}name") == sheet.name, 0
        elif (event, element.tag) == ("end", f"{_ODS_TABLE}table-row"):
            column = 0
            for cell in element if is_chosen else ():
                if (height := int(cell.get(f"{_ODS_TABLE}number-rows-spanned", 1))) > 1:
                    yield (row, column), (row + height - 1, column)
                column += int(cell.get(f"{_ODS_TABLE}number-columns-repeated", 1))
            row += int(element.get(f"{_ODS_TABLE}number-rows-repeated", 1))
            element.clear()


def _xls_errors(data: bytes) -> Iterator[_Cell]:
    """Yield the row and column of each error in an .xls file, whichever sheet it is on."""
    for match in _XLS_ERROR.finditer(data if data.startswith(XLS) else b""):
        yield struct.unpack("<HH", match[1] or match[2])


def _plain(value: object) -> str | float:
    if isinstance(value, str | int | float) and not isinstance(value, bool):
        return value
    return value.isoformat() if isinstance(value, date) else str(value)


def main() -> None:
    request = msgspec.msgpack.decode(sys.stdin.buffer.read(), type=SheetRequest)
    with suppress(ImportError, ValueError):  # not every system has these limits
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        memory = _BASE_MEMORY + _MEMORY_PER_BYTE * request.max_bytes
        resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
    sys.stdout.buffer.write(msgspec.msgpack.encode(read_values(request)))


if __name__ == "__main__":
    main()
