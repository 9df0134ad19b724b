"""Routes that give the log's checkpoint and its proofs."""

import re
from functools import partial
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import PlainTextResponse
from sqlalchemy import Connection, text

from app.access.authorization import ANY_BUT_TRACK, SERVE_OR_AUDIT
from app.core.errors import DamagedRecordError, InvalidError, NotFoundError, NotSealedError
from app.core.text import is_id
from app.sealed_log import tree
from app.sealed_log.leaves import subjects_of
from app.sealed_log.rollback import RollbackWatch
from app.sealed_log.sealer import Sealer
from app.sealed_log.signing import CheckpointSigner
from app.sealed_log.tree import StoredTree
from app.web.bodies import json_response
from app.web.openapi import documented
from app.web.parameters import KNOWN_QUERY, AuctionId
from app.web.worker import Feature, Worker, worker_of
from clearslot.wire.log import ConsistencyProof, InclusionProof

router = APIRouter(prefix="/v1", tags=["Log"])

LogSize = Annotated[
    int | None, Query(ge=0, description="A checkpoint's size. Default: the latest.")
]

_is_digest = re.compile("[0-9a-f]{64}").fullmatch
_STORED_DIGEST = text("SELECT digest FROM auctions WHERE id = :id")


def checkpoint_signer(worker: Worker) -> CheckpointSigner:
    """Builds a worker's signer. As a component, it reads the key file once, at the start."""
    return CheckpointSigner(worker.settings.signing_key_file)


@router.get(
    "/log/checkpoint",
    summary="Get the log's latest checkpoint",
    dependencies=[ANY_BUT_TRACK, KNOWN_QUERY],
    response_class=PlainTextResponse,
    **documented({200: ("text/plain", "The origin, size and root, signed if there is a key.")}),
)
async def get_checkpoint(request: Request) -> Response:
    """Text in the C2SP checkpoint format. Keep it: it is what later shows that nothing sealed by
    now was changed. Any role but `track` may ask.
    """
    worker = worker_of(request)
    checkpoint = await worker.component(RollbackWatch).checkpoint()
    note = worker.component(checkpoint_signer).write(checkpoint)
    return PlainTextResponse(note, headers={"Cache-Control": "no-store"})


@router.get(
    "/auctions/{id}/proof",
    summary="Prove that an auction is in the log",
    dependencies=[SERVE_OR_AUDIT, KNOWN_QUERY],
    **documented(
        {200: (InclusionProof, "The proof.")},
        errors={
            404: "No auction has this id, or none with this id has this digest.",
            409: "The auction is not sealed yet. Retry after `Retry-After`.",
        },
    ),
)
async def prove_auction(
    request: Request,
    auction_id: AuctionId,
    size: LogSize = None,
    digest: Annotated[
        str | None, Query(description="From your receipt. With it, this works after a prune too.")
    ] = None,
) -> Response:
    """The leaf is the text `auction {id} {digest}`. Needs the `serve` or `audit` role.

    Until the auction is sealed, the answer is 409 with `Retry-After`.
    """
    if digest is not None and not _is_digest(digest := digest.lower()):
        raise InvalidError.at("/digest", "Expected an answer's digest: 64 hexadecimal digits.")
    query = partial(_prove, auction_id=auction_id, digest=digest, size=size)
    return json_response(await worker_of(request).read(query))


@router.get(
    "/log/consistency",
    summary="Prove that the log only grew",
    dependencies=[ANY_BUT_TRACK, KNOWN_QUERY],
    **documented({200: (ConsistencyProof, "The proof.")}),
)
async def prove_consistency(
    request: Request,
    earlier: Annotated[int, Query(alias="from", ge=0, description="An earlier checkpoint's size.")],
    later: Annotated[int, Query(alias="to", ge=0, description="A later checkpoint's size.")],
) -> Response:
    """The later log starts with all the leaves of the earlier one. Any role but `track` may ask."""
    if earlier > later:
        raise InvalidError.at("/from", "This size is larger than `to`. Swap the two.")

    def prove(connection: Connection) -> ConsistencyProof:
        size = _checked_size(connection, later, "/to")
        return ConsistencyProof(StoredTree(connection).consistency(earlier, size))

    return json_response(await worker_of(request).read(prove))


def _prove(
    connection: Connection, auction_id: str, digest: str | None, size: int | None
) -> InclusionProof:
    stored = connection.scalar(_STORED_DIGEST, {"id": auction_id}) if is_id(auction_id) else None
    leaf = tree.find_auction(connection, auction_id, digest or stored or "")
    if leaf is None or leaf.index is None:
        if stored is not None and digest in (None, stored):
            raise NotSealedError("This auction is not sealed yet. Retry in a second.")
        if digest:
            raise NotFoundError("The log has no auction with this id and this digest.")
        raise NotFoundError("No stored auction has this id. If it was pruned, pass its digest.")
    return _prove_index(connection, leaf.index, size, "auction")


def prove_leaf(connection: Connection, text: str, size: int | None) -> InclusionProof:
    """The proof for a leaf that was sealed in its row's own transaction."""
    for leaf in tree.find_leaves(connection, subjects_of(text)):
        if leaf.text == text and leaf.index is not None:
            return _prove_index(connection, leaf.index, size, text.partition(" ")[0])
    raise DamagedRecordError("The row is not one that the log has. Run `clearslot audit`.")


def _prove_index(connection: Connection, index: int, size: int | None, what: str) -> InclusionProof:
    size = _checked_size(connection, size, "/size")
    if index >= size:
        raise InvalidError.at(
            "/size", f"The {what} was sealed later. Use a checkpoint larger than {index}."
        )
    return InclusionProof(index, size, StoredTree(connection).inclusion(index, size))


def _checked_size(connection: Connection, size: int | None, pointer: str) -> int:
    """The size asked for, or by default the log's own. Refuses one that the log has not reached."""
    latest = tree.checkpoint(connection).size
    if size is not None and size > latest:
        raise InvalidError.at(pointer, f"The log has only {latest} leaves.")
    return latest if size is None else size


feature = Feature(router, [checkpoint_signer, RollbackWatch, Sealer])
