"""Finitely many actions: a menu of them, and the rows under which the agent takes each."""
