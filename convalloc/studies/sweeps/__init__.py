"""One problem solved over many values of its limits and parameters."""
