"""Labels joined to arrays and back: the inside of a problem and its results."""
