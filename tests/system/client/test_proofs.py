"""The client waits for an auction to be sealed."""

import base64
import hashlib

from app.client import Client
from tests.support.auctions import example, unique


def test_a_proof_is_waited_for_and_leads_to_a_checkpoint(api):
    with Client(api.url, retries=10) as ads:
        earlier = ads.prove_auction(ads.clear(example(id=unique())).id)
        made = ads.clear(example(id=unique()))
        ads.prove_auction(made.id)
        _, size, root = ads.checkpoint().splitlines()[:3]
        proof = ads.prove_auction(made.id, size=int(size), digest=made.digest)
        assert ads.prove_consistency(earlier.size, proof.size).hashes
    node = hashlib.sha256(f"\0auction {made.id} {made.digest}".encode()).digest()
    index, last = proof.index, proof.size - 1
    for sibling in proof.hashes:
        while index == last and index % 2 == 0:  # it has no sibling at this level
            index, last = index // 2, last // 2
        node = hashlib.sha256(b"\1" + (sibling + node if index % 2 else node + sibling)).digest()
        index, last = index // 2, last // 2
    assert node == base64.b64decode(root)
