"""From a file's bytes to its lines, in the encodings that spreadsheets save."""

import codecs
import io
import json
import re
from collections.abc import Iterator

from app.core.decoding import quote
from app.core.errors import InvalidError, MalformedError

LONGEST_LINE = 2**20

_is_for_text = re.compile(r"utf-(8|16|32)|ascii|cp\d|iso8859|mac-|koi8|gb|big5|shift_jis|euc").match
_SAVE = 'Save it as "CSV UTF-8"'
_NOT_CSV = (
    (re.compile(rb"PK\x03\x04|\xd0\xcf\x11\xe0"), f"This is a workbook, not CSV. {_SAVE}."),
    (re.compile(rb"\x1f\x8b"), "This file is compressed. Unpack it first."),
    (
        re.compile(rb"--\S+\r\ncontent-disposition:", re.IGNORECASE),
        "This is a form upload. Send the file itself as the body, as curl's --data-binary does.",
    ),
)


def find_encoding(data: bytes, named: str | None) -> str:
    """What the file marks, else what the user named, else UTF-8. A code page is never guessed."""
    for pattern, message in _NOT_CSV:
        if pattern.match(data):
            raise MalformedError(message)
    encoding: str = json.detect_encoding(data)
    if named and (known := _known(named)) and encoding == "utf-8":
        encoding = known
    try:
        data.decode(encoding)
    except UnicodeDecodeError as error:
        *above, line = re.split(
            r"\r\n?|\n", error.object[: error.start].decode(encoding, "replace")
        )
        raise MalformedError(
            f"The file is not {encoding.removesuffix('-sig').upper()} text: "
            f"line {len(above) + 1} has the byte 0x{error.object[error.start]:02X} after "
            f"{quote(line[-20:])}. {_SAVE}, "
            "or name its encoding with the `encoding` option, such as cp1252 or gbk."
        ) from None
    return encoding


def lines_of(data: bytes, encoding: str) -> Iterator[str]:
    stream = io.TextIOWrapper(io.BytesIO(data), encoding, newline="")
    while line := stream.readline(LONGEST_LINE + 1):
        if len(line) > LONGEST_LINE:
            raise MalformedError(
                f"A line has over {LONGEST_LINE:,} characters, which is the limit."
            )
        yield line


def _known(name: str) -> str:
    try:
        if _is_for_text(known := codecs.lookup(name).name):
            return known
    except (LookupError, ValueError):
        pass
    detail = f"Unknown encoding {quote(name)}. Use a name such as cp1252, shift_jis or gbk."
    raise InvalidError.at("/encoding", detail)
