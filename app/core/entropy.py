"""Secure random numbers, read in bulk because each system call releases the GIL."""

import os
import struct

_pool: list[int] = []

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.clear)


def random_64_bits() -> int:
    while True:
        try:
            return _pool.pop()
        except IndexError:
            _pool.extend(struct.unpack("512Q", os.urandom(4096)))
