"""Turns words and ids into tokens: integers that compiled code can compare.

A token is a hash, so it means nothing to another process and is never stored. A word's token is
that of its stem. In a script without spaces, each character is a token, and all but the first of
a word have the bit `JOINED`, which lets a keyword's word be found inside a longer run.

Accents are removed before a word is stemmed, so that a word typed without them always matches.
But Snowball knows some endings only by their accents. `_BASE_ENDINGS` has the commonest of those.
Others stay on their word, as in the Turkish "gözlükler".
"""

import struct
import threading
from collections.abc import Callable
from typing import Literal

import Stemmer

from app.campaigns.keywords import is_unspaced, words_of

JOINED = 1
TOKEN_BYTES = 8

_MOST_CACHED, _LONGEST_CACHED = 200_000, 24
# Endings that have lost their accents, each with the ending of the word's base form.
_BASE_ENDINGS = {
    "french": {"ee": "e", "ees": "e", "iere": "ier", "ieres": "ier"},
    "portuguese": {"coes": "cao", "aveis": "avel"},
}
_pack = struct.Struct("q").pack


def hash_id(kind: Literal["product", "category", "placement"], name: str | int) -> bytes:
    """The packed token of an id. Its kind is hashed too, so that no product matches a category."""
    return _pack(hash((kind, str(name))) & ~JOINED)


class _TokenCache(dict[str, bytes]):
    """Caches the tokens of short texts, since a worker reads millions of words as it starts."""

    def __init__(self, tokenize: Callable[[str], bytes]) -> None:
        self._tokenize = tokenize

    def __missing__(self, text: str) -> bytes:
        if len(self) >= _MOST_CACHED:
            self.clear()
        tokens = self._tokenize(text)
        if len(text) <= _LONGEST_CACHED:
            self[text] = tokens
        return tokens


class Tokenizer:
    """Tokenizes text in one of Snowball's languages, or with no stemming for "none".

    Keywords and queries both pass through `_stem`, so two words match if it gives them one stem.
    That is where synonyms would go.
    """

    def __init__(self, language: str) -> None:
        self._stemmer = None if language == "none" else Stemmer.Stemmer(language, maxCacheSize=0)
        self._base_endings = _BASE_ENDINGS.get(language, {})
        self._stemming = threading.Lock()  # a stemmer is not safe on two threads
        self._cached_tokens = _TokenCache(self._tokenize).__getitem__

    def tokens(self, text: str) -> bytes:
        """The tokens of a query, or of a keyword without its marks, packed as 64-bit integers."""
        return b"".join(map(self._cached_tokens, text.split()))

    def _tokenize(self, text: str) -> bytes:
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
        for ending, base in self._base_endings.items():
            if word.endswith(ending):
                word = word.removesuffix(ending) + base
        with self._stemming:
            return str(self._stemmer.stemWord(word)) or word
