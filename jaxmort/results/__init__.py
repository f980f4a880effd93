"""`Fit` and `Bootstrap`, their tables, and saving them."""
