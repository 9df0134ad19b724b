"""Load from wrk, at a server that the benchmark itself started on loopback."""

import shutil
import subprocess
from collections.abc import Sequence
from typing import NamedTuple

from harness.servers import Server

_SCRIPT = """
local requests, turn = {}, 0
function init(arguments)
  for body in io.lines(arguments[1]) do
    requests[#requests + 1] = wrk.format("POST", nil, nil, body)
  end
end
function request()
  turn = turn % #requests + 1
  return requests[turn]
end
function done(summary, latency)
  local e = summary.errors
  print(summary.requests / summary.duration * 1e6, latency:percentile(50) / 1e3,
        latency:percentile(99) / 1e3, e.connect + e.read + e.write + e.status + e.timeout)
end
"""


class Load(NamedTuple):
    per_second: float
    median_ms: float
    p99_ms: float


def load(
    server: Server,
    bodies: Sequence[bytes],
    connections: int,
    seconds: int,
    path: str = "/v1/auctions",
) -> Load:
    """Fails if any request did, since a refusal is quicker than an answer."""
    if not shutil.which("wrk"):
        raise SystemExit("This benchmark needs wrk. Install it with your system's package manager.")
    script, lines = server.log_file.with_suffix(".lua"), server.log_file.with_suffix(".jsonl")
    script.write_text(_SCRIPT)
    lines.write_bytes(b"\n".join(bodies))
    headers = ["-H", "Content-Type: application/json"]
    if key := server.http.headers.get("Authorization"):
        headers += ["-H", f"Authorization: {key}"]
    options = ["-t1", f"-c{connections}", f"-d{seconds}s", "--timeout", "10s", "-s", str(script)]
    command = ["wrk", *options, *headers, server.url + path, "--", str(lines)]
    output = subprocess.check_output(command, text=True, timeout=seconds + 30)
    *figures, failures = map(float, output.splitlines()[-1].split())
    if failures:
        raise SystemExit(f"{failures:.0f} requests failed:\n{output}")
    return Load(*figures)
