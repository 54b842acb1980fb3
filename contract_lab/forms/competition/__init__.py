"""Principals who compete through their contracts, as a game in those contracts alone."""
