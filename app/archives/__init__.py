"""Archives: Parquet files with all that an audit of a period needs, and no database."""
