"""Labelled convex functions of the stratum sample sizes."""
