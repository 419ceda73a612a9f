"""Whole-number points near an optimum, and bounds on the best of them."""
