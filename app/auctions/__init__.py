"""Clearing, storing and fetching auctions."""
