"""Guess from a table's columns what its rows are, and what each column holds."""
