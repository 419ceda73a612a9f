"""Work that solves or samples a problem many times. Each study builds its own report."""
