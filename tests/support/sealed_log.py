"""RFC 9162's tree hash, written again from its text, and waiting for a proof."""

from functools import cache
from hashlib import sha256

import msgspec

from clearslot.wire.log import InclusionProof
from harness.servers import wait_until


# RFC 9162, sections 2.1.1, 2.1.3.1 and 2.1.4.1.
def split(n):
    k = 1
    while 2 * k < n:
        k *= 2
    return k


@cache
def mth(d):
    if len(d) < 2:
        return sha256(b"\x00" + d[0] if d else b"").digest()
    k = split(len(d))
    return sha256(b"\x01" + mth(d[:k]) + mth(d[k:])).digest()


def sealed(server, auction_id, **params):
    def answer():
        response = server.get(f"/v1/auctions/{auction_id}/proof", params=params)
        return response.status_code != 409 and response

    return msgspec.json.decode(wait_until(answer).content, type=InclusionProof)
