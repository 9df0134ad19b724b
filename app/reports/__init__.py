"""Reports of spend and sales. `totals` keeps running totals, and `queries` adds them up."""
