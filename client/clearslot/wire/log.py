"""What the sealed log answers."""

from typing import Annotated

from msgspec import Struct

from clearslot.wire.fields import about


class InclusionProof(Struct):
    """Shows that a leaf is in the log (RFC 9162, section 2.1.3)."""

    index: Annotated[int, about("The leaf's place in the log, from 0.")]
    size: Annotated[int, about("The size of the checkpoint that this proof leads to.")]
    hashes: Annotated[list[bytes], about("The path from the leaf to the root, in base64.")]


class ConsistencyProof(Struct):
    """Shows that a later log has all the leaves of an earlier one (RFC 9162, section 2.1.4)."""

    hashes: Annotated[list[bytes], about("In base64.")]
