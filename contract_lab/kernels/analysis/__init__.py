"""Facts about a function at every point, derived from the operations that it runs."""
