"""Reads keywords and shoppers' queries into words, in the same way.

Case, width and the accents of Latin letters do not count. Punctuation separates words, but an
apostrophe is dropped. In a script that is written without spaces, a whole run of letters is a word.

A keyword's marks (a minus, quotes or brackets) count only around or before the whole of it, and
curly quotes do as well as straight ones.
"""

import re
import unicodedata
from enum import IntEnum
from typing import NamedTuple

MOST_WORDS = 10
LONGEST_KEYWORD = 200  # characters


class MatchType(IntEnum):
    """How a keyword's words must stand in a query."""

    BROAD = 0  # red boots: all of them, in any order
    PHRASE = 1  # "red boots": side by side, in this order
    EXACT = 2  # [red boots]: in this order, and no others


class Keyword(NamedTuple):
    """A keyword with its marks taken off."""

    text: str
    match_type: MatchType = MatchType.BROAD
    is_negative: bool = False


# Word processors and East Asian keyboards have their own forms of each mark.
_MINUS = "-\u2010\u2011\u2013\u2212\uff0d"
_QUOTES = '"\u201c\u201d\u201e\u00ab\u00bb\uff02'
_OPENING, _CLOSING = "[\uff3b", "]\uff3d"
MARKS = frozenset(_MINUS + _QUOTES + _OPENING)

# These go before NFKC, which would turn a lone accent into a space and ™ into letters.
_BEFORE_NFKC = str.maketrans("\u2122\u2120", "  ", "'`\u00b4\u02bc\u2018\u2019\uff07")
_PLAIN_LETTERS = {"æ": "ae", "œ": "oe", "\u0131": "i", "\u200b": " "}
_LATIN_WITH_STROKE = re.compile("LATIN SMALL LETTER ([A-Z]) WITH .*")
_LATIN_ACCENTS = re.compile("(?<=[a-z])[\u0300-\u036f]+")
# Thai and Lao, Myanmar, Khmer, kana, and Chinese characters.
_UNSPACED = (
    "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3005-\u3007\u3040-\u30ff\u31f0-\u31ff"
    "\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003ffff"
)
_WORDS = re.compile(rf"(?=\w)(?:[{_UNSPACED}]+|[^ {_UNSPACED}]+)")
is_unspaced = re.compile(f"[{_UNSPACED}]").match


def parse_keyword(keyword: str) -> Keyword:
    """Reads a keyword's marks: the minus of a negative, and quotes or brackets around it."""
    text = keyword.strip()
    if is_negative := bool(text) and text[0] in _MINUS:
        text = text[1:].lstrip()
    if len(text) > 1 and text[0] in _QUOTES and text[-1] in _QUOTES:
        return Keyword(text[1:-1], MatchType.PHRASE, is_negative)
    if len(text) > 1 and text[0] in _OPENING and text[-1] in _CLOSING:
        return Keyword(text[1:-1], MatchType.EXACT, is_negative)
    return Keyword(text, MatchType.BROAD, is_negative)


def words_of(text: str) -> list[str]:
    """The words of a query, or of a keyword without its marks. They are not yet stemmed."""
    if text.isascii():
        return text.translate(_ASCII).split()
    folded = unicodedata.normalize("NFKC", text.translate(_BEFORE_NFKC)).casefold()
    letters = unicodedata.normalize("NFD", folded).translate(_LETTERS)
    return _WORDS.findall(unicodedata.normalize("NFC", _LATIN_ACCENTS.sub("", letters)))


def keyword_fault(keyword: str) -> str | None:
    """Says what is wrong with a keyword, as the end of a sentence, or returns None."""
    if len(keyword) > LONGEST_KEYWORD:
        return f"has {len(keyword):,} characters. The limit is {LONGEST_KEYWORD}"
    if not (count := len(words_of(keyword))):
        return "has no word in it"
    return f"has {count} words. The limit is {MOST_WORDS}" if count > MOST_WORDS else None


class _Letters(dict[int, str]):
    """A table for `str.translate` that keeps letters, digits and their marks."""

    def __missing__(self, code: int) -> str:
        character = chr(code)
        category, name = unicodedata.category(character), unicodedata.name(character, "")
        if character in _PLAIN_LETTERS:
            plain = _PLAIN_LETTERS[character]
        elif category == "Cf" or name.startswith("VARIATION SELECTOR"):  # these are invisible
            plain = ""
        elif latin := _LATIN_WITH_STROKE.fullmatch(name):  # ø and ł, which NFD leaves whole
            plain = latin[1].lower()
        else:
            plain = character if category[0] in "LMN" else " "
        if name:  # so that shoppers cannot fill the table with a million unassigned codes
            self[code] = plain
        return plain


_LETTERS = _Letters()
_ASCII = {code: _LETTERS[code].lower() for code in range(128)} | _BEFORE_NFKC
