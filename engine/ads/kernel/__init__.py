"""The inner loops between bids and a market, compiled like `engine.kernel`.

`unpack` and `charges` work on floats alone. The others run on rationals too, under the same rules.
"""
