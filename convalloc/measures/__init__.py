"""Labelled convex functions of a design's unknowns, their estimators, and limits on them."""
