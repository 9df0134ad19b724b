"""The log against RFC 9162's own definitions."""

from random import Random

import msgspec
import pytest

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
from tests.support.sealed_log import mth, sealed, split

LEAVES = tuple(f"auction a{n} {n:064x}".encode() for n in range(300))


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


def test_roots_and_proofs_are_those_of_the_rfc_at_every_size(database):
    with Database(Settings(database_url=database)) as store:
        migrate(store)
        assert store.read(tree.checkpoint)[1:] == (0, mth(()))
        for size, leaf in enumerate(LEAVES, start=1):
            store.write(lambda c, leaf=leaf: (enqueue(c, [leaf.decode()]), sealing.seal_queued(c)))
            assert store.read(tree.checkpoint)[1:] == (size, mth(LEAVES[:size]))
        with store.snapshot() as connection:
            stored, random = tree.StoredTree(connection), Random(0)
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
