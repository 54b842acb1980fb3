"""Measure a contract for finitely many actions: every deviation and constraint, and then a proof or a search."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.certificate import Certificate
from contract_lab.core.choice_solution import ChoiceSolution, Implementation
from contract_lab.core.solution import Statics
from contract_lab.forms.finite.claim import Attempt, Attempts, ChoicesProposal
from contract_lab.forms.finite.menu import NOBODY, Menu, Requirements, ScheduleMenu
from contract_lab.forms.finite.menus import menu_of
from contract_lab.forms.finite.profiles import ProfileMenu
from contract_lab.forms.premises import Premise, menu_premise
from contract_lab.model.expectations import AGENT, PRINCIPAL
from contract_lab.model.free_wage import FreeWage
from contract_lab.numerics.autograd import slope
from contract_lab.numerics.linear_programs import Outcome
from contract_lab.numerics.tolerances import ROUNDING, TINY
from contract_lab.verify.active_bounds import active_bounds
from contract_lab.verify.findings import Findings, Look
from contract_lab.verify.finite.bounds import Bound, dual_bounds
from contract_lab.verify.finite.equilibria import with_other_profiles
from contract_lab.verify.finite.statics import Sensitivity
from contract_lab.verify.finite.stationarity import examine_locally
from contract_lab.verify.grid_checks import allowed_on, mass_lost

# Each entry is moved by this share of itself, to see how much of a value the contract accounts for.
ENTRY_STRETCH = 0.01

_NO_METHOD = (
    "This answer comes from a search, and has no proof: the model is concave, but a linear or convex program also "
    "needs finite values, a linear or a smooth and strictly concave utility, and the same bounds on every wage."
)


class _Measured(NamedTuple):
    """One action under one contract."""

    rows: Requirements
    values: Tensor  # [actions, columns]
    spare: np.ndarray  # [rows]
    slack: np.ndarray  # [rows] a miss too small to count
    stakes: float  # of u1

    @property
    def misses(self) -> np.ndarray:
        """[rows] in slacks; NaN counts as a miss."""
        return np.nan_to_num(np.where(self.rows.equal, np.abs(self.spare), -self.spare) / self.slack, nan=np.inf)

    def worth(self, column: int) -> float:
        return float(self.values[self.rows.action, column])


@np.errstate(all="ignore")
def examine_choices(proposal: ChoicesProposal, look: Look) -> list[Findings]:
    solved, action, claim = _solvers_menu(proposal, look), proposal.chosen, proposal.candidates[0]
    menu = _own_menu(proposal, solved, look)
    attempts, allowed = _attempts_on(proposal, menu), _allowed(proposal, menu)
    attempt = attempts[action]
    t = menu.actions.new_tensor(attempt.t)
    measured = _measure(menu, action, t, allowed)
    premise = _premise(menu)
    by_duality = proposal.method != "search" and not _is_sampled(menu)
    bounds = dict.fromkeys(menu.asked, Bound()) | (dual_bounds(menu, premise, attempts) if by_duality else {})
    considered = {x: _implementation(menu, x, attempts[x], bounds[x]) for x in attempts}
    found = Findings(
        u1=measured.worth(PRINCIPAL),
        u2=measured.worth(AGENT),
        certificate=_agent_certificate(menu, measured, attempt, allowed),
        allowed=allowed,
        move=0.0,
        stakes=measured.stakes,
        deviation_slack=_worst_deviation(measured)[1],
        gain_slack=allowed / 10 * measured.stakes + bounds[action].rounding + ROUNDING * abs(measured.worth(PRINCIPAL)),
        finite=bool(measured.values[action].isfinite().all() and not measured.values.isnan().any()),
        none_feasible=all(
            x in attempts and attempts[x].outcome == Outcome.INFEASIBLE and (bound.value < 0 or not by_duality)
            for x, bound in bounds.items()
        ),
        cause=_cause(menu, attempts, considered[action]),
        notes=premise.notes or ((_NO_METHOD,) if not by_duality else ()),
        sensitivity=_sensitivity(proposal, solved, allowed),
        record=functools.partial(
            ChoiceSolution,
            chosen=dataclasses.replace(considered[action], t=claim.t),
            considered=tuple(considered.values()),
            solve_all=functools.partial(_every_action, proposal),
        ),
    )
    if not _is_as_reported(proposal, solved) or action not in menu.asked:
        return [_amended(found, constraint_violation=math.inf)]
    found = (
        _with_duals(found, proposal, solved, bounds, look)
        if by_duality
        else _with_search(found, proposal, menu, measured, look)
    )
    if isinstance(menu, ProfileMenu):
        found = with_other_profiles(found, menu, measured.values, action, float(measured.slack.max()))
    if isinstance(menu, ScheduleMenu) and (lost := mass_lost(menu.total_mass)) > allowed:
        found = dataclasses.replace(found, move=lost)
    return [found]


def _is_sampled(menu: Menu) -> bool:
    return not isinstance(menu, ScheduleMenu) and menu.model.rule.kind == "sampling"


def _premise(menu: Menu) -> Premise:
    return Premise("the noise is sampled", separable=False) if _is_sampled(menu) else menu_premise(menu)


def _amended(found: Findings, **changes: object) -> Findings:
    return dataclasses.replace(found, certificate=dataclasses.replace(found.certificate, **changes))  # type: ignore[arg-type]


def _solvers_menu(proposal: ChoicesProposal, look: Look) -> Menu:
    """Built afresh from the model, with a free wage at the outcomes where it was solved."""
    lane = int(proposal.lanes[0])
    if proposal.outcomes is None:
        return menu_of(look.model, lane)
    return ScheduleMenu(FreeWage(look.model, lane), proposal.outcomes)


def _own_menu(proposal: ChoicesProposal, solved: Menu, look: Look) -> Menu:
    """With a free wage at the judge's own outcomes. The solver's kinks only say where to end panels."""
    if proposal.outcomes is None or not look.independent:
        return solved
    menu = menu_of(look.model, solved.lane, independent=True)
    assert isinstance(menu, ScheduleMenu)
    return menu if menu.outcomes.panels is None or proposal.schedules is None else proposal.schedules.fitted(menu)


def _attempts_on(proposal: ChoicesProposal, menu: Menu) -> Attempts:
    if proposal.schedules is None or not isinstance(menu, ScheduleMenu):
        return proposal.attempts
    return proposal.schedules.on(menu)


def _allowed(proposal: ChoicesProposal, menu: Menu) -> float:
    assignment = proposal.assignment
    return allowed_on(menu.outcomes, assignment) if isinstance(menu, ScheduleMenu) else assignment.settings.tolerance


def _is_as_reported(proposal: ChoicesProposal, solved: Menu) -> bool:
    """Whether the contract that was measured is within the bounds, and is the one that the user will be shown."""
    claim, a = proposal.candidates[0], solved.actions[proposal.chosen]
    t = a.new_tensor(_attempts_on(proposal, solved)[proposal.chosen].t)
    shown = solved.contracts(t[None]).flatten()
    shown = shown if isinstance(solved, ScheduleMenu) else solved.model.settle_one(a, shown, solved.params)
    same = torch.allclose(shown, claim.t.flatten(), rtol=1e-9, atol=0, equal_nan=True)
    return same and torch.equal(claim.a.flatten().to(a), a) and not (solved.bounds.clamp(t) - t).abs().gt(0).any()


def _measure(menu: Menu, action: int, t: Tensor, allowed: float) -> _Measured:
    bounds, rows = menu.bounds, menu.requirements(action)
    step = ENTRY_STRETCH * t.abs() * (1 + torch.arange(len(t)).to(t).sin() ** 2) / 2
    moved = bounds.clamp(torch.where(t + step <= bounds.upper, t + step, t - step))
    values, stretched = menu.table(torch.stack([t, moved]))
    exposure = ((stretched - values).abs() / ENTRY_STRETCH).nan_to_num(0.0, 0.0, 0.0)
    blur = (allowed / 10 * exposure + 4 * ROUNDING * values.abs().nan_to_num(0.0, 0.0)).cpu().numpy()
    slack = blur[action, rows.column] + (rows.other != NOBODY) * blur[rows.other, rows.column] + TINY
    others = (values[:, PRINCIPAL] - values[action, PRINCIPAL]).abs().nanmedian()
    return _Measured(rows, values, rows.spare(values).cpu().numpy(), slack, float(exposure[action, PRINCIPAL] + others))


def _worst_deviation(measured: _Measured) -> tuple[int | None, float]:
    """Its row and its slack: the one that gains most beyond its slack, or else the one that gains most."""
    deviations = np.flatnonzero(measured.rows.other != NOBODY)
    if not len(deviations):
        return None, 0.0
    misses = measured.misses[deviations]
    row = deviations[misses.argmax() if misses.max() > 1 else measured.spare[deviations].argmin()]
    return int(row), float(measured.slack[row])


def _agent_certificate(menu: Menu, measured: _Measured, attempt: Attempt, allowed: float) -> Certificate:
    rows, (worst, _) = measured.rows, _worst_deviation(measured)
    violation = max(0.0, measured.misses[rows.other == NOBODY].max(initial=0.0)) * allowed / 10
    tied = rows.other[(rows.other != NOBODY) & (np.abs(measured.misses) <= 10)]
    solved = attempt.outcome == Outcome.SOLVED
    return Certificate(
        agent_stationarity=0.0,  # every deviation is tried, so there is no slope to settle
        deviation_gain=0.0 if worst is None else float(-measured.spare[worst]),
        deviation_action=None if worst is None else menu.actions[rows.other[worst]].tolist(),
        deviation_agent=None if worst is None else menu.mover(rows, worst),
        tied_actions=menu.actions[tied].tolist(),
        constraint_violation=math.inf if attempt.outcome == Outcome.INFEASIBLE else violation,
        active={menu.row_name(rows, row): float(attempt.y[row]) for row in np.flatnonzero(attempt.y * solved).tolist()},
    )


def _with_duals(
    found: Findings, proposal: ChoicesProposal, solved: Menu, bounds: dict[int, Bound], look: Look
) -> Findings:
    """A bound that only rounding keeps from u1 is raised to it; one that u1 passes by more fails in the ladder."""
    most = max(bound.value for bound in bounds.values())
    excess = max(bound.value - bound.rounding - found.u1 for bound in bounds.values())
    if excess <= found.gain_slack and most >= found.u1 - found.gain_slack:
        most = min(max(most, found.u1) + bounds[proposal.chosen].rounding, found.u1 + 0.999 * found.gain_slack)
    kind = f"{proposal.method} program"
    which = f"the {kind} of the target" if len(bounds) == 1 else f"a {kind} for each of the {len(bounds)} actions"
    closed = abs(most - found.u1) <= found.gain_slack
    proved = look.independent and all(bound.proved for bound in bounds.values())  # not by the solver's own rule
    found = _amended(
        found,
        principal_stationarity=0.0 if closed else math.nan,
        upper_bound=most if proved else math.nan,
        evidence="proof" if proved and (closed or most == -math.inf) else "search",
        contract_gain=0.0 if closed else math.nan,
        searched=f"every deviation; the dual of {which}",
    )
    return _with_bounds(found, solved, proposal.chosen, proposal.attempts[proposal.chosen])


def _with_search(found: Findings, proposal: ChoicesProposal, menu: Menu, measured: _Measured, look: Look) -> Findings:
    attempt, settings = proposal.attempts[proposal.chosen], proposal.assignment.settings
    if attempt.outcome != Outcome.SOLVED or not found.finite:
        return _amended(found, evidence="search", searched=f"{settings.starts} local solves for each action")
    t = menu.actions.new_tensor(attempt.t)
    local = examine_locally(menu, measured.rows, t, attempt.y, found.allowed)
    claimed = [
        x.bound for action, x in proposal.attempts.items() if action != proposal.chosen and x.outcome == Outcome.SOLVED
    ]
    rivals = [*claimed, proposal.candidates[0].best_other] if look.search else []
    searched = (
        f"{settings.contract_scan} contracts and up to {settings.starts} local solves for each action, and probes"
    )
    if proposal.method != "search":
        searched = f"a {proposal.method} program for each action, on the sample"
    found = _amended(
        dataclasses.replace(found, move=local.distance, unsettled=not local.peak),
        principal_stationarity=local.distance,
        contract_gain=max(found.u1, *rivals) - found.u1 if rivals else math.nan,
        identified=not len(local.flat),
        flat_directions=local.flat.tolist(),
        evidence="search" if settings.global_search else "local",
        searched=f"every deviation; {searched if settings.global_search else 'one start for each action'}",
    )
    return _with_bounds(found, menu, proposal.chosen, attempt)


def _with_bounds(found: Findings, menu: Menu, action: int, attempt: Attempt) -> Findings:
    """Name the bounds on the contract that bind, with the Lagrangian's slope against each."""
    t = menu.actions.new_tensor(attempt.t)
    low, high = (t <= menu.bounds.lower).cpu().numpy(), (t >= menu.bounds.upper).cpu().numpy()
    if attempt.outcome != Outcome.SOLVED or not (low | high).any():
        return found
    pressure = np.abs(np.nan_to_num(_lagrangian_slope(menu, menu.requirements(action), t, attempt.y)))
    if isinstance(menu, ScheduleMenu):
        sides = ((f"wage >= {menu.wage.floor:.6g}", low), (f"wage <= {menu.wage.cap:.6g}", high))
        active, edges = {name: float(pressure[held].sum()) for name, held in sides if held.any()}, list[str]()
    else:
        active, edges = active_bounds(menu.problem.contract_box, "t", attempt.t, pressure)
    return _amended(found, active=found.certificate.active | active, on_search_edge=edges)


@torch.enable_grad()
def _lagrangian_slope(menu: Menu, rows: Requirements, t: Tensor, y: np.ndarray) -> np.ndarray:
    point = menu.inside(t).requires_grad_()
    return slope(menu.lagrangian(rows.only(y != 0), point, t.new_tensor(y[y != 0]))[0], point).cpu().numpy()


def _sensitivity(proposal: ChoicesProposal, menu: Menu, allowed: float) -> Callable[[str], Statics]:
    def statics(name: str) -> Statics:
        attempt = proposal.attempts[proposal.chosen]
        t = menu.actions.new_tensor(attempt.t)
        binding = (attempt.y != 0) | (np.abs(_measure(menu, proposal.chosen, t, allowed).misses) <= 1)
        return Sensitivity(menu, proposal.chosen, t, attempt.y, binding)(name)

    return statics


def _implementation(menu: Menu, action: int, attempt: Attempt, bound: Bound) -> Implementation:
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
def _every_action(proposal: ChoicesProposal) -> tuple[Implementation, ...]:
    """Hold the solver's answer for each action to its rows and to its own bound."""
    found, premise = {}, None
    for menu, attempts in proposal.every_action():
        premise, allowed = premise or _premise(menu), _allowed(proposal, menu)
        by_duality = proposal.method != "search" and premise.separable
        bounds = dual_bounds(menu, premise, attempts) if by_duality else dict.fromkeys(attempts, Bound())
        for action, attempt in attempts.items():
            if attempt.outcome == Outcome.SOLVED:
                measured = _measure(menu, action, menu.actions.new_tensor(attempt.t), allowed)
                gap = abs(bounds[action].value - measured.worth(PRINCIPAL)) - bounds[action].rounding
                if (measured.misses > 10).any() or (by_duality and gap > allowed * measured.stakes):
                    attempt = attempt._replace(outcome=Outcome.FAILED)
            found[action] = _implementation(menu, action, attempt, bounds[action])
    return tuple(found[action] for action in sorted(found))


def _cause(menu: Menu, attempts: dict[int, Attempt], chosen: Implementation) -> str | None:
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
