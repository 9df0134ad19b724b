"""Billing. ledger.py bills impressions and clicks, and reports.py adds them up."""
