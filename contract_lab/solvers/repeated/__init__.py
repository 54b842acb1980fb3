"""Repeated moral hazard: a policy from below, and multipliers from above."""
