"""Work that solves or samples a problem many times."""
