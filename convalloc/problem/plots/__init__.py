"""The plots of a design and of its limits, drawn from their tables."""
