"""Files too large for memory, reduced to groups of rows by DuckDB."""
