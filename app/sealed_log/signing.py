"""Writes checkpoints, and signs them with a key that the database never sees."""

import os
from base64 import b64encode
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from app.core.errors import ClearslotError
from clearslot.proofs import ED25519, Checkpoint, key_id

_KEY_NAME = "clearslot"  # not the origin, since a key may be made before its database
_MOST_KEY_BYTES = 10_000


class CheckpointSigner:
    """Writes checkpoints as C2SP text: signed notes if it has a key file, and bare if not."""

    def __init__(self, key_file: Path | None) -> None:
        self._key = None if key_file is None else _read_key(key_file)

    def write(self, checkpoint: Checkpoint) -> str:
        body = f"{checkpoint.origin}\n{checkpoint.size}\n{b64encode(checkpoint.root).decode()}\n"
        if self._key is None:
            return body
        signer = key_id(_KEY_NAME, self._key.public_key().public_bytes_raw())
        signature = b64encode(signer + self._key.sign(body.encode())).decode()
        return f"{body}\n\u2014 {_KEY_NAME} {signature}\n"


def make_key(path: Path) -> None:
    """Writes a new private key that only its owner can read. It never replaces a file."""
    pem = Ed25519PrivateKey.generate().private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(pem)
        file.flush()
        os.fsync(file.fileno())


def public_key(path: Path) -> str:
    """The public half of a key file, as the text that verifiers of signed notes take."""
    key = _read_key(path).public_key().public_bytes_raw()
    return f"{_KEY_NAME}+{key_id(_KEY_NAME, key).hex()}+{b64encode(ED25519 + key).decode()}"


def _read_key(path: Path) -> Ed25519PrivateKey:
    advice = "Make one with `clearslot log key FILE`."
    try:
        with path.open("rb") as file:
            key = serialization.load_pem_private_key(file.read(_MOST_KEY_BYTES), password=None)
    except OSError as error:
        raise ClearslotError(
            f"Cannot read the signing key {path}: {error.strerror}. {advice}"
        ) from None
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PrivateKey):
        raise ClearslotError(f"{path} is not an Ed25519 private key in PEM, unencrypted. {advice}")
    return key
