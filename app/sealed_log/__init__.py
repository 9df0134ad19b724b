"""The sealed log: one append-only Merkle tree over all that is stored."""
