"""Examine a long-term contract: that its policy is feasible, what it earns, and what no other contract can beat."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch

from contract_lab.core.certificate import Certificate
from contract_lab.core.promises import Plans, Promises, Stage, no_plans
from contract_lab.core.repeated import Repeated, Terms
from contract_lab.core.repeated_solution import RepeatedSolution
from contract_lab.forms.finite.menu import ScheduleMenu
from contract_lab.forms.premises import stage_premise
from contract_lab.forms.repeated.claim import RepeatedProposal
from contract_lab.forms.repeated.promises import Ask, first_promise, gap_scale
from contract_lab.forms.repeated.stage import both_utilities, read_stage, stage_menu
from contract_lab.model.expectations import shaped_action
from contract_lab.verify.findings import Findings, Look
from contract_lab.verify.repeated.bounds import Duality, UpperBound
from contract_lab.verify.repeated.commitment import broken_rule

KEPT = 1e-10  # of the size of its terms, by which a promise or an incentive may miss: a hundred times the solver's aim
CROSSED = 1e-8  # of u1: what such a miss can add where the value is steep, so that bounds which meet cross
PLAN_ENTRIES_AT_ONCE = 2**21  # actions times plans times outcomes in memory at once


class _Checked(NamedTuple):
    """One date's plans, as the user's functions value them."""

    value: np.ndarray  # [plans] given the next date's values
    broken: float  # the worst miss of a promise or a bound, relative to its terms
    deviation_gain: float  # the agent's best gain from deviating, in the plan where it is largest relative to its terms
    terms: float  # those terms
    deviation: int


def examine_repeated(proposal: RepeatedProposal, look: Look) -> list[Findings]:
    with np.errstate(all="ignore"):
        return [_examine(proposal, stage_menu(look.model, int(proposal.lanes[0])))]


def _examine(proposal: RepeatedProposal, menu: ScheduleMenu) -> Findings:
    problem, claim = menu.problem, proposal.candidates[0]
    assert isinstance(problem, Repeated)
    terms, premise = problem.terms, stage_premise(menu)
    stage = read_stage(menu, premise)
    ask = first_promise(menu, stage, terms)
    duality, proved = Duality(menu, premise, stage, terms, proposal), premise.missing is None
    proved &= not terms.renegotiation_proof
    if not proposal.plans:
        bound = duality.by_date() if terms.periods else duality.for_ever(None)
        return _without_a_policy(menu, stage, terms, ask, bound, proved)
    plans, checks = _proved_plans(menu, stage, terms, proposal.plans)
    first, promise = plans[0], ask.promise if ask.exactly else claim.u2
    outside = max(first.promise[0] - promise, promise - first.promise[-1], ask.promise - promise, 0.0)
    broken = np.max(
        [
            outside / (abs(promise) + stage.effort + 1e-300),
            *(x.broken for x in checks),
            broken_rule(stage, terms, plans),
        ]
    )
    worst = max(checks, key=lambda x: x.deviation_gain / x.terms)
    deviates = worst.deviation_gain > KEPT * worst.terms
    feasible = broken <= KEPT and not deviates
    sustained = Promises(first.next_promises.min(), first.next_promises.max()) if feasible else None
    ceilings = (duality.by_date() if terms.periods else duality.for_ever(sustained)).ceilings
    lower = float(first.value_at(promise))
    upper = float(ceilings[0].lines_from(*ask).min()) if ceilings else math.nan
    pay = stage.price * np.interp(promise, first.promise, (stage.chances[first.action] * first.wages).sum(1))
    size, gap = gap_scale(stage, terms, lower, pay), proposal.assignment.settings.gap
    lower = upper if 0 < lower - upper <= CROSSED * size else lower
    if not proved:  # the ceilings still tell whether the search has converged, but the user gets none
        ceilings = [ceiling._replace(height=np.full_like(ceiling.height, math.inf)) for ceiling in ceilings]
    certificate = Certificate(
        principal_stationarity=0.0 if abs(upper - lower) <= gap * size else math.nan,
        agent_stationarity=0.0,
        deviation_gain=math.nan if worst.deviation_gain == -math.inf else worst.deviation_gain,
        deviation_action=menu.actions[worst.deviation].tolist() if deviates else None,
        constraint_violation=float(broken),
        searched=_what_holds(terms, plans) if feasible else "the policy is not feasible",
        evidence="proof" if proved else "search",
        lower_bound=lower if feasible else -math.inf,
        upper_bound=upper if proved else math.nan,
    )
    return Findings(
        u1=lower,
        u2=promise,
        certificate=certificate,
        allowed=KEPT,
        move=0.0,
        u1_scale=gap * size / KEPT,  # so that the solver's own u1 need agree only to within the gap
        deviation_slack=KEPT * worst.terms,
        gain_slack=gap * size,
        finite=math.isfinite(lower),
        none_feasible=False,
        cause=_cause(not feasible, abs(upper - lower) / size, gap, premise.missing, terms),
        notes=premise.notes,
        record=functools.partial(_record, menu, stage=stage, plans=tuple(plans), ceilings=tuple(ceilings)),
    )


def _without_a_policy(
    menu: ScheduleMenu, stage: Stage, terms: Terms, ask: Ask, bound: UpperBound, proved: bool
) -> Findings:
    """The solver found no contract. The ceilings may show that there is none."""
    rules, kept = " and ".join(f"{name}={value}" for name, value in terms.rules.items()), bound.first_promises
    ruled_out = kept is None or not ask.is_among(stage, kept)
    if kept is None:
        found, cure = f"no promise can be sustained under {rules}", "Lower an outside option, or drop a rule."
    elif ruled_out:
        found = f"under {rules} a first promise must lie from {kept.low:.7g} to {kept.high:.7g}"
        cure = "Change the promise or the reservation utility, or loosen a rule."
    else:
        found = f"no policy was found that holds under {rules}, though the bounds leave room for one"
        cure = "Raise outer_steps, or loosen a rule: the problem may lie on the edge of what can be sustained."
    upper = -math.inf if ruled_out else float(bound.ceilings[0].lines_from(*ask).min())
    certificate = Certificate(
        constraint_violation=math.inf,
        searched=found,
        evidence="proof" if proved else "search",
        lower_bound=-math.inf,
        upper_bound=upper if proved else math.nan,
    )
    return Findings(
        u1=math.nan,
        u2=math.nan,
        certificate=certificate,
        allowed=KEPT,
        move=0.0,
        u1_scale=0.0,
        deviation_slack=0.0,
        gain_slack=0.0,
        none_feasible=ruled_out,
        cause=f"{found[0].upper()}{found[1:]}. {cure}",
        record=functools.partial(_record, menu, stage=stage, plans=(), ceilings=()),
    )


def _proved_plans(
    menu: ScheduleMenu, stage: Stage, terms: Terms, claimed: list[Plans]
) -> tuple[list[Plans], list[_Checked]]:
    """The same plans, with values that they are proved to earn."""
    if terms.periods is None:
        (plans,) = claimed
        check = _check(menu, stage, terms.discount, plans, plans)
        # One period is a monotone contraction, so what it takes off the claim, for ever, leaves a lower bound.
        shortfall = np.max(plans.value - check.value, initial=0.0) * terms.annuity()
        return [plans._replace(value=plans.value - shortfall)], [check]
    dates, checks = [no_plans(stage.chances.shape[1])], []
    for date in reversed(range(terms.periods)):
        checks.append(_check(menu, stage, terms.discount, claimed[date], dates[-1]))
        dates.append(claimed[date]._replace(value=checks[-1].value))
    return dates[:0:-1], checks


def _check(menu: ScheduleMenu, stage: Stage, discount: float, plans: Plans, after: Plans) -> _Checked:
    rows, own = np.arange(len(plans.promise)), stage.chances[plans.action]
    pieces = np.array_split(rows, 1 + len(rows) * stage.chances.size // PLAN_ENTRIES_AT_ONCE)
    sums = [_expectations(menu, stage.chances, discount, plans.only(piece)) for piece in pieces]
    profit, utility, sizes = (np.concatenate(x, 1) for x in zip(*sums, strict=True))  # [actions, plans]
    kept, sizes = utility[plans.action, rows], sizes + sizes[plans.action, rows] + stage.effort + 1e-300
    size = sizes[plans.action, rows]
    beyond = np.abs(plans.next_promises - plans.next_promises.clip(after.promise[0], after.promise[-1])).max(1)
    broken = np.max(np.maximum(np.abs(kept - plans.promise), beyond) / size)
    if not ((plans.wages >= stage.floor) & (plans.wages <= stage.cap)).all() or not (np.diff(plans.promise) > 0).all():
        broken = math.inf
    gains = np.where(menu.is_open[:, None], utility - kept, -math.inf)
    deviation, row = np.unravel_index((gains / sizes).argmax(), gains.shape)
    value = profit[plans.action, rows] + discount * (own * after.value_at(plans.next_promises)).sum(1)
    return _Checked(value, broken, float(gains[deviation, row]), sizes[deviation, row], int(deviation))


def _expectations(
    menu: ScheduleMenu, chances: np.ndarray, discount: float, plans: Plans
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """[actions, plans] this period's profit, the agent's discounted sum, and the size of its terms."""
    u1, u2 = both_utilities(menu, plans.wages)
    later = discount * plans.next_promises
    profit, utility, size = ((chances[:, None] * x).sum(2) for x in (u1, u2 + later, np.abs(u2) + np.abs(later)))
    return profit, utility, size


def _what_holds(terms: Terms, plans: list[Plans]) -> str:
    checked = ", ".join(["promise keeping", *terms.rules])
    return f"{checked} and incentives hold in all {sum(len(x.promise) for x in plans):,} plans"


def _cause(infeasible: bool, gap: float, allowed: float, missing: str | None, terms: Terms) -> str:
    if infeasible:
        missed = "a promise, a limit on commitment" if terms.rules else "a promise"
        return f"The policy misses {missed} or an incentive. Rescale the utilities so that their changes are not tiny."
    if missing is not None:
        return f"Other wages may earn more than this policy does. The recursion needs concave utilities, and {missing}."
    compared = "Two estimates of u1" if terms.renegotiation_proof else "The bounds on u1 hold, but"
    return (
        f"{compared} differ by {gap:.1e} of its size, above solver.gap={allowed:g}. "
        "Raise that gap or outer_steps, or narrow the wage's bounds."
    )


def _record(menu: ScheduleMenu, **fields: Any) -> RepeatedSolution:
    """`a` and `t` are read from the checked policy."""
    solution = RepeatedSolution(**fields)
    if not solution.converged:
        return solution
    plan = solution.policy()[0]
    a, t = menu.actions[plan.action], torch.as_tensor(plan.wages).to(menu.actions)
    history = dataclasses.replace(solution.history, a=a[None], t=t[None])
    return dataclasses.replace(solution, a=shaped_action(menu.problem, a), t=t, history=history)
