"""The newton solver for problems small enough to hold their Hessians."""
