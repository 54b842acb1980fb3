"""Measure a free schedule for a continuous action."""
