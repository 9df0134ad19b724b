"""Running the example shop."""

import subprocess
import sys
from contextlib import contextmanager

import httpx

from harness.servers import ROOT, environment, free_port

_PATIENTLY = """
import runpy, sys
from clearslot import Client
within = Client.within
Client.within = lambda client, seconds: within(client, 60)
runpy.run_path(sys.argv.pop(1), run_name="__main__")
"""


@contextmanager
def example_shop(service, log, *, patient=False):
    """A client of the shop, which is served from another port than the service.

    The shop shows no ads if an auction takes half a second, as one may on a busy machine.
    A `patient` shop waits for them.
    """
    port = free_port()
    python = [sys.executable, "-c", _PATIENTLY] if patient else [sys.executable]
    command = [*python, ROOT / "examples/ad_server.py", "--port", str(port)]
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
