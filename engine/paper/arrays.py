"""Reads NumPy, pandas and SciPy containers by position, and keeps each number's own type.

A float32 0.1 that is widened on the way is no longer read as 1/10. Neither pandas nor SciPy is
imported: whoever holds one of their objects has already done so.
"""

import math
import sys
from decimal import Decimal
from typing import Any

import numpy as np

from engine.errors import MarketError, TooLargeError

_MOST_SPARSE_CELLS = 50_000_000
_FLOATS = (float, np.floating, Decimal)


def unpacked(items: Any) -> Any:
    """Something that yields the container's rows, or its items if it has one dimension."""
    if isinstance(items, list | tuple):
        return items
    if is_sparse(items):
        return _sparse_cells(items)
    if pandas := sys.modules.get("pandas"):
        if isinstance(items, pandas.DataFrame):
            columns = [_column(column) for _, column in items.items()]
            return [[column[row] for column in columns] for row in range(len(items))]
        if isinstance(items, pandas.Series):
            return _column(items)
    if isinstance(items, np.ma.MaskedArray) and items.ndim:
        return np.ma.MaskedArray(np.asarray(items), np.ma.getmaskarray(items))
    if hasattr(items, "__array__"):  # np.matrix, and other libraries' tables, which yield columns
        array = np.asarray(items)
        return array if array.ndim else array[()]
    return items


def flattened(items: Any) -> Any:
    """A row of an `np.matrix` or of a sparse matrix still has two dimensions."""
    if (isinstance(items, np.matrix) or is_sparse(items)) and items.ndim == 2 and 1 in items.shape:
        return [cell for row in unpacked(items) for cell in row]
    return items


def is_sparse(items: Any) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return bool(sparse and sparse.issparse(items))


def edge_or_none(cell: Any, buyer: int, good: int) -> Any:
    """`None` for every way of saying that the buyer never takes the good."""
    if isinstance(cell, _FLOATS):
        if cell.is_nan() if isinstance(cell, Decimal) else cell != cell:
            raise MarketError(
                "a cell must be finite, not NaN; use None for a good that the buyer would never "
                "take, or -inf in an array or DataFrame, where None turns into NaN",
                buyer=buyer,
                good=good,
            )
        return None if cell == -math.inf else cell
    if isinstance(cell, np.ma.MaskedArray) and np.ma.getmaskarray(cell).all():
        return None
    return None if cell is getattr(sys.modules.get("pandas"), "NA", None) else cell


def _column(series: Any) -> list[Any]:
    kind = getattr(series.dtype, "numpy_dtype", None)  # nullable and Arrow types have one
    if kind is None or kind.kind != "f":
        return list(series.array)
    numbers = series.to_numpy(kind, na_value=0)
    return [None if gap else number for number, gap in zip(numbers, series.isna(), strict=True)]


def _sparse_cells(matrix: Any) -> Any:
    """A stored zero is a value of 0, and a cell that is not stored is masked."""
    if math.prod(matrix.shape) > _MOST_SPARSE_CELLS:
        raise TooLargeError(
            f"the sparse matrix has {math.prod(matrix.shape):,} cells, absent ones included, and "
            f"the limit is {_MOST_SPARSE_CELLS:,}; solve its connected parts one by one"
        )
    stored = matrix.tocoo()
    absent = np.ones(matrix.shape, bool)
    absent[(stored.row, stored.col) if matrix.ndim == 2 else stored.coords] = False
    return np.ma.MaskedArray(matrix.toarray(), absent)
