"""A repeated contract, as a recursion over the utility that the agent is promised."""
