"""The solver's inner loops, written once as plain Python over arrays.

Compiled by Numba they run on floats. Uncompiled they run on arrays of rationals, so they hold no
float literal and never divide one integer by another.

docs/background/algorithm.md explains the method.
"""
