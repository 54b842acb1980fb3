"""Examine a long-term contract."""
