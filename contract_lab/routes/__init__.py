"""Which solver takes a problem, and what happens when the judge does not pass its answer."""
