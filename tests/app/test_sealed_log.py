"""The log against RFC 9162's and C2SP's own definitions, and what sealing promises."""

import subprocess
import sys
from base64 import b64decode, b64encode
from functools import cache
from hashlib import sha256
from random import Random

import msgspec
import pytest
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from app.core.settings import Settings
from app.sealed_log import sealing, tree
from app.sealed_log.sealing import enqueue
from app.storage.database import Database
from app.storage.schema import migrate
from clearslot.proofs import (
    Checkpoint,
    ProofError,
    read_checkpoint,
    verify_consistency,
    verify_receipt,
)
from clearslot.wire.log import ConsistencyProof, InclusionProof
from tests.support.auctions import example, unique
from tests.support.servers import Server, clearslot, engine_for, sql, wait_until

LEAVES = tuple(f"auction a{n} {n:064x}".encode() for n in range(300))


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


def path(m, d):
    if len(d) == 1:
        return []
    k = split(len(d))
    return [*path(m, d[:k]), mth(d[k:])] if m < k else [*path(m - k, d[k:]), mth(d[:k])]


def subproof(m, d, b=True):
    if m == len(d):
        return [] if b else [mth(d)]
    k = split(len(d))
    if m <= k:
        return [*subproof(m, d[:k], b), mth(d[k:])]
    return [*subproof(m - k, d[k:], False), mth(d[:k])]


def state(size):
    return Checkpoint("log", size, mth(LEAVES[:size]))


def sealed(server, auction_id, **params):
    def answer():
        response = server.get(f"/v1/auctions/{auction_id}/proof", params=params)
        return response.status_code != 409 and response

    return msgspec.json.decode(wait_until(answer).content, type=InclusionProof)


def test_roots_and_proofs_are_those_of_the_rfc_at_every_size(database):
    with Database(Settings(database_url=database)) as store:
        migrate(store)
        assert store.read(tree.checkpoint)[1:] == (0, mth(()))
        for size, leaf in enumerate(LEAVES, start=1):
            store.write(lambda c, leaf=leaf: (enqueue(c, [leaf.decode()]), sealing.seal_queued(c)))
            assert store.read(tree.checkpoint)[1:] == (size, mth(LEAVES[:size]))
        with store.snapshot() as connection:
            stored, random = tree.Tree(connection), Random(0)
            for size in range(1, 301):
                others = range(size) if size <= 70 or size == 300 else random.sample(range(size), 4)
                for m in {0, size - 1, *others}:
                    assert stored.inclusion(m, size) == path(m, LEAVES[:size])
                    assert stored.consistency(m + 1, size) == subproof(m + 1, LEAVES[:size])


def test_the_client_accepts_the_rfcs_proofs_at_every_size():
    for size in range(1, 301):
        for m in range(size) if size <= 70 else Random(size).sample(range(size), 20):
            proof = InclusionProof(m, size, path(m, LEAVES[:size]))
            assert verify_receipt(f"a{m}", f"{m:064x}", proof, state(size)) is None
            proof = ConsistencyProof(subproof(m + 1, LEAVES[:size]))
            assert verify_consistency(state(m + 1), state(size), proof) is None
    assert verify_consistency(state(0), state(5), ConsistencyProof([])) is None


def test_the_client_refuses_every_altered_proof():
    def altered(hashes):
        yield [*hashes, bytes(32)]
        for n in range(len(hashes)):
            yield hashes[:n] + hashes[n + 1 :]
            yield [*hashes[:n], bytes(32), *hashes[n + 1 :]]

    for size in range(1, 34):
        for m in range(size):
            right = path(m, LEAVES[:size])
            wrong = [InclusionProof(m, size, hashes) for hashes in altered(right)]
            wrong += [InclusionProof(n, size, right) for n in (-1, m + 1, m + 64)]
            for proof in [*wrong, InclusionProof(m, size + 1, right)]:
                with pytest.raises(ProofError):
                    verify_receipt(f"a{m}", f"{m:064x}", proof, state(size))
            earlier, later, right = state(m + 1), state(size), subproof(m + 1, LEAVES[:size])
            cases = [(earlier, later, hashes) for hashes in altered(right)]
            cases += [
                (earlier._replace(root=bytes(32)), later, right),
                (earlier, later._replace(root=bytes(32)), right),
                (earlier, later._replace(origin="another"), right),
                (state(size + 1), later, right),
            ]
            for first, second, hashes in cases:
                with pytest.raises(ProofError):
                    verify_consistency(first, second, ConsistencyProof(hashes))


def test_a_receipt_is_proved_against_any_later_checkpoint(server):
    answer = server.clear(example(id=unique()))
    first = sealed(server, answer["id"])
    response = server.get("/v1/log/checkpoint")
    assert response.headers["content-type"] == "text/plain; charset=utf-8"
    assert response.text.count("\n") == 3
    earlier = read_checkpoint(response.text)
    last = sealed(server, server.clear(example(id=(newer := unique())))["id"])
    later = read_checkpoint(server.get("/v1/log/checkpoint").text)
    assert first.index < earlier.size <= last.index < later.size
    for checkpoint in (earlier, later):
        proof = sealed(server, answer["id"], size=checkpoint.size, digest=answer["digest"])
        verify_receipt(answer["id"], answer["digest"], proof, checkpoint)
    verify_receipt(
        answer["id"],
        answer["digest"],
        sealed(server, answer["id"], size=earlier.size),
        response.text,
    )
    response = server.get("/v1/log/consistency", params={"from": earlier.size, "to": later.size})
    verify_consistency(earlier, later, msgspec.json.decode(response.content, type=ConsistencyProof))

    for target, status, words in (
        (f"auctions/{newer}/proof?size={earlier.size}", 422, "sealed later"),
        (f"auctions/{newer}/proof?size={10**30}", 422, "has only"),
        (f"auctions/{newer}/proof?size=-1", 422, "/size"),
        (f"auctions/{newer}/proof?digest=abc", 422, "64 hexadecimal"),
        (f"auctions/{newer}/proof?digest={answer['digest']}", 404, "this digest"),
        ("auctions/no%00such/proof", 404, "pass its digest"),
        ("log/consistency?from=2&to=1", 422, "Swap"),
        (f"log/consistency?from=1&to={10**30}", 422, "has only"),
        ("log/consistency?from=1", 422, "/to"),
    ):
        response = server.get(f"/v1/{target}")
        assert (response.status_code, words in response.json()["detail"]) == (status, True), target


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
