"""What sealing promises, and the signature against C2SP's own definition."""

import subprocess
import sys
from base64 import b64decode, b64encode
from hashlib import sha256

import pytest
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from app.core.settings import Settings
from app.sealed_log import sealing
from app.sealed_log.sealing import enqueue
from app.storage.database import Database
from app.storage.schema import migrate
from clearslot.proofs import (
    ProofError,
    read_checkpoint,
)
from harness.servers import Server, clearslot, engine_for, sql, wait_until
from tests.support.auctions import example
from tests.support.sealed_log import mth, sealed


def test_a_leaf_that_commits_late_is_sealed_and_a_proof_waits_for_it(tmp_path, postgresql):
    with Server(tmp_path, postgresql) as server, engine_for(postgresql).connect() as slow:
        slow.exec_driver_sql("SELECT 1")  # which begins its transaction
        enqueue(slow, [f"auction slow {0:064x}"])  # takes the first id, and commits last
        assert sealed(server, server.clear(example(id="quick"))["id"]).index == 0
        slow.commit()
        wait_until(lambda: server.metric("sealed_leaves_total") == 2)
        assert sealed(server, "slow", digest=f"{0:064x}").index == 1

        sealing.lock(slow)
        server.clear(example(id="waits"))
        response = server.get("/v1/auctions/waits/proof")
        assert (response.status_code, response.headers["Retry-After"]) == (409, "1")
        slow.rollback()
        assert sealed(server, "waits").index == 2


def test_a_large_group_is_sealed_in_order_in_several_batches(database):
    leaves = [f"ad ad-{n} 1 {n:064x}" for n in range(9000)]
    with Database(Settings(database_url=database)) as store:
        migrate(store)
        store.write(lambda connection: enqueue(connection, leaves), 60)
        count, more = store.write(sealing.seal_queued, 60)
        assert (0 < count < 9000, more) == (True, True)
    assert (
        clearslot("log", "seal", database_url=database).stdout
        == f"Sealed {9000 - count:,} leaves.\n"
    )
    note = clearslot("log", "checkpoint", database_url=database).stdout
    assert read_checkpoint(note)[1:] == (9000, mth(tuple(leaf.encode() for leaf in leaves)))


def test_the_signature_verifies_by_the_c2sp_text_alone(tmp_path, sqlite):
    key_file = tmp_path / "log.key"
    public = clearslot("log", "key", key_file).stdout.strip()
    assert clearslot("log", "key", key_file).stdout.strip() == public
    assert key_file.stat().st_mode & 0o077 == 0
    with Server(tmp_path, sqlite, signing_key_file=key_file) as server:
        sealed(server, server.clear(example())["id"])
        note = server.get("/v1/log/checkpoint").text

    name, key_id, key = public.split("+", 2)
    key = b64decode(key)
    text, _, signatures = note.rpartition("\n\n")
    dash, signer, signature = signatures.removesuffix("\n").split(" ")
    signature = b64decode(signature)
    assert (dash, signer, key[0], note[-1]) == ("\u2014", name, 1, "\n")
    assert signature[:4] == bytes.fromhex(key_id) == sha256(f"{name}\n".encode() + key).digest()[:4]
    verifier = Ed25519PublicKey.from_public_bytes(key[1:])
    verifier.verify(signature[4:], f"{text}\n".encode())
    with pytest.raises(InvalidSignature):
        verifier.verify(signature[4:], text.encode())

    witness = f"\u2014 witness {b64encode(bytes(68)).decode()}\n"
    assert read_checkpoint(f"{text}\n\n{witness}{signatures}", public_key=public).size == 1
    other = clearslot("log", "key", tmp_path / "other.key").stdout
    for wrong, wrong_key in (
        (note.replace("\n1\n", "\n2\n"), public),
        (f"{text}\n", public),
        (note, other),
        (note, public[:-1]),
    ):
        with pytest.raises(ProofError):
            read_checkpoint(wrong, public_key=wrong_key)
    assert key_file.read_text().split("\n")[1] not in str(sql(sqlite, "SELECT * FROM log_head"))


def test_a_key_that_cannot_be_read_stops_the_service_with_the_cure(tmp_path, sqlite):
    (tmp_path / "bad.key").write_text("not a key")
    for name in ("bad.key", "missing.key"):
        done = clearslot("serve", database_url=sqlite, signing_key_file=tmp_path / name)
        assert (done.returncode, "clearslot log key" in done.stderr) == (2, True)
        assert "Traceback" not in done.stderr


def test_only_a_signature_needs_cryptography():
    program = (
        "import sys; sys.modules['cryptography'] = None\n"
        "from clearslot.proofs import read_checkpoint\n"
        f"note = 'log\\n0\\n{b64encode(mth(())).decode()}\\n'\n"
        "print(read_checkpoint(note).size); read_checkpoint(note, public_key='k')"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "0\n"
    assert done.stderr.endswith("To check a signature, run: pip install cryptography\n")
