"""Starts the service: checks the settings, migrates the database and runs Uvicorn."""

import logging
import os
import signal
import socket
import sys
import threading
import time
from tempfile import TemporaryDirectory

import uvicorn

from app.access.authorization import is_loopback
from app.access.keys import all_keys
from app.core import logs
from app.core.errors import ClearslotError
from app.core.settings import Settings
from app.sealed_log.signing import CheckpointSigner
from app.service.warmup import compile_progress, warm_up
from app.storage.database import Database
from app.storage.schema import migrate
from app.web.protocol import Http11

log = logging.getLogger("clearslot")

_DRAIN_SECONDS = 30


def serve(settings: Settings) -> None:
    """Checks the settings, migrates the database, and runs the workers until they are stopped."""
    CheckpointSigner(settings.signing_key_file)  # a bad key is refused now, and not in each worker
    with Database(settings) as database:
        database.check_worker_count(settings.workers)
        migrate(database)
        is_open = not database.read(all_keys)
    if is_open and not settings.allow_open and not is_loopback(settings.host):
        raise ClearslotError(
            f"With no API key, anyone who can reach {settings.host} could read bids. Make one with "
            "`clearslot keys create --role serve --role audit`, or set CLEARSLOT_ALLOW_OPEN=true."
        )
    _require_free_port(settings)

    logs.configure(settings.log_level)
    log.info("loading the kernel; the first start compiles it, which takes about a minute")
    with compile_progress():
        warm_up()
    host = f"[{settings.host}]" if ":" in settings.host else settings.host
    address = f"http://{host}:{settings.port}"
    fields = {"docs": f"{address}/docs", "console": f"{address}/console", "open": is_open}
    fields["database"] = str(database)
    threading.Thread(target=_announce, args=(settings, fields), daemon=True).start()

    os.environ.update(settings.as_environment())
    # Uvicorn raises SIGTERM again once it has drained. Exiting by exception lets cleanups run.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with TemporaryDirectory(prefix="clearslot-metrics-") as metrics_folder:
        if settings.workers > 1:
            os.environ["PROMETHEUS_MULTIPROC_DIR"] = metrics_folder
        uvicorn.run(
            "app.service.application:create_app",
            factory=True,
            host=settings.host,
            port=settings.port,
            workers=settings.workers,
            lifespan="on",
            http=Http11,
            ws="none",
            timeout_keep_alive=settings.keep_alive_seconds,
            log_config=None,
            access_log=False,
            server_header=False,
            timeout_graceful_shutdown=_DRAIN_SECONDS,
        )


def _announce(settings: Settings, fields: dict[str, object]) -> None:
    """Logs `serving` once the port takes connections, which is after the ads have been loaded."""
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(settings.host, settings.host)
    while True:
        try:
            socket.create_connection((host, settings.port), timeout=1).close()
        except OSError:
            time.sleep(0.05)
        else:
            log.info("serving", extra={"fields": fields})
            return


def _require_free_port(settings: Settings) -> None:
    """Fail at once if the port is taken, rather than after a minute of compiling the solver."""
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        socket.create_server((settings.host, settings.port), family=family).close()
    except OSError as error:
        raise ClearslotError(
            f"Cannot listen on {settings.host}:{settings.port}: {error.strerror}. "
            "Choose another address with --host and --port."
        ) from None
