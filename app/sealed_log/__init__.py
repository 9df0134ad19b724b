"""The sealed log: one append-only Merkle tree over auctions, entries, versions and statements.

`leaves` makes a line of text for each row, `sealing` appends those, and `tree` reads them and their
proofs. `merkle` has the arithmetic, and `signing` writes checkpoints.
"""
