"""Sponsored listings: the index that finds ads for a search, and their learned click rates."""
