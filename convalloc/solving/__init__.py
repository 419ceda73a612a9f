"""Optimisation on arrays alone: nothing here knows a survey word."""
