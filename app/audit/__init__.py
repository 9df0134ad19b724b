"""Replay, explanation and comparison of auctions."""
