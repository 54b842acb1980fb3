"""An equilibrium among principals."""
