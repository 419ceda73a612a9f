"""Frames larger than memory, summarised to cells by DuckDB."""
