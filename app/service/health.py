"""Routes for load balancers and monitoring. They need no key."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from msgspec import Struct
from sqlalchemy import select

from app.access.tables import api_keys
from app.web.feature import Feature
from app.web.messages import json_response
from app.web.openapi import documented
from app.web.worker import worker_of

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
    """The database is reachable. The kernel is warm, since a worker answers nothing until it is."""
    probe = select(api_keys.c.id).limit(1)
    await worker_of(request).read(lambda connection: connection.scalar(probe))
    return json_response(Health())


@router.get("/metrics", summary="Prometheus metrics", response_class=PlainTextResponse)
def metrics(request: Request) -> Response:
    """Totals over all of this server's workers."""
    exposition = worker_of(request).metrics.exposition()
    return Response(exposition, media_type="text/plain; version=0.0.4")


feature = Feature(router)
