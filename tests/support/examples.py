"""Running the example shop."""

import subprocess
import sys
from contextlib import contextmanager

import httpx

from harness.servers import ROOT, environment, free_port


@contextmanager
def example_shop(service, log):
    """A client of the shop, which is served from another port than the service."""
    port = free_port()
    command = [sys.executable, ROOT / "examples/ad_server.py", "--port", str(port)]
    transport = httpx.HTTPTransport(retries=8)  # while it starts
    with (
        log.open("wb") as errors,
        subprocess.Popen(command, env=environment(url=service.url), stderr=errors) as shop,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", transport=transport, timeout=60) as http,
    ):
        try:
            http.get("/").raise_for_status()
            yield http
        finally:
            shop.terminate()
