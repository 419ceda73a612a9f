"""Validated strata, their domains, and household links."""
