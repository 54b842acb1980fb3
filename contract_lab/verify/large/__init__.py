"""The examiner of problems too large for a Hessian."""
