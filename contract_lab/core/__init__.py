"""The problem, the noise and the solution: small immutable types."""
