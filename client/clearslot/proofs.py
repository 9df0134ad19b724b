"""Verifying the sealed log's checkpoints and proofs, with no trust in the service.

The tree is RFC 9162's, with SHA-256. Checkpoints and keys are in the C2SP formats
(c2sp.org/tlog-checkpoint and c2sp.org/signed-note).
"""

import re
from base64 import b64decode
from contextlib import suppress
from hashlib import sha256
from typing import NamedTuple

import msgspec

from clearslot.wire.log import ConsistencyProof, InclusionProof
from clearslot.wire.statements import Statement

__all__ = [
    "Checkpoint",
    "ProofError",
    "read_checkpoint",
    "verify_consistency",
    "verify_receipt",
    "verify_statement",
]

EMPTY_ROOT = sha256().digest()
ED25519 = b"\x01"  # the signed note's mark for this kind of key

_BODY = re.compile(r"([^\n]+)\n(0|[1-9][0-9]{0,18})\n([A-Za-z0-9+/]{43}=)\n(?:[^\n]+\n)*")
_PUBLIC_KEY = re.compile(r"([^\s+]+)\+([0-9a-f]{8})\+([A-Za-z0-9+/]{44})")


class ProofError(ValueError):
    """A checkpoint, a signature or a proof does not hold."""


class Checkpoint(NamedTuple):
    """The state of a log: its name, how many leaves it has, and the hash of them all."""

    origin: str
    size: int
    root: bytes


def read_checkpoint(text: str, *, public_key: str | None = None) -> Checkpoint:
    """Read a checkpoint. With `public_key`, require that it has that key's signature.

    Its lines may end in CRLF, and it may start with a byte-order mark.
    """
    body, _, signatures = _as_served(text).partition("\n\n")
    body = body.removesuffix("\n") + "\n"
    if not (found := _BODY.fullmatch(body)):
        raise ProofError("This is not a checkpoint: three lines, of an origin, a size and a root.")
    if public_key is not None:
        _verify_signature(body, signatures, public_key)
    return Checkpoint(found[1], int(found[2]), b64decode(found[3]))


def verify_receipt(
    auction_id: str, digest: str, proof: InclusionProof, checkpoint: Checkpoint | str
) -> None:
    """Require that the log of `checkpoint` has the auction with this id and digest.

    A checkpoint's text will do, but only `read_checkpoint` checks a signature.
    """
    _verify_inclusion(f"auction {auction_id}", digest, proof, _read(checkpoint))


def verify_statement(
    statement: Statement | str | bytes, proof: InclusionProof, checkpoint: Checkpoint | str
) -> None:
    """Require that the log of `checkpoint` has this very statement, which may be its JSON."""
    try:
        text = msgspec.json.encode(statement) if isinstance(statement, Statement) else statement
        fields = msgspec.json.decode(text)
        name = f"statement {fields['number']}"
    except (msgspec.DecodeError, KeyError, TypeError):
        raise ProofError("This is not a statement: the JSON of GET /v1/statements/N.") from None
    digest = sha256(msgspec.json.encode(fields, order="sorted")).hexdigest()
    _verify_inclusion(name, digest, proof, _read(checkpoint))


def _verify_inclusion(name: str, digest: str, proof: InclusionProof, log: Checkpoint) -> None:
    if proof.size != log.size:
        raise ProofError(f"The proof is for size {proof.size}. Ask for one with size={log.size}.")
    leaf = leaf_hash(f"{name} {digest}".encode())
    inside = 0 <= proof.index < proof.size
    if not inside or _climb(leaf, proof.index, proof.size - 1, proof.hashes)[1] != log.root:
        raise ProofError(f"The proof does not show that {name} is in this log.")


def verify_consistency(
    earlier: Checkpoint | str, later: Checkpoint | str, proof: ConsistencyProof
) -> None:
    """Require that the log of `later` starts with all the leaves of `earlier`, unchanged."""
    earlier, later = _read(earlier), _read(later)
    if earlier.origin != later.origin:
        raise ProofError(f"These are different logs: {earlier.origin} and {later.origin}.")
    if earlier.size > later.size:
        raise ProofError(f"The log has shrunk from {earlier.size:,} leaves to {later.size:,}.")
    if _roots(earlier, later, proof.hashes) != (earlier.root, later.root):
        raise ProofError(
            f"The log's first {earlier.size:,} leaves are not those of the checkpoint."
        )


def leaf_hash(leaf: bytes) -> bytes:
    return sha256(b"\x00" + leaf).digest()


def node_hash(left: bytes, right: bytes) -> bytes:
    return sha256(b"\x01" + left + right).digest()


def key_id(name: str, key: bytes) -> bytes:
    return sha256(name.encode() + b"\n" + ED25519 + key).digest()[:4]


def _as_served(text: str) -> str:
    """Undoes what editors and shells do to a text. A signature covers plain line feeds."""
    return re.sub(r"\r+\n?", "\n", text.replace("\ufeff", "")).strip()


def _read(checkpoint: Checkpoint | str) -> Checkpoint:
    return read_checkpoint(checkpoint) if isinstance(checkpoint, str) else checkpoint


def _roots(earlier: Checkpoint, later: Checkpoint, path: list[bytes]) -> tuple[bytes, bytes]:
    """The two roots that a consistency proof leads to."""
    if earlier.size in (0, later.size):
        return (b"", b"") if path else (later.root if earlier.size else EMPTY_ROOT, later.root)
    height = (earlier.size & -earlier.size).bit_length() - 1  # of its last full subtree
    if earlier.size == 1 << height:  # that is all of it, and the proof leaves out what we know
        path = [earlier.root, *path]
    if not path:
        return b"", b""
    return _climb(path[0], (earlier.size - 1) >> height, (later.size - 1) >> height, path[1:])


def _climb(node: bytes, index: int, last: int, path: list[bytes]) -> tuple[bytes, bytes]:
    """The root of the tree that ends with a node, and that of the whole tree.

    `last` is the last index on the node's level. A path of the wrong length gives empty roots.
    """
    prefix, whole, steps = node, node, iter(path)
    while last:
        if index & 1 or index < last:
            if len(sibling := next(steps, b"")) != len(node):
                return b"", b""
            if index & 1:
                prefix, whole = node_hash(sibling, prefix), node_hash(sibling, whole)
            else:
                whole = node_hash(whole, sibling)
        index, last = index >> 1, last >> 1
    return (prefix, whole) if next(steps, None) is None else (b"", b"")


def _verify_signature(body: str, signatures: str, public_key: str) -> None:
    try:
        from cryptography.exceptions import InvalidSignature
        from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
    except ImportError:
        raise ImportError("To check a signature, run: pip install cryptography") from None

    found = _PUBLIC_KEY.fullmatch(_as_served(public_key))
    name, key = (found[1], b64decode(found[3])) if found else ("", b"")
    if not found or key[:1] != ED25519 or key_id(name, key[1:]).hex() != found[2]:
        raise ProofError("This is not a public key as `clearslot log key` prints it: NAME+ID+KEY.")
    for line in signatures.split("\n"):
        signer, _, encoded = line.rpartition(" ")
        with suppress(ValueError, InvalidSignature):
            signature = b64decode(encoded, validate=True)
            if signer == f"\u2014 {name}" and signature[:4].hex() == found[2]:
                Ed25519PublicKey.from_public_bytes(key[1:]).verify(signature[4:], body.encode())
                return
    raise ProofError("The checkpoint has no valid signature by this key.")
