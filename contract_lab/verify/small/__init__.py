"""Examine an answer to a problem that is small enough to hold its Hessians."""
