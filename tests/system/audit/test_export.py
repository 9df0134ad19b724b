"""What an export lets anyone check."""

import hashlib
import json

from tests.support.auctions import example


def test_anyone_can_recompute_the_digest_from_an_export(server):
    answer = server.clear(example(labels={"query": "größe"}))
    lines = server.command("export", "--from", answer["created_at"]).stdout.splitlines()
    (record,) = map(json.loads, lines)
    fields = "format", "engine", "id", "created_at", "currency", "seed", "outcome", "request"
    text = "\n".join(str(record[field]) for field in fields)
    assert hashlib.sha256(text.encode()).hexdigest() == answer["digest"]
