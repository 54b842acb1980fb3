"""Examine an answer with finitely many actions."""
