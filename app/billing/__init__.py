"""The ledger of impressions and clicks, and reports from it."""
