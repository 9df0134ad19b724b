"""Routes that fetch the sealed log's checkpoints and proofs."""

from clearslot.calls import Call, Id, json_of, route
from clearslot.wire.log import ConsistencyProof, InclusionProof


class LogRoutes:
    @route("GET", "/v1/log/checkpoint")
    def checkpoint(self) -> Call[str]:
        """The log's latest checkpoint, as text to keep."""
        return Call(bytes.decode)

    @route("GET", "/v1/auctions/{id}/proof")
    def prove_auction(
        self, auction_id: Id, *, size: int | None = None, digest: str | None = None
    ) -> Call[InclusionProof]:
        """The proof that an auction is in the log. It is retried while the auction is unsealed."""
        return Call(json_of(InclusionProof), auction_id, query={"size": size, "digest": digest})

    @route("GET", "/v1/log/consistency")
    def prove_consistency(self, earlier: int, later: int) -> Call[ConsistencyProof]:
        """The proof that the log only grew, between two checkpoints' sizes."""
        return Call(json_of(ConsistencyProof), query={"from": earlier, "to": later})
