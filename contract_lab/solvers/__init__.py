"""Numerics only: nothing here knows a model's name, gradient or optimum."""
