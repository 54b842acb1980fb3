"""Check that no history of a policy leads either side to walk away, or both to renegotiate.

A history matters only through the promise that it leaves. So it is enough to check the next promise of every outcome
of every plan, including the outcomes that only a deviation can bring.
"""

from __future__ import annotations

import numpy as np

from contract_lab.core.promises import Plans, Stage
from contract_lab.core.repeated import Terms
from contract_lab.numerics.tolerances import ROUNDING, TINY


def broken_rule(stage: Stage, terms: Terms, plans: list[Plans]) -> float:
    """The worst miss of a limit on commitment, relative to its terms. The plans hold the values that they earn."""
    if terms.periods is None:
        return _miss(stage, terms, 1, plans[0].next_promises, plans[0])
    misses = [_miss(stage, terms, date, plans[date - 1].next_promises, plans[date]) for date in range(1, len(plans))]
    return float(np.max(misses, initial=0.0))


def _miss(stage: Stage, terms: Terms, date: int, owed: np.ndarray, plans: Plans) -> float:
    """The worst miss where `date` opens with one of the promises `owed`."""
    (agents, principals), value = terms.outside(date), plans.value_at(owed)
    utility = np.abs(owed) + stage.effort + TINY
    money = np.abs(value) + terms.annuity(date) * abs(stage.mean_revenue.max()) + TINY
    misses = [(agents - owed) / utility, (principals - value) / money]
    if terms.renegotiation_proof:  # below her highest favourite, a rise would help him and cost her nothing
        best = plans.value.max()
        misses.append((plans.promise[plans.value >= best - ROUNDING * abs(best)].max(initial=-np.inf) - owed) / utility)
    return float(np.max(misses, initial=0.0))
