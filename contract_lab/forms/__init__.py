"""What form a problem has, which decides how it can be solved and what can be proved."""
