"""The tolerances that several methods share. Each is relative, so none depends on the units of a model."""

from __future__ import annotations

import sys

EPS = sys.float_info.epsilon
TINY = 1e-290  # keeps a quotient finite, and changes no number that matters
ROUNDING = 16 * EPS  # relative error allowed in a computed utility
NO_RELIEF = 1e-2  # share of a violation that a step of one size removes, below which the search for feasibility is over
FAR = 1e12  # scales from the centre at which a variable counts as having run away
REMOTE = 3.0  # scales along an open side beyond which a perfectly flat utility counts as saturated
NEGLIGIBLE = 1e-3  # share of a tolerance or a slack that cannot change a verdict
SLACK = 1e-9  # a gain counts if it is more than a relative move of this length would bring
PARAMETER_NUDGE = 1e-5  # step of a central difference in a parameter; it balances truncation against rounding


def sum_rounding(terms: int) -> float:
    """Relative error allowed in a utility that sums this many terms. Equal terms round alike, so it adds up."""
    return ROUNDING * (1 + terms / 16)
