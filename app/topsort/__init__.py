"""An unofficial adapter for part of Topsort's API. It translates, and decides nothing itself."""
