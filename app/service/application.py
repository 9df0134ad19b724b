"""Assembles the routes into one application."""

import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException

from app.console.pages import error_page
from app.core import logs
from app.core.errors import ClearslotError, InvalidError, NotFoundError, WrongMethodError
from app.core.settings import Settings
from app.service.features import FEATURES
from app.service.warmup import quiet_collector, warm_up
from app.storage.database import Database
from app.web.gate import Gate
from app.web.messages import problem_response
from app.web.openapi import add_schemas
from app.web.worker import Worker
from clearslot.wire.problems import Fault

_DESCRIPTION = """
Send slots and bids, and get back winners and charges at the lowest competitive equilibrium.

**To run one:** open *Clear an auction*, choose an example and press **Execute**. Then see why it
came out so in the [console](/console).

A `cpc` bid's amounts are per click. A `cpm` bid's amounts, floors and slot prices are per
**thousand** impressions. Once the service has keys, enter one under **Authorize**.
"""


def create_app() -> Gate:
    """One worker's application, with its settings from the environment."""
    settings = Settings.load()
    logs.configure(settings.log_level)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[dict[str, Any]]:
        warm_up()
        quiet_collector()
        sys.setswitchinterval(0.0005)  # how long a large auction's thread can hold up a small one
        with (
            Database(settings) as database,
            closing(Worker(settings, database)) as worker,
        ):
            for feature in FEATURES:
                for part in feature.parts:
                    worker.part(part)
            yield {"worker": worker}

    app: FastAPI = FastAPIOffline(
        title="Clearslot",
        version=version("clearslot"),
        description=_DESCRIPTION,
        lifespan=lifespan,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
        swagger_ui_parameters={"tryItOutEnabled": True, "validatorUrl": None},
    )
    for feature in FEATURES:
        app.include_router(feature.router)
    add_schemas(app)
    for kind in (ClearslotError, RequestValidationError, HTTPException):
        app.add_exception_handler(kind, _refuse)
    return Gate(app, {call: handler for f in FEATURES for call, handler in f.express.items()})


async def _refuse(request: Request, cause: Exception) -> Response:
    error = _translate(cause)
    request.scope["refusal"] = error.reason
    response = (
        error_page(request, error)
        if request.scope["path"].startswith("/console")
        else problem_response(error)
    )
    if isinstance(cause, HTTPException):
        response.headers.update(cause.headers or {})
    return response


def _translate(cause: Exception) -> ClearslotError:
    if isinstance(cause, ClearslotError):
        return cause
    if isinstance(cause, RequestValidationError):
        return InvalidError.of([Fault(f"/{e['loc'][-1]}", f"{e['msg']}.") for e in cause.errors()])
    if isinstance(cause, HTTPException) and cause.status_code == WrongMethodError.status:
        return WrongMethodError("This route does not take this method. /docs lists those it does.")
    return NotFoundError("There is no such route. /docs lists them.")
