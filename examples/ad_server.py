"""A small shop with sponsored results. Its products, advertisers and bids are synthetic.

With Clearslot running, start this and open http://127.0.0.1:8080. The first start stores a
placement and the ads in shop_ads.csv. CLEARSLOT_URL says where the service is, and CLEARSLOT_KEY
is a key with the roles `serve` and `manage`, if the service has keys.
"""

import argparse
import logging
import os
import secrets
from collections.abc import Awaitable, Callable
from html import escape
from pathlib import Path

import uvicorn
from fastapi import FastAPI, HTTPException, Request, Response
from fastapi.responses import HTMLResponse

from clearslot import Auction, Client, ClientError, Placement, Purchase, PurchaseItem, Slot

PRODUCTS = {  # a name and a price
    "boot-1": ("Acme trail boots", "89.00"),
    "boot-2": ("Bolt winter boots", "120.00"),
    "boot-3": ("Cora rain boots", "49.90"),
    "boot-4": ("Plain work boots", "60.00"),
    "sock-1": ("Acme wool socks for boots", "12.50"),
    "tent-1": ("Bolt dome tent", "199.00"),
}
STYLE = """body { font: 18px system-ui; max-width: 40em; margin: 2em auto; padding: 0 1em }
.result { display: block; margin: 1em 0; padding: 3em 1em; border: 1px solid #999; color: inherit }
.result small { display: block; color: #555 }"""

log = logging.getLogger("shop")

# Advertising ------------------------------------------------------------------------------------

CLEARSLOT_URL = os.environ.get("CLEARSLOT_URL", "http://127.0.0.1:8000")
TRACKING = f'<script src="{CLEARSLOT_URL}/track.js" async></script>'
clearslot = Client(CLEARSLOT_URL, key=os.environ.get("CLEARSLOT_KEY"), deadline=5)


def sponsored(query: str, user: str) -> list[tuple[str, str]]:
    """The product and the token of each ad to show. No shopper waits over half a second."""
    search = Auction(placement="shop", query=query, user=user, only_with_product=True)
    try:
        slots = clearslot.within(0.5).clear(search).slots
    except ClientError as error:
        log.warning("A page went without ads. %s", error)
        return []
    return [(won.product or "", won.token or "") for slot in slots if (won := slot.winner)]


def report_order(order: str, user: str, product: str, price: str) -> None:
    try:
        clearslot.report_purchases([Purchase(order, user, [PurchaseItem(product, price)])])
    except ClientError as error:  # a real shop would send it again later, which is safe
        log.warning("Order %s was not reported. %s", order, error)


# The shop ---------------------------------------------------------------------------------------

shop = FastAPI(openapi_url=None, default_response_class=HTMLResponse)


@shop.middleware("http")
async def know_shopper(request: Request, answer: Callable[..., Awaitable[Response]]) -> Response:
    user = request.state.user = request.cookies.get("shopper", "")[:64] or secrets.token_hex(16)
    response = await answer(request)
    response.set_cookie("shopper", user, max_age=365 * 86400, httponly=True)
    return response


def page(body: str, query: str = "") -> str:
    return f"""<!doctype html><html lang="en"><title>Outdoor shop</title>
<meta name="viewport" content="width=device-width"><style>{STYLE}</style>{TRACKING}
<h1>Outdoor shop</h1><form action="/"><input name="q" aria-label="Search" value="{escape(query)}"
placeholder="boots"> <button>Search</button></form>{body}"""


def result(product: str, token: str | None = None) -> str:
    name, price = PRODUCTS[product]
    tracked, mark = (
        (f' data-clearslot="{token}"', "<small>Sponsored</small>") if token else ("", "")
    )
    return f'<a class="result" href="/products/{product}"{tracked}>{mark}{name}, ${price}</a>'


@shop.get("/")
def search(request: Request, q: str = "") -> str:
    words = q.lower().split()
    found = [key for key, (name, _) in PRODUCTS.items() if all(w in name.lower() for w in words)]
    won = sponsored(q, request.state.user) if words else []
    ads = [result(product, token) for product, token in won if product in PRODUCTS]
    return page("".join([*ads[:1], *map(result, found), *ads[1:]]) or "<p>Nothing found.</p>", q)


def look_up(product: str) -> tuple[str, str]:
    if product not in PRODUCTS:
        raise HTTPException(404, "There is no such product.")
    return PRODUCTS[product]


@shop.get("/products/{product}")
def show(product: str) -> str:
    name, price = look_up(product)
    action = f"/products/{product}/orders/{secrets.token_hex(8)}"  # so a reload buys no second
    buy = f'<form method="post" action="{action}"><button>Buy</button></form>'
    return page(f"<h2>{name}</h2><p>${price}</p>{buy}")


@shop.post("/products/{product}/orders/{order}")
def buy(request: Request, product: str, order: str) -> str:
    name, price = look_up(product)
    report_order(order, request.state.user, product, price)
    return page(f"<h2>Thank you</h2><p>You have bought: {name}.</p>")


def set_up() -> None:
    """Stores the placement and the ads, unless an earlier start has."""
    slots = [Slot("top", floor_cpc=0.2), Slot("bottom", floor_cpc=0.2, position_factor=0.5)]
    try:
        clearslot.put_placement("shop", Placement(slots=slots), if_version=0)
        clearslot.import_ads(Path(__file__).with_name("shop_ads.csv").read_bytes())
    except ClientError as error:
        if error.status != 412:
            raise SystemExit(f"Cannot set up the ads at {CLEARSLOT_URL}. {error}") from None


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=8080)
    port = parser.parse_args().port
    set_up()
    uvicorn.run(shop, host="127.0.0.1", port=port)
