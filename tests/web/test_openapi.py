"""The OpenAPI document is complete, its examples run, and the service keeps to it."""

import json
import re

from tests.support.catalog import faults_of


def named_in(part):
    return set(re.findall(r'"#/components/schemas/(.*?)"', json.dumps(part)))


def reached_from(document, side):
    """The schemas of all requests or of all answers. An auction as it was sent ends the search."""
    schemas = document["components"]["schemas"]
    routes = [route for path in document["paths"].values() for route in path.values()]
    names = named_in([route.get(side) for route in routes])
    ends = {"Auction"} if side == "responses" else set()
    while more := named_in([schemas[name] for name in names - ends]) - names:
        names |= more
    return {name: schemas[name] for name in names - ends}


def test_every_answer_may_gain_fields(api):
    """A struct that forbids unknown fields would break today's client on tomorrow's service."""
    answers = reached_from(api.get("/openapi.json").json(), "responses")
    assert {"Answer", "Winner", "Problem"} <= answers.keys()
    assert [name for name in answers if answers[name].get("additionalProperties") is False] == []


def test_every_field_of_a_request_is_described(api):
    schemas = reached_from(api.get("/openapi.json").json(), "requestBody")
    assert {"Auction", "Slot", "Bid", "Event"} <= schemas.keys()
    for name in schemas:
        for field, schema in schemas[name]["properties"].items():
            assert schema.get("description"), (name, field)


def test_an_event_needs_its_type_in_the_document_as_at_the_route(api):
    event = api.get("/openapi.json").json()["components"]["schemas"]["Event"]
    assert event["required"] == ["type"]
    assert event["properties"]["type"]["enum"] == ["click", "impression", "void"]
    for win in ({"token": "t"}, {"auction": "a", "slot": "s"}):
        assert api.post("/v1/events", json={"events": [win | {"type": "click"}]}).is_success
        for sent in (win, win | {"type": None}):
            refused = api.post("/v1/events", json={"events": [sent]})
            assert faults_of(refused).keys() == {"/events/0/type"}


def test_every_example_runs_again_and_again(api):
    ran = 0
    for path, operations in api.get("/openapi.json").json()["paths"].items():
        if body := operations.get("post", {}).get("requestBody"):
            for named in body["content"].get("application/json", {}).get("examples", {}).values():
                assert all(api.post(path, json=named["value"]).is_success for _ in range(2))
                ran += 1
    assert ran > 10
