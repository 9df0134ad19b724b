"""The service's peer: a stock FastAPI route that validates an auction and does nothing else."""

import argparse
from typing import Annotated, Literal

import uvicorn
from fastapi import FastAPI
from pydantic import BaseModel, Field

Amount = Annotated[float, Field(ge=0, le=1e9)]
Rate = Annotated[float, Field(ge=0, le=1)]
Curve = list[tuple[Amount, float]]


class Slot(BaseModel):
    id: str
    floor_cpm: Amount = 0
    position_factor: Rate = 1


class Bid(BaseModel):
    advertiser: str
    pricing: Literal["cpc", "cpm"]
    value: Amount | list[Amount | None] | None = None
    utility: Curve | None = None
    slot_utilities: list[Curve | None] | None = None
    max_price: Amount | None = None
    ctr: Rate | list[Rate | None] | None = None
    believed_ctr: Rate | list[Rate | None] | None = None
    ad: str | None = None


class Auction(BaseModel):
    slots: list[Slot]
    bids: list[Bid]
    id: str | None = None
    currency: str | None = None
    seed: int | None = None
    labels: dict[str, str] | None = None


app = FastAPI()


@app.post("/v1/auctions", status_code=201)
async def validate(auction: Auction) -> None:
    """Validation is the whole job."""


@app.get("/readyz")
async def ready() -> None:
    """For the benchmark to wait on."""


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--port", type=int)
    uvicorn.run(app, host="127.0.0.1", port=parser.parse_args().port, log_level="warning")
