"""Answers "what is this advertiser asked to pay?", with a figure that never changes.

`closing` makes a period's statements, `credits` gives money back, and `store` reads them all.
"""
