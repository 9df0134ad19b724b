"""Turns words and ids into tokens: integers that compiled code can compare.

A token is a hash, so it means nothing to another process and is never stored. A word's token is
that of its stem. In a script without spaces, each character is a token, and all but the first of
a word have the bit `JOINED`, which lets a keyword's word be found inside a longer run.
"""

import struct
import threading
from functools import lru_cache
from typing import Literal

import Stemmer

from app.campaigns.keywords import is_unspaced, words_of

JOINED = 1
TOKEN_BYTES = 8

_REMEMBERED, _LONGEST_REMEMBERED = 200_000, 24
_pack = struct.Struct("q").pack


def id_token(kind: Literal["product", "category", "placement"], name: str | int) -> bytes:
    return _pack(hash((kind, str(name))) & ~JOINED)


class Tokenizer:
    """Reads text in one of Snowball's languages, or with no stemming for "none"."""

    def __init__(self, language: str) -> None:
        self._stemmer = None if language == "none" else Stemmer.Stemmer(language, 0)
        self._stemming = threading.Lock()  # a stemmer is not safe on two threads
        self._remembered = lru_cache(_REMEMBERED)(self._read)

    def tokens(self, text: str) -> bytes:
        """The tokens of a query, or of a keyword without its marks, packed as 64-bit integers."""
        return b"".join(
            [
                self._remembered(part) if len(part) <= _LONGEST_REMEMBERED else self._read(part)
                for part in text.split()
            ]
        )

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
