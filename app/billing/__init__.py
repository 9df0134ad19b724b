"""Billing. ledger.py bills impressions and clicks, and entries.py lists them."""
