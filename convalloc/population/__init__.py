"""Who is surveyed and how: strata, groups, estimands and designs."""
