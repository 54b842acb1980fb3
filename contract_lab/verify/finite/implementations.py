"""What the user is told of each action: its cheapest contract, its bound, or why it cannot be implemented."""

from __future__ import annotations

import functools
import math

import numpy as np
import torch

from contract_lab.core.choice_solution import Implementation
from contract_lab.forms.finite.claim import Attempt, ChoicesProposal
from contract_lab.forms.finite.menu import NOBODY, Menu
from contract_lab.model.expectations import PRINCIPAL
from contract_lab.numerics.linear_programs import Outcome
from contract_lab.verify.finite.bounds import Bound, dual_bounds
from contract_lab.verify.finite.claimed import (
    allowed_distance,
    premise_of,
)
from contract_lab.verify.finite.measures import measure


def implementation(menu: Menu, action: int, attempt: Attempt, bound: Bound) -> Implementation:
    """The record of one action. It is ruled out or impossible only if the judge's own bound proves so."""
    record = functools.partial(Implementation, action=action, name=menu.choices.name(action))
    proved = bound.value if bound.proved else math.nan
    if attempt.outcome not in (Outcome.SOLVED, Outcome.INFEASIBLE):
        return record(
            status="ruled_out" if attempt.outcome == Outcome.BEATEN and bound.proved else "unknown", upper_bound=proved
        )
    rows = menu.requirements(action)
    used = np.flatnonzero(attempt.y)
    weights = {int(rows.other[row]): float(attempt.y[row]) for row in used if rows.other[row] != NOBODY}
    if attempt.outcome == Outcome.INFEASIBLE:
        shown = proved == -math.inf
        mix = {x: y / sum(weights.values()) for x, y in weights.items()} if shown and len(weights) == len(used) else {}
        return record(status="impossible" if shown else "unknown", upper_bound=proved, beaten_by=mix)
    t = menu.actions.new_tensor(attempt.t)
    u1 = float(menu.values(menu.everyone[[action]], t[None])[0, PRINCIPAL])
    cost, contract = menu.expected_pay(action, t), menu.contracts(t[None])[0]
    return record(status="implemented", u1=u1, cost=cost, upper_bound=proved, t=contract, binding=weights)


@torch.no_grad()
@np.errstate(all="ignore")
def every_action(proposal: ChoicesProposal) -> tuple[Implementation, ...]:
    """Hold the solver's answer for each action to its rows and to its own bound."""
    found, premise = {}, None
    for menu, attempts in proposal.every_action():
        premise, allowed = premise or premise_of(menu), allowed_distance(proposal, menu)
        by_duality = proposal.method != "search" and (premise.separable or premise.relaxed is not None)
        bounds = dual_bounds(menu, premise, attempts) if by_duality else dict.fromkeys(attempts, Bound())
        for action, attempt in attempts.items():
            if attempt.outcome == Outcome.SOLVED:
                measured = measure(menu, action, menu.actions.new_tensor(attempt.t), allowed)
                gap = abs(bounds[action].value - measured.value(PRINCIPAL)) - bounds[action].rounding
                if (measured.misses > 10).any() or (by_duality and gap > allowed * measured.u1_scale):
                    attempt = attempt._replace(outcome=Outcome.FAILED)
            found[action] = implementation(menu, action, attempt, bounds[action])
    return tuple(found[action] for action in sorted(found))


def cause_of_infeasibility(menu: Menu, attempts: dict[int, Attempt], chosen: Implementation) -> str | None:
    """Why the chosen action cannot be implemented, if that is proved."""
    attempt = attempts[chosen.action]
    if attempt.outcome != Outcome.INFEASIBLE or chosen.status != "impossible":
        return None
    if chosen.beaten_by:
        mix = ", ".join(f"{menu.choices.name(x)} with chance {share:.4g}" for x, share in chosen.beaten_by.items())
        return f"No contract within the bounds implements {chosen.name}: the agent always prefers {mix}."
    rows = menu.requirements(chosen.action)
    names = "; ".join(menu.row_name(rows, row) for row in np.flatnonzero(attempt.y)[:6])
    which = chosen.name if len(menu.asked) == 1 else f"any action. For {chosen.name}"
    return f"No contract within the bounds implements {which}: these cannot all hold: {names}."
