"""The examiner of a model with kinks, jumps or limits on the agent."""
