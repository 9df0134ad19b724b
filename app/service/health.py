"""Routes for load balancers and monitoring. They need no key."""

from collections.abc import Sequence

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from msgspec import Struct
from sqlalchemy import Connection

from app.auctions.tables import auctions
from app.billing.tables import ledger
from app.storage.operations import check_writable
from app.web.bodies import json_response
from app.web.openapi import documented
from app.web.worker import Feature, worker_of

router = APIRouter(tags=["Health"])


class Health(Struct):
    """All is well."""

    status: str = "ok"


@router.get(
    "/healthz", summary="Is it alive?", **documented({200: (Health, "Alive.")}, guarded=False)
)
async def alive() -> Response:
    """The process answers. This does not touch the database."""
    return json_response(Health())


@router.get(
    "/readyz",
    summary="Can it serve?",
    **documented({200: (Health, "Ready.")}, errors=[503], guarded=False),
)
async def ready(request: Request) -> Response:
    """The worker can write to the database. It answers nothing until it has loaded its ads.

    It sends a write that changes no row, the way that auctions go. To find a full disk, it has
    PostgreSQL write a small temporary file, which shows in `pg_stat_database.temp_files`. With a
    `temp_file_limit` of 0, it cannot find one.
    """
    await worker_of(request).require_ready()
    # The probe goes through the auctions' writer, so it fails exactly when they would.
    await worker_of(request).writer.write(_probe, [None])
    return json_response(Health())


def _probe(connection: Connection, probes: Sequence[None]) -> Sequence[None]:
    check_writable(connection, auctions, ledger)
    return probes


@router.get("/metrics", summary="Prometheus metrics", response_class=PlainTextResponse)
def metrics(request: Request) -> Response:
    """Totals over all of this server's workers."""
    exposition = worker_of(request).metrics.exposition()
    return Response(exposition, media_type="text/plain; version=0.0.4")


feature = Feature(router)
