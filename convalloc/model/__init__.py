"""A problem's statement, compiled to arrays, and its answers labelled back."""
