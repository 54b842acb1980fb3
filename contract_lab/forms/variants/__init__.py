"""One problem at several sets of parameters: the scenarios of `Robust`, and the types of `Screening`."""
