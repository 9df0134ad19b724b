"""Turns words and ids into tokens: integers that compiled code can compare.

A token is a hash, so it means nothing to another process and is never stored. A word's token is
that of its stem. In a script without spaces, each character is a token, and all but the first of
a word have the bit `JOINED`, which lets a keyword's word be found inside a longer run.
"""

import struct
import threading
from collections.abc import Callable
from typing import Literal

import Stemmer

from app.campaigns.keywords import is_unspaced, words_of

JOINED = 1
TOKEN_BYTES = 8

_REMEMBERED, _LONGEST_REMEMBERED = 200_000, 24
_pack = struct.Struct("q").pack


def hash_id(kind: Literal["product", "category", "placement"], name: str | int) -> bytes:
    return _pack(hash((kind, str(name))) & ~JOINED)


class _Memo(dict[str, bytes]):
    """Remembers the tokens of short texts. A worker reads millions of words as it starts."""

    def __init__(self, read: Callable[[str], bytes]) -> None:
        self._read = read

    def __missing__(self, text: str) -> bytes:
        if len(self) >= _REMEMBERED:
            self.clear()
        tokens = self._read(text)
        if len(text) <= _LONGEST_REMEMBERED:
            self[text] = tokens
        return tokens


class Tokenizer:
    """Reads text in one of Snowball's languages, or with no stemming for "none"."""

    def __init__(self, language: str) -> None:
        self._stemmer = None if language == "none" else Stemmer.Stemmer(language, 0)
        self._stemming = threading.Lock()  # a stemmer is not safe on two threads
        self._of_part = _Memo(self._read).__getitem__

    def tokens(self, text: str) -> bytes:
        """The tokens of a query, or of a keyword without its marks, packed as 64-bit integers."""
        return b"".join(map(self._of_part, text.split()))

    def _read(self, text: str) -> bytes:
        tokens = []
        for word in words_of(text):
            if is_unspaced(word):
                tokens += [hash(word[0]) & ~JOINED, *(hash(letter) | JOINED for letter in word[1:])]
            else:
                tokens.append(hash(self._stem(word)) & ~JOINED)
        return b"".join(map(_pack, tokens))

    def _stem(self, word: str) -> str:
        if self._stemmer is None:
            return word
        with self._stemming:
            return str(self._stemmer.stemWord(word)) or word
