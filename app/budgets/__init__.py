"""Budgets and pacing: what a campaign has spent, may still spend, and bids meanwhile.

`charging` cuts each charge to its campaign's budgets, and is all that keeps spend within them.
`status` slows a campaign down beforehand, so that few charges need cutting: `pending` reserves
money for clicks that may still come, and `pacing` spreads the rest over time.
`tracker` and `cache` keep the result in each worker's memory, for auctions to read.
"""
