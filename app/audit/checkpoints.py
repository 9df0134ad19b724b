"""The checkpoint that an auditor kept, which today's log must extend."""

import json
from collections.abc import Iterator
from pathlib import Path

import msgspec

from app.audit.models import Finding
from app.core.errors import ClearslotError
from clearslot.proofs import Checkpoint, ProofError, read_checkpoint, verify_consistency
from clearslot.wire.log import ConsistencyProof

_MOST_BYTES = 2**20


def read_kept(file: Path, public_key: str | None) -> Checkpoint:
    try:
        return read_checkpoint(_text_of(file), public_key=public_key)
    except ProofError as error:
        raise ClearslotError(f"{file}: {error}") from None


def read_public_key(given: str) -> str:
    """The key itself, or the name of a file that has it."""
    is_key = given.count("+") >= 2 and not Path(given).exists()
    return given if is_key else _text_of(Path(given))


def read_proof(file: Path) -> list[bytes]:
    try:
        return msgspec.json.decode(_text_of(file), type=ConsistencyProof).hashes
    except msgspec.DecodeError:
        raise ClearslotError(f"{file} is not an answer of GET /v1/log/consistency.") from None


def against(earlier: Checkpoint, later: Checkpoint, hashes: list[bytes]) -> Iterator[Finding]:
    try:
        verify_consistency(earlier, later, ConsistencyProof(hashes))
    except ProofError as error:
        yield Finding("log", "checkpoint", str(error))


def _text_of(file: Path) -> str:
    """However Windows saved it. A signature covers line feeds and UTF-8."""
    with file.open("rb") as stream:
        content = stream.read(_MOST_BYTES)
    text = content.decode(json.detect_encoding(content), errors="replace")
    return text.replace("\r\n", "\n").strip() + "\n"
