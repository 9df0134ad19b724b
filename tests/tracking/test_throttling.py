"""Public calls that add nothing to the ledger take turns, so that a flood of them slows down."""

import asyncio
from contextlib import closing
from unittest.mock import patch

import pytest
from fastapi import Request, Response

from app.core.settings import Settings
from app.tracking.public import PublicCalls
from app.web.bodies import HEADERS, problem_response, read_body
from app.web.worker import Worker
from harness.in_process import opened


@pytest.mark.parametrize(("size", "calls_a_second"), [(0, 500), (4000, 45), (50_000, 4)])
def test_larger_bodies_get_fewer_turns(sqlite, size, calls_a_second):
    async def receive():
        return {"type": "http.request", "body": b" " * size}

    async def read_and_drop(request):
        await read_body(request)
        return Response(status_code=204)

    async def second_wait(database):
        with (
            closing(Worker(Settings(database_url=sqlite), database)) as worker,
            patch.object(worker, "repeat"),
            patch("app.tracking.public.monotonic", return_value=1),
            patch("asyncio.sleep") as sleep,
        ):
            for _ in range(2):
                request = Request(
                    {"type": "http", HEADERS: {}, "state": {"worker": worker}}, receive
                )
                await worker.component(PublicCalls).serve(request, read_and_drop, problem_response)
        return sleep.call_args.args[0]

    with opened(sqlite) as database:
        assert round(1 / asyncio.run(second_wait(database))) == calls_a_second
