"""Any user's file as labels and numbers, and the writing of a file whole."""
