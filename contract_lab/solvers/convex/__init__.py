"""The cheapest contract that implements one action, where that problem is linear or convex. It works in NumPy."""
