"""ATen's operations, written out on a scalar graph."""
