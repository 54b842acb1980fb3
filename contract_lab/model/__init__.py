"""A user's functions, checked and batched."""
