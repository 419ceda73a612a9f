__version__ = "0.1.0"

# Of saved JSON results.
RESULT_FORMAT = 1
