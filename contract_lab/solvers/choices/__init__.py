"""Finitely many actions: the cheapest contract for each, and then the best action (Grossman and Hart 1983)."""
