"""The OpenAPI document is complete, its examples run, and the service keeps to it."""

import subprocess
import sys
from pathlib import Path

from tests.support.auctions import example


def test_every_field_of_a_request_is_described(api):
    schemas = api.get("/openapi.json").json()["components"]["schemas"]
    for name in ("Auction", "Slot", "Bid", "Event"):
        for field, schema in schemas[name]["properties"].items():
            assert schema.get("description"), (name, field)


def test_every_example_runs_again_and_again(api):
    ran = 0
    for path, operations in api.get("/openapi.json").json()["paths"].items():
        if body := operations.get("post", {}).get("requestBody"):
            for named in body["content"]["application/json"]["examples"].values():
                assert all(api.post(path, json=named["value"]).is_success for _ in range(2))
                ran += 1
    assert ran > 10


def test_schemathesis_finds_no_500_and_no_departure_from_the_document(own_server, tmp_path):
    own_server.clear(example(id="0"))  # the first id that it tries
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,"
    checks += "response_headers_conformance,response_schema_conformance,ignored_auth"
    done = subprocess.run(
        [
            *(
                Path(sys.executable).with_name("schemathesis"),
                "run",
                f"{own_server.url}/openapi.json",
            ),
            *("--checks", checks, "--seed", "1", "--max-examples", "40", "--no-color"),
            *("--phases", "examples,coverage,fuzzing", "--suppress-health-check", "all"),
            *("--header", f"Authorization: Bearer {own_server.new_key('serve', 'audit')}"),
        ],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stdout
    assert own_server.metric("auctions_total") > 5
