"""Input as people send it: what is mended, what is refused, and in which words."""

import json
import socket

import pytest

from tests.support.auctions import auction, cpc, cpm, example, sales, unique


def quoted(value):
    if isinstance(value, dict):
        return {key: quoted(item) for key, item in value.items()}
    return [quoted(item) for item in value] if isinstance(value, list) else str(value)


def with_nulls(request):
    optional = dict.fromkeys(("value", "utility", "slot_utilities", "max_price", "ctr", "ad"))
    return (
        {"seed": None, "labels": None, "currency": None}
        | request
        | {
            "slots": [{"position_factor": None} | slot for slot in request["slots"]],
            "bids": [optional | bid for bid in request["bids"]],
        }
    )


FORMS = {
    "byte-order mark": lambda r: json.dumps(r).encode("utf-8-sig"),
    "PowerShell": lambda r: json.dumps(r, indent=2).replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 unmarked": lambda r: json.dumps(r).encode("utf-16-be"),
    "upper case": lambda r: json.dumps(r | {"currency": "usd"}).replace("cpc", "CPC").encode(),
    "quoted numbers": lambda r: json.dumps(quoted(r)).encode(),
    "nulls": lambda r: json.dumps(with_nulls(r)).encode(),
    "spaced colons": lambda r: json.dumps(r, separators=(" , ", " : ")).encode(),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("headers", [{}, {"Content-Type": "application/x-www-form-urlencoded"}])
def test_a_careless_form_is_the_same_request(api, form, headers):
    request = example(id=unique())
    response = api.post("/v1/auctions", content=FORMS[form](request), headers=headers)
    assert sales(response.json()) == [("acme", 1120000), ("bolt", 1066667)]
    retry = api.post("/v1/auctions", json=request)
    assert (retry.status_code, retry.content) == (200, response.content)
    assert api.get(f"/v1/auctions/{request['id']}/replay").json()["verdict"] == "confirmed"


def test_an_integer_name_is_its_digits(api):
    answer = api.clear({"slots": [{"id": 7}], "bids": [cpm(12345678901234567890123, 1)]})
    assert (answer["slots"][0]["id"], sales(answer)) == ("7", [("12345678901234567890123", 0)])


def curve(points, **more):
    return auction({"advertiser": "a", "pricing": "cpm", "utility": points, **more})


REFUSED = [
    (auction(cpc("a", 1, [0.1, 5]), floors=(0, 0)), "/bids/0/ctr/1", "5% is 0.05"),
    (auction(cpc("a", 1, "5%")), "/bids/0/ctr", "0.05 for 5%"),
    (auction(cpc("a", 1, 1e-13)), "/bids/0/ctr", "at least 1e-12"),
    (auction(cpc("a", 1, believed_ctr=[1e-13])), "/bids/0/believed_ctr/0", "at least 1e-12"),
    (auction(cpc("a", 1, None)), "/bids/0/ctr", "needs ctr"),
    (auction(cpc("a", 1, [0.1, 0.1])), "/bids/0/ctr", "number of slots is 1"),
    (auction(cpc("a", 1, believed_ctr=[])), "/bids/0/believed_ctr", "length is 0"),
    (auction(cpm("a", [1, 2])), "/bids/0/value", "one item for each slot"),
    (auction(cpm("a", None, slot_utilities=[])), "/bids/0/slot_utilities", "length is 0"),
    (auction(cpm("a", 1, max_prise=1)), "/bids/0/max_prise", 'Did you mean "max_price"'),
    (auction(cpm("a", 1, maxPrice=None)), "/bids/0/maxPrice", 'Did you mean "max_price"'),
    (auction(cpm("a", float("nan"))), "/bids/0/value", "finite"),
    (auction(cpm("a", 1, max_price=float("inf"))), "/bids/0/max_price", "finite"),
    (auction(cpm("a", "NaN")), "/bids/0/value", "Expected a number"),
    (auction(cpm("a", "1,50")), "/bids/0/value", "decimal point"),
    (auction(cpm("a", True)), "/bids/0/value", "but got true"),
    (auction(cpm("a", -1)), "/bids/0/value", "cannot be negative"),
    (auction(cpm("a", 1e9 + 1)), "/bids/0/value", "at most 1,000,000,000"),
    (auction(cpm("a", 10**400)), "/bids/0/value", "at most"),
    (auction(cpm("a", None)), "/bids/0", "exactly one of"),
    (auction(cpm("a", 1, utility=[[0, 1], [1, 0]])), "/bids/0", "exactly one of"),
    (auction(cpm(7, 1), cpm("7", 2)), "/bids/1/advertiser", "repeated from /bids/0"),
    (auction(cpm("a\n", 1)), "/bids/0/advertiser", "control character"),
    (auction(cpm("", 1)), "/bids/0/advertiser", "empty"),
    (auction(cpm("a" * 201, 1)), "/bids/0/advertiser", "limit is 200"),
    (auction(cpm("\ud800", 1)), "/bids/0/advertiser", "surrogate"),
    (auction(cpm("a", 1, ad="x" * 2001)), "/bids/0/ad", "limit is 2,000"),
    (auction(cpm("a", 1, pricing="cpa")), "/bids/0/pricing", '"cpc" or "cpm"'),
    (auction({"advertiser": "a", "value": 1}), "/bids/0/pricing", "required"),
    (curve([[0, 1]]), "/bids/0/utility", "at least two"),
    (curve([[0, 1], [1, 1], [2, 0]]), "/bids/0/utility", "must fall"),
    (curve([[0, 1], [0, 0]]), "/bids/0/utility", "Two points"),
    (curve([[0, 2], [1, 1]], max_price=1.5), "/bids/0/utility", "still above zero"),
    (curve([[-1, 2], [1, 0]]), "/bids/0/utility/0/0", "negative"),
    (curve([[0, 2, 3], [1, 0]]), "/bids/0/utility/0", "pair"),
    (curve([[n, 64 - n] for n in range(65)]), "/bids/0/utility", "limit is 64"),
    (auction(floors=(-1,)), "/slots/0/floor_cpm", "negative"),
    (auction(floors=[0] * 101), "/slots", "limit is 100"),
    (auction(*(cpm(n, 1) for n in range(10_001))), "/bids", "limit is 10,000"),
    (auction(floors=()), "/slots", "at least one"),
    ({"slots": [{"id": "a"}, {"id": "a"}]}, "/slots/1/id", "repeated"),
    ({"slots": [{"id": "a", "position_factor": 2}]}, "/slots/0/position_factor", "at most 1"),
    (auction(id="-a"), "/id", "starts with"),
    (auction(id="a\n"), "/id", "letters, digits"),
    (auction(currency="dollars"), "/currency", "ISO 4217"),
    (auction(seed=2**53), "/seed", "at most"),
    (auction(seed=1.5), "/seed", "whole number"),
    (auction(labels={str(n): "" for n in range(33)}), "/labels", "limit is 32"),
    (auction(labels={"a/b": []}), "/labels/a~1b", "Expected text"),
    ([], "", "Expected an object"),
]


@pytest.mark.parametrize(
    ("body", "pointer", "words"), REFUSED, ids=[f"{p} {w}" for _, p, w in REFUSED]
)
def test_a_bad_field_is_pointed_at_and_nothing_is_stored(api, body, pointer, words):
    stored = api.sql("SELECT count(*) FROM auctions")
    response = api.post("/v1/auctions", content=json.dumps(body))
    assert response.status_code == 422
    assert response.headers["content-type"] == "application/problem+json"
    (error,) = response.json()["errors"]
    assert error["pointer"] == pointer
    assert words in error["detail"]
    assert api.sql("SELECT count(*) FROM auctions") == stored


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (b"", "empty"),
        (b'{"slots": [}', "line 1, column 12"),
        (b'{"slots": [{"id": "caf\xe9"}]}', "Save it as UTF-8"),
        (b"[" * 100_000, "nested too deeply"),
        (b'{"slots": [{"id": 1}], "seed": ' + b"9" * 5000 + b"}", "too long a number"),
        (b'{"slots": [{"id": 1, "floor_cpm": 5, "floor_cpm": 1}]}', '"floor_cpm" twice'),
        (b'{"slots": [{"id": 1, "floor_cpm": 5, "floor_cpm": null}]}', '"floor_cpm" twice'),
    ],
    ids=range(7),
)
def test_bad_json_is_a_400(api, body, words):
    response = api.post("/v1/auctions", content=body)
    assert response.status_code == 400
    assert words in response.json()["detail"]


def test_several_faults_are_reported_together_up_to_a_limit(api):
    body = auction(*(cpc(n, 1, 5) for n in range(500)))
    errors = api.post("/v1/auctions", json=body).json()["errors"]
    assert [error["pointer"] for error in errors] == [f"/bids/{n}/ctr" for n in range(20)]


def test_too_many_cells_are_refused(api):
    points = [[n, 63 - n] for n in range(64)]
    body = auction(*(cpm(n, None, utility=points) for n in range(800)), floors=[0] * 100)
    assert "5,120,000. The limit is 5,000,000" in api.post("/v1/auctions", json=body).text


@pytest.mark.parametrize(
    "start",
    [
        b"Content-Length: 999999999\r\n\r\n",
        b"Transfer-Encoding: chunked\r\n\r\n2000000\r\n" + b" " * (2**24 + 1),
    ],
    ids=["declared", "chunked"],
)
def test_a_large_body_is_refused_before_it_ends(api, start):
    with socket.create_connection(("127.0.0.1", api.port), timeout=20) as line:
        line.sendall(b"POST /v1/auctions HTTP/1.1\r\nHost: localhost\r\n" + start)
        assert line.recv(100).startswith(b"HTTP/1.1 413")
