"""Random models with known optima, against which `converged` is audited."""
