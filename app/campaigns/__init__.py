"""Standing bids: campaigns, their ads, and their budgets."""
