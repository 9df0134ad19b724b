"""Forecasts what other floors or values would have done, from a sample of stored auctions."""
