"""Sponsored listings: the index that finds ads for a search, and their learned click rates.

`tokenizer` turns keywords and queries into integers, and `index` matches them. `rate_model` has the
formula of a click rate, and `click_rates` feeds and shares it. `app.auctions.search` calls both.
"""
