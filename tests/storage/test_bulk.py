"""Bulk inserts and selects, checked against SQLAlchemy's own reading of the table."""

import json
from random import Random

import pytest
from sqlalchemy import BigInteger, Boolean, Column, Double, MetaData, Table, Text, select

from app.core.settings import Settings
from app.storage import bulk
from app.storage.database import Database, DatabaseError
from app.storage.tables import Blob

TEXTS = [None, "", "null", "NULL", 'a "b"', "\\", "\\n", "a\nb\t", "{x,y}", " é😀\u2028", "'; --"]
BYTES = [None, b"", b"\x00\xff\n", b"\\x00", bytes(range(256))]
things = Table(
    "things",
    MetaData(),
    Column("number", BigInteger, primary_key=True, autoincrement=False),
    Column("name", Text, primary_key=True),
    Column("note", Text),
    Column("content", Blob.impl),
    Column("share", Double),
    Column("flag", Boolean, nullable=False),
)


@pytest.fixture
def store(database):
    with Database(Settings(database_url=database)) as opened:
        opened.write(things.create)
        yield opened


def made(numbers):
    random = Random(0)
    return [
        (n, f"é{n}", random.choice(TEXTS), random.choice(BYTES), random.random() / 1e9, n % 2 == 0)
        for n in numbers
    ]


def stored(store):
    return sorted(map(tuple, store.read(lambda c: c.execute(select(things)).all())))


def test_any_values_in_groups_of_any_size_are_stored_as_they_are(store):
    rows = made([-(2**63), *range(700), 2**63 - 1])
    groups = [[], rows[:1], rows[1:2], rows[2:11], rows[11:44], rows[44:]]
    counts = store.write(lambda c: [bulk.insert(c, things, group) for group in groups])
    assert (counts, stored(store)) == ([len(group) for group in groups], rows)


def test_taken_keys_are_skipped_and_counted_or_else_fail_the_transaction(store):
    store.write(lambda c: bulk.insert(c, things, made([3, 5])))
    with pytest.raises(DatabaseError):
        store.write(lambda c: bulk.insert(c, things, made(range(9))))
    assert stored(store) == made([3, 5])
    assert store.write(lambda c: bulk.insert_new(c, things, made(range(9)))) == 7
    assert [row[0] for row in stored(store)] == list(range(9))


def test_keys_that_another_transaction_took_are_reported(postgresql):
    with Database(Settings(database_url=postgresql)) as store:
        store.write(things.create)
        store.write(lambda c: bulk.insert(c, things, made([-3, 5])))
        taken = store.write(lambda c: bulk.insert_unless_raced(c, things, made(range(-4, 9))))
        assert (taken, len(stored(store))) == ({(-3, "é-3"), (5, "é5")}, 13)


def test_a_select_finds_the_rows_among_any_texts(store):
    rows, columns = made(range(60)), [things.c.number, things.c.note, things.c.content]
    store.write(lambda c: bulk.insert(c, things, rows))
    for notes in ([], TEXTS[1:4], TEXTS[4:]):
        among = {things.c.note: notes, things.c.number: range(40)}
        found = json.loads(store.read(lambda c, among=among: bulk.select_json(c, columns, among)))
        assert sorted((n, note, bytes.fromhex(content or "")) for n, note, content in found) == [
            (row[0], row[2], row[3] or b"") for row in rows[:40] if row[2] in notes
        ]
