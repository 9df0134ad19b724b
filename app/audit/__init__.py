"""Answers "is the bill right?": audits of the ledger and the sealed log."""
