"""References and metrics."""
