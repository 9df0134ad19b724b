"""The service keeps to its OpenAPI document under generated requests."""

import subprocess
import sys
from pathlib import Path

from app.access.roles import Role
from tests.support.auctions import example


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
            *(
                "--header",
                f"Authorization: Bearer {own_server.new_key(*Role)}",
            ),
        ],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stdout
    assert own_server.metric("auctions_total") > 5
