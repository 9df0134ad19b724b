"""PyArrow, which only archives need, and so may not be installed."""

from app.core.errors import ClearslotError

try:
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.fs as pafs
    import pyarrow.parquet as pq
except ImportError:
    raise ClearslotError("Archives need PyArrow: pip install 'clearslot[archive]'") from None

__all__ = ["pa", "pafs", "pc", "pq"]
