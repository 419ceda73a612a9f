"""Problem files, the examples, and the tables of other tools."""
