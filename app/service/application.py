"""Assembles the routes into one application."""

import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline

from app.core import logs
from app.core.settings import Settings
from app.service.error_handlers import add_error_handlers
from app.service.features import FEATURES
from app.service.warmup import quiet_collector, warm_up
from app.storage.database import Database
from app.web.middleware import RequestMiddleware
from app.web.openapi import add_schemas
from app.web.worker import Worker

_DESCRIPTION = """
Send a shopper's search, or slots and bids, and get back the winning ads and their prices.

**To run one:** open *Clear an auction*, choose an example and press **Execute**. Then see why it
came out so in the [console](/console). To bill a click on it, copy the `id` from its answer.

A `cpc` bid's amounts and `floor_cpc` are per click. A `cpm` bid's amounts, `floor_cpm` and slot
prices are per **thousand** impressions. Once the service has keys, enter one under **Authorize**.
"""


def create_app() -> RequestMiddleware:
    """One worker's application, with its settings from the environment."""
    settings = Settings.load()
    logs.configure(settings.log_level)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[dict[str, Any]]:
        warm_up()
        quiet_collector()
        sys.setswitchinterval(0.0005)  # how long a large auction's thread can hold up a small one
        with Database(settings) as database, closing(Worker(settings, database)) as worker:
            for feature in FEATURES:
                for component in feature.components:
                    worker.component(component)
            await worker.wait_for_first_load()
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
    add_error_handlers(app)
    return RequestMiddleware(app, FEATURES)
