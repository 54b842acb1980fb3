"""Several agents, through the solvers of one."""
