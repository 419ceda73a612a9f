"""Strata from a frame that is never held in memory."""
