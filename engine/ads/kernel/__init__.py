"""The inner loops between bids and a market, compiled like `engine.kernel`.

An auction passes through `packed`, `unpack`, `screen`, `reduction`, `envelope` and `charges`.
`reduction` and `envelope` run on rationals too, under the same rules.
"""
