"""Draw the sample: which sizes, by which lottery, and the table that comes of it."""
