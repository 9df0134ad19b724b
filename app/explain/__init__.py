"""Answers "why this price?": replay, explanation and comparison of one auction."""
