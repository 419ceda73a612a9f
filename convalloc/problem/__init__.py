"""`Problem` and its answers. Each answer builds the `Contents` of its own report."""
