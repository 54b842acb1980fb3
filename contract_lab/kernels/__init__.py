"""Evaluate a model and its derivatives for many points at once, compiled or eagerly."""
