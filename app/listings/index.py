"""The index that finds a search's ads, as rows of the ad table.

It is one array of integers. That starts with hash buckets, each the head of a linked list of
entries, and goes on with a listing for each ad:

    listing:  ROW  LAST_SEARCH  SIZE  ID_SIZE  PLACEMENTS  its id…  its placements…  its entries…
    entry:    NEXT  PREVIOUS  LISTING  KIND  LENGTH  its tokens…

An entry is a keyword, a product or a category. A keyword is filed under its rarest word alone, and
a search checks the keywords under each of its words in full. An edit unlinks one listing and links
another, so nothing is ever rebuilt. Only the event loop may use the index.
"""

import struct
from collections import defaultdict
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from app.campaigns.keywords import MARKS, MatchType, parse_keyword
from app.campaigns.models import AdContent
from app.listings.tokenizer import JOINED, TOKEN_BYTES, Tokenizer, hash_id
from engine.ads import Array, compiled, leaf, step

NO_LISTING = 0

_BUCKETS = 2**20
_ROW, _LAST_SEARCH, _SIZE, _ID_SIZE, _PLACEMENTS, _LISTING_HEAD = range(6)
_NEXT, _PREVIOUS, _LISTING, _KIND, _LENGTH, _ENTRY_HEAD = range(6)
# An entry's kind is a `MatchType`, that plus _NEGATIVE, or one of the two kinds of id.
_BROAD, _EXACT, _NEGATIVE = MatchType.BROAD.value, MatchType.EXACT.value, len(MatchType)
_SEARCHABLE_ID = 2 * _NEGATIVE  # a product or a category by which a search finds the ad
# The product of an ad with keywords. It can rule the ad out, but no search finds the ad by it.
_EXCLUDING_PRODUCT = _SEARCHABLE_ID + 1
_pack_head = struct.Struct("5q").pack


class Search(NamedTuple):
    """What a page asks for, as packed tokens."""

    placement: bytes
    query: bytes
    ids: bytes  # the products and categories whose ads are wanted
    without: bytes  # the products whose ads must not show


def pack_listing(ad: AdContent, tokenizer: Tokenizer) -> bytes:
    """Packs an ad's keywords, product, categories and placements for `SearchIndex.add`."""
    entries: list[bytes] = []
    has_keywords = False
    for text in ad.keywords or ():
        kind = _BROAD
        if text[0] in MARKS:
            text, match_type, is_negative = parse_keyword(text)
            kind = match_type + _NEGATIVE * is_negative
        has_keywords |= kind < _NEGATIVE
        if tokens := tokenizer.tokens(text):
            entries += _entry_head(kind, len(tokens)), tokens
    if ad.product:
        kind = _EXCLUDING_PRODUCT if has_keywords else _SEARCHABLE_ID
        entries += _entry_head(kind, TOKEN_BYTES), hash_id("product", ad.product)
    for category in () if has_keywords else ad.categories or ():
        entries += _entry_head(_SEARCHABLE_ID, TOKEN_BYTES), hash_id("category", category)
    # An id is ASCII. Read as big-endian integers, ids keep their order.
    id_size = -(-len(ad.id) // TOKEN_BYTES)
    name = struct.unpack(f">{id_size}q", ad.id.encode().ljust(id_size * TOKEN_BYTES, b"\0"))
    placements = [hash_id("placement", name) for name in ad.placements or ()]
    body = b"".join([struct.pack(f"{id_size}q", *name), *placements, *entries])
    size = _LISTING_HEAD + len(body) // TOKEN_BYTES
    return _pack_head(0, 0, size, id_size, len(placements)) + body


@cache
def _entry_head(kind: int, size: int) -> bytes:
    return _pack_head(0, 0, 0, kind, size // TOKEN_BYTES)


def keyword_matches(keyword: str, query: str, tokenizer: Tokenizer) -> bool:
    """Whether a keyword matches a query, by the index's own rule. A negative's minus is ignored."""
    text, match_type, _ = parse_keyword(keyword)
    tokens, asked = (_array(tokenizer.tokens(each)).tolist() for each in (text, query))
    return _matches(tokens, 0, len(tokens), match_type, asked)


class SearchIndex:
    """Finds the ads that match a search. A listing's place in its array never changes."""

    def __init__(self) -> None:
        self._index = np.zeros(_BUCKETS, np.int64)
        # By bucket, how many entries have its token. It shows which word of a keyword is rarest.
        self._token_counts = np.zeros(_BUCKETS, np.int32)
        self._end = _BUCKETS
        self._free: dict[int, list[int]] = defaultdict(list)  # the places of old listings, by size
        self._listings = self._searches = 0

    def add(self, listing: bytes, row: int) -> int:
        """Adds the listing of the ad in a row of the ad table, and returns the listing's place."""
        size = len(listing) // TOKEN_BYTES
        if free := self._free.get(size):
            place = free.pop()
        else:
            place, self._end = self._end, self._end + size
            if self._end > len(self._index):  # the system can often do this without a copy
                self._index.resize(self._end + self._end // 16, refcheck=False)
        _link(self._index, self._token_counts, _array(listing), place, row)
        self._listings += 1
        return place

    def remove(self, place: int) -> None:
        _unlink(self._index, self._token_counts, place)
        self._free[self._index.item(place + _SIZE)].append(place)
        self._listings -= 1

    def move(self, places: Array, rows: Array) -> None:
        """Points listings at new rows, after the ad table is compacted."""
        self._index[places + _ROW] = rows

    def find(self, search: Search, named: Array) -> tuple[Array, Array]:
        """Returns the rows of the ads that a search finds, and which named ads it rules out.

        `named` has the named ads' listings, or NO_LISTING. They are not found again.
        """
        self._searches += 1
        words, ids = (len(part) // TOKEN_BYTES for part in (search.query, search.ids))
        tokens = _array(b"".join(search))
        return _find(self._index, tokens, words, ids, named, self._searches, self._listings)

    def repeated_bids(self, places: Array, keys: Array) -> Array:
        """Flags each listing whose bid repeats that of an ad with an earlier id.

        Two bids are the same if their rows of `keys` are.
        """
        return _repeated_bids(self._index, places, keys)


def _array(packed: bytes) -> Array:
    return np.frombuffer(bytearray(packed), np.int64)


@leaf
def _bucket(token: int) -> int:
    return (token >> 1) & (_BUCKETS - 1)


@leaf
def _first_entry(index: Array, listing: int) -> int:
    first: int = listing + _LISTING_HEAD + index[listing + _ID_SIZE] + index[listing + _PLACEMENTS]
    return first


@step
def _link_entries(index: Array, token_counts: Array, new: Array, listing: int, row: int) -> None:
    """Copies a new listing into place, and puts each entry in the bucket of its rarest token."""
    for offset in range(len(new)):
        index[listing + offset] = new[offset]
    index[listing + _ROW], entry = row, _first_entry(index, listing)
    while entry < listing + len(new):
        end, rarest = entry + _ENTRY_HEAD + index[entry + _LENGTH], -1
        for at in range(entry + _ENTRY_HEAD, end):
            bucket = _bucket(index[at])
            token_counts[bucket] += 1
            if rarest < 0 or token_counts[bucket] < token_counts[rarest]:
                rarest = bucket
        # PREVIOUS is the place of the integer that points here: a bucket, or another entry's NEXT.
        following = index[rarest]
        index[entry + _NEXT], index[entry + _PREVIOUS] = following, rarest
        index[entry + _LISTING], index[rarest] = listing, entry
        if following:
            index[following + _PREVIOUS] = entry + _NEXT
        entry = end


@step
def _unlink_entries(index: Array, token_counts: Array, listing: int) -> None:
    entry = _first_entry(index, listing)
    while entry < listing + index[listing + _SIZE]:
        following, previous = index[entry + _NEXT], index[entry + _PREVIOUS]
        index[previous] = following
        if following:
            index[following + _PREVIOUS] = previous
        end = entry + _ENTRY_HEAD + index[entry + _LENGTH]
        for at in range(entry + _ENTRY_HEAD, end):
            token_counts[_bucket(index[at])] -= 1
        entry = end


@step
def _find_rows(
    index: Array, tokens: Array, words: int, ids: int, named: Array, number: int, listings: int
) -> tuple[Array, Array]:
    """Runs `SearchIndex.find`. `tokens` are the fields of a `Search`, end to end.

    A listing's LAST_SEARCH is set to `seen` when it is found or named, and to `ruled_out` by a
    negative or an unwanted product. Both grow with each search, so nothing has to be cleared.
    """
    placement, query = tokens[0], tokens[1 : 1 + words]
    seen, ruled_out = 2 * number, 2 * number + 1
    for listing in named:
        if listing != NO_LISTING:
            index[listing + _LAST_SEARCH] = seen
    found, count = np.empty(listings, np.int64), 0
    for at in range(1, len(tokens)):
        token, is_word, is_unwanted = tokens[at], at <= words, at > words + ids
        entry = 0 if is_word and _bucket_was_searched(query, at - 1) else index[_bucket(token)]
        while entry:
            kind, start, listing = (
                index[entry + _KIND],
                entry + _ENTRY_HEAD,
                index[entry + _LISTING],
            )
            if kind >= _SEARCHABLE_ID:
                rules_out = is_unwanted
                hits = index[start] == token and (rules_out or kind == _SEARCHABLE_ID)
            else:
                rules_out, length = kind >= _NEGATIVE, index[entry + _LENGTH]
                hits = is_word and _matches(index, start, length, kind % _NEGATIVE, query)
            if hits and rules_out:
                index[listing + _LAST_SEARCH] = ruled_out
            elif hits and index[listing + _LAST_SEARCH] < seen:
                index[listing + _LAST_SEARCH], found[count], count = seen, listing, count + 1
            entry = index[entry + _NEXT]

    kept, untargeted = 0, np.zeros(len(named), np.bool_)
    for listing in found[:count]:
        if index[listing + _LAST_SEARCH] == seen and _may_show(index, listing, placement):
            found[kept], kept = index[listing + _ROW], kept + 1
    for place, listing in enumerate(named):
        if listing != NO_LISTING:
            allowed = index[listing + _LAST_SEARCH] == seen and _may_show(index, listing, placement)
            untargeted[place] = not allowed
    return found[:kept], untargeted


@leaf
def _bucket_was_searched(query: Array, place: int) -> bool:
    """Whether an earlier word of the query is in the same bucket as the word at `place`."""
    repeats = 0
    for earlier in range(place):
        repeats += int(_bucket(query[earlier]) == _bucket(query[place]))
    return repeats > 0


@leaf
def _may_show(index: Array, listing: int, placement: int) -> bool:
    """Whether a listing allows a placement. One that names no placements allows them all."""
    end, named = _first_entry(index, listing), 0
    for at in range(end - index[listing + _PLACEMENTS], end):
        named += int(index[at] == placement)
    return named > 0 or not index[listing + _PLACEMENTS]


@leaf
def _matches(index: Any, start: int, length: int, match_type: int, query: Any) -> bool:
    """Whether the keyword with `length` tokens from `start` matches a query's tokens."""
    if match_type != _BROAD:
        fits = match_type != _EXACT or length == len(query)
        return fits and _is_run_in_query(index, start, length, query)
    end = start + length
    while start < end:
        size = 1
        while start + size < end and index[start + size] & JOINED:
            size += 1
        if not _is_run_in_query(index, start, size, query):
            return False
        start += size
    return True


@leaf
def _is_run_in_query(index: Any, start: int, length: int, query: Any) -> bool:
    """Whether some tokens stand side by side in a query.

    The query may have a token JOINED where the keyword does not, but not the other way round.
    """
    for first in range(len(query) - length + 1):
        size = 0
        while size < length and (
            index[start + size] == query[first + size]
            or index[start + size] == query[first + size] & ~JOINED
        ):
            size += 1
        if size == length:
            return True
    return False


@step
def _find_repeated_bids(index: Array, listings: Array, keys: Array) -> Array:
    """Runs `SearchIndex.repeated_bids`, with a hash table of the first listing of each bid."""
    size = 4
    while size < 2 * len(listings):
        size *= 2
    first, is_later = np.full(size, -1), np.zeros(len(listings), np.bool_)
    for new in range(len(listings)):
        mixed = 0
        for key in keys[new]:
            mixed = ((mixed >> 16 ^ key ^ key >> 32) & 0x7FFFFFFF) * 0x9E3779B1  # within 63 bits
        place = (mixed >> 24) & (size - 1)
        while first[place] >= 0 and not _same_keys(keys, first[place], new):
            place = (place + 1) & (size - 1)
        old = first[place]
        if old < 0 or _is_earlier(index, listings[new], listings[old]):
            first[place] = new
        if old >= 0:
            is_later[old + new - first[place]] = True
    return is_later


@leaf
def _same_keys(keys: Array, one: int, other: int) -> bool:
    differences = 0
    for column in range(keys.shape[1]):
        differences += int(keys[one, column] != keys[other, column])
    return not differences


@leaf
def _is_earlier(index: Array, one: int, other: int) -> bool:
    """Whether one listing's id sorts before another's."""
    shorter = min(index[one + _ID_SIZE], index[other + _ID_SIZE])
    for at in range(_LISTING_HEAD, _LISTING_HEAD + shorter):
        if index[one + at] != index[other + at]:
            return bool(index[one + at] < index[other + at])
    return bool(index[one + _ID_SIZE] < index[other + _ID_SIZE])


_link, _unlink = compiled(_link_entries), compiled(_unlink_entries)
_find, _repeated_bids = compiled(_find_rows), compiled(_find_repeated_bids)
