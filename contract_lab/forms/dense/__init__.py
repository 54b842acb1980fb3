"""A problem that is small enough to hold its Hessians, as a program in z = (action, contract)."""
