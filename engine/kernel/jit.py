"""How kernel code is compiled and cached."""

import hashlib
import inspect
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload, register_jitable

from engine.rational import Scalar

Function = TypeVar("Function", bound=Callable[..., Any])

# Division by zero gives inf or NaN, which the check rejects; the exact solver then takes over.
_OPTIONS = {"error_model": "numpy"}


def step(function: Function) -> Function:
    """Let compiled code call `function`, which stays plain Python for exact arithmetic."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def leaf(function: Function) -> Function:
    """A `step` that allocates nothing, and so is spared reference counting on every call."""
    return cast(Function, register_jitable(_nrt=False, forceinline=True, **_OPTIONS)(function))


def compiled(function: Function, *, slow: bool = False) -> Function:
    """The float version of a `step`, compiled on first use and cached on disk.

    One that may be `slow` gives up the GIL. Getting that back costs more than the others take.
    """

    def entry(*arguments: Any) -> Any:
        return function(*arguments)

    # Numba's cache sees neither edits in other files nor bounds checking, so its name holds both.
    # A function from outside the engine's kernels must keep its helpers in its own file.
    constants = [value for value in function.__globals__.values() if isinstance(value, int | float)]
    own = zlib.crc32(Path(inspect.getfile(function)).read_bytes() + repr(constants).encode())
    checked = bool(numba.config.BOUNDSCHECK)
    entry.__qualname__ = f"{function.__name__}_{_version()}_{own:x}_{checked:d}"
    try:
        kernel = numba.njit(cache=True, nogil=slow, **_OPTIONS)(entry)
    except RuntimeError:  # no cache folder is writable
        return cast(Function, numba.njit(nogil=slow, **_OPTIONS)(entry))
    _remove_other_versions(Path(kernel.stats.cache_path))
    return cast(Function, kernel)


@cache
def _version() -> str:
    sources = sorted(Path(__file__).parents[1].glob("**/kernel/*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]


@cache
def _remove_other_versions(folder: Path) -> None:
    """What was compiled from other sources would never be loaded again."""
    for path in folder.glob(f"{Path(__file__).stem}.*.nb[ci]"):
        if _version() not in path.name:
            with suppress(OSError):
                path.unlink()


EXACT_STEP_COST = 400


def step_cost(number: Scalar) -> int:
    """What one operation on `number` costs, in units of one compiled step on floats."""
    bits: int = number.denominator.bit_length()
    return EXACT_STEP_COST + bits // 2 + bits * bits // 50_000


overload(step_cost, strict=False)(lambda number: lambda number: 1)
