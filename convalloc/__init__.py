"""Certified optimal sample allocation for stratified surveys."""
