"""The newton solver for a free wage schedule, through the convex dual of its cost."""
