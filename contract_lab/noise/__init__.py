"""Laws of the noise, the kinks of a utility, and rules of integration."""
