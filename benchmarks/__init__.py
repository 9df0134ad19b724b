"""Seeded benchmarks on synthetic auctions. `make bench` runs them, and prints Markdown tables."""
