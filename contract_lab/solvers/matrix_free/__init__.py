"""The newton solver for large problems and custom projections: no Hessian is ever formed."""
