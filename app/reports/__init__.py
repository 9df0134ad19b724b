"""Reports of spend and sales, which are read from running totals and not from the ledger.

Billing puts each entry in `app.billing.totals_queue`. `totals` adds the queue to the tables,
`queries` adds those up for a period, and `spend` formats the answer. `recount` checks and mends
them.
"""
