"""Answers to "what if", from a sample of stored auctions."""
