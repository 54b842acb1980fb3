"""The search over the pieces of a model with kinks, jumps or limits on the agent."""
