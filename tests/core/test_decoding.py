"""The reader of every JSON body: repeated keys, and mending for each kind of field."""

import json
from random import Random
from typing import Annotated, Any, Literal

import pytest
from msgspec import UNSET, Meta, Raw, Struct, UnsetType

from app.core import decoding
from app.core.errors import InvalidError, MalformedError
from tests.support.auctions import auction, cpc


class Body(Struct, forbid_unknown_fields=True):
    flag: bool | UnsetType = UNSET
    amount: str | float | int | None = None
    size: int | float | None = None
    rate: Annotated[float, Meta(gt=0, lt=1)] | dict[str, float | None] | None = None
    version: Literal[1, 2] = 1
    code: Annotated[str, Meta(pattern="^[a-z]+$")] = "a"
    few: Annotated[list[int], Meta(min_length=2, max_length=3)] | None = None
    raw: Raw = Raw(b"null")
    free: Any = None


@pytest.mark.parametrize(
    ("sent", "meant"),
    [
        ({}, Body()),
        ({"flag": False}, Body(flag=False)),
        ({"flag": "TRUE", "version": "2"}, Body(flag=True, version=2)),
        ({"amount": "1.50"}, Body(amount="1.50")),
        ({"amount": 1.5, "size": 2.5}, Body(amount=1.5, size=2.5)),
        ({"amount": 2**60 + 1}, Body(amount=2**60 + 1)),
        ({"rate": "0.5"}, Body(rate=0.5)),
        ({"rate": {"top": "0.5", "side": None}}, Body(rate={"top": 0.5, "side": None})),
        ({"raw": [True], "free": {"a": "1"}}, Body(raw=Raw(b"[true]"), free={"a": "1"})),
    ],
)
def test_each_kind_of_field_is_mended(sent, meant):
    body = json.dumps(sent | {"few": ["1", 2]}).encode("utf-16")
    meant.few = [1, 2]
    assert decoding.read(body, Body)[0] == meant


@pytest.mark.parametrize(
    ("sent", "message"),
    [
        ({"flag": 1}, "/flag: Expected true or false, but got 1"),
        ({"flag": "yes"}, "/flag: Expected true or false"),
        ({"flag": None}, "/flag: Expected true or false, but got null"),
        ({"amount": True}, "/amount: Expected .*but got true"),
        ({"rate": 0}, "/rate: This must be above 0"),
        ({"rate": 1}, "/rate: This must be below 1"),
        ({"rate": {"a/b": []}}, "/rate/a~1b: Expected a number or null"),
        ({"rate": {"top": 10**400}}, "/rate: Number out of range"),
        ({"version": 3}, "/version: Expected 1 or 2"),
        ({"code": "A"}, "/code: Expected text that matches"),
        ({"few": [1]}, "/few: This needs at least 2 items"),
        ({"few": [1] * 4}, "/few: This has 4 items. The limit is 3"),
        ({"free": [float("nan")]}, "/free: This holds NaN"),
        ({"free": "\ud800"}, "/free: .*half a character"),
    ],
)
def test_each_kind_of_field_is_refused_in_words(sent, message):
    with pytest.raises(InvalidError, match=f"^{message}"):
        decoding.read(json.dumps(sent).encode(), Body)


def awkward_json(random, found, depth=0):
    """JSON that defeats careless counting. `found` gets each object's keys."""

    def text(words):
        spelt = (
            random.choice([json.dumps(c)[1:-1], f"\\u{ord(c):04x}", f"\\u{ord(c):04X}"])
            for c in words
        )
        return '"' + "".join(spelt) + '"'

    def space():
        return random.choice(["", "", " ", "\r\n\t"])

    words = ["a", "b", ":", '":', "\\", "\\u003a", '":null', "é", ""]
    if depth and random.random() < depth / 3:
        return random.choice(["null", "1", text(random.choice(words))])
    keys = random.choices(words, k=random.randrange(4))
    values = [awkward_json(random, found, depth + 1) for _ in keys]
    if depth and random.random() < 0.3:
        return f"[{','.join(values)}]"
    found.append(keys)
    pairs = (
        f"{text(key)}{space()}:{space()}{value}" for key, value in zip(keys, values, strict=True)
    )
    return "{" + ",".join(pairs) + "}"


@pytest.mark.parametrize("counted", [False, True])
def test_a_body_is_refused_exactly_when_it_repeats_a_key(counted):
    random, refused = Random(0), 0
    for _ in range(3000):
        objects = []
        body = awkward_json(random, objects).encode()
        distinct = sum(len(set(keys)) for keys in objects)
        try:
            if counted:
                decoding.refuse_repeated_keys(body, max(0, distinct - random.randrange(2)))
            else:
                decoding.read(body, dict)
        except MalformedError:
            refused += 1
            assert distinct < sum(map(len, objects)), body
        else:
            assert distinct == sum(map(len, objects)), body
    assert 300 < refused < 2700


@pytest.mark.parametrize(
    "body",
    [
        '{"events": [{WIN, "type": "click"}], "events": []}',
        '{"events": [{WIN, "type": "click"}], "\\u0065vents" : []}',
        '{"events": [{WIN, "type": "click", "type": "void"}]}',
        '{"events": [{WIN, "type": "click", "occurred_at": null, "occurred_at": null}]}',
    ],
    ids=range(4),
)
def test_events_with_a_repeated_key_bill_nothing(api, body):
    sold = api.clear(auction(cpc("a", 1), floors=(1,)))["id"]
    content = body.replace("WIN", f'"auction": "{sold}", "slot": "s1"')
    response = api.post("/v1/events", content=content)
    assert (response.status_code, "twice" in response.text) == (400, True)
    assert api.report(sold, "s1", "click") == ["charged"]


@pytest.mark.parametrize("path", ["/v1/auctions", "/v1/simulations"])
@pytest.mark.parametrize(
    "fields", ['"floor_cpm" :5, "floor_cpm":1', '"floor_cpm":null, "floor_cpm":1']
)
def test_an_auction_with_a_repeated_key_is_refused(api, path, fields):
    response = api.post(path, content='{"slots": [{"id": 1, FIELDS}]}'.replace("FIELDS", fields))
    assert (response.status_code, "twice" in response.text) == (400, True)
