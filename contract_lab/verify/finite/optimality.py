"""The evidence that no other contract is better: a bound for each action, or else a local test and a search."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from contract_lab.forms.finite.claim import Attempt, ChoicesProposal
from contract_lab.forms.finite.menu import Menu, Requirements, ScheduleMenu
from contract_lab.forms.premises import Premise
from contract_lab.numerics.autograd import slope
from contract_lab.numerics.linear_programs import Outcome
from contract_lab.verify.active_bounds import active_bounds
from contract_lab.verify.findings import Findings, Look
from contract_lab.verify.finite.bounds import Bound
from contract_lab.verify.finite.measures import Measured
from contract_lab.verify.finite.stationarity import examine_across_breaks, examine_on_kinks


def amended(found: Findings, **changes: object) -> Findings:
    """The same findings with these fields of the certificate changed."""
    return dataclasses.replace(found, certificate=dataclasses.replace(found.certificate, **changes))  # type: ignore[arg-type]


def with_duals(
    found: Findings, proposal: ChoicesProposal, solved: Menu, bounds: dict[int, Bound], look: Look
) -> Findings:
    """Add the bound on u1 that the duals give.

    One that only rounding keeps from u1 is raised to it. One that u1 passes by more fails in the ladder.
    """
    most = max(bound.value for bound in bounds.values())
    excess = max(bound.value - bound.rounding - found.u1 for bound in bounds.values())
    if excess <= found.gain_slack and most >= found.u1 - found.gain_slack:
        most = min(max(most, found.u1) + bounds[proposal.chosen].rounding, found.u1 + 0.999 * found.gain_slack)
    kind = f"{proposal.method} program"
    which = f"the {kind} of the target" if len(bounds) == 1 else f"a {kind} for each of the {len(bounds)} actions"
    closed = abs(most - found.u1) <= found.gain_slack
    proved = look.independent and all(bound.proved for bound in bounds.values())  # not by the solver's own rule
    found = amended(
        found,
        principal_stationarity=0.0 if closed else math.nan,
        upper_bound=most if proved else math.nan,
        evidence="proof" if proved and (closed or most == -math.inf) else "search",
        contract_gain=0.0 if closed else math.nan,
        searched=f"every deviation; the dual of {which}",
    )
    return _with_bounds(found, solved, proposal.chosen, proposal.attempts[proposal.chosen])


def with_search(
    found: Findings, proposal: ChoicesProposal, menu: Menu, premise: Premise, measured: Measured, look: Look
) -> Findings:
    """Add the evidence where there is no bound: a local test, and the best other contract that the search met."""
    attempt, settings = proposal.attempts[proposal.chosen], proposal.assignment.settings
    if attempt.outcome != Outcome.SOLVED or not found.finite:
        return amended(found, evidence="search", searched=proposal.searched)
    t = menu.actions.new_tensor(attempt.t)
    examine = examine_across_breaks if premise.separable else examine_on_kinks
    local = examine(menu, measured.rows, t, attempt.y, found.allowed)
    claimed = [
        x.bound for action, x in proposal.attempts.items() if action != proposal.chosen and x.outcome == Outcome.SOLVED
    ]
    others = [*claimed, local.beyond, proposal.candidates[0].best_other] if look.search else []
    searched = f"{proposal.searched}, and probes"
    if proposal.method != "search":
        searched = f"a {proposal.method} program for each action, on the sample"
    found = amended(
        dataclasses.replace(found, move=local.distance, unsettled=not local.peak),
        principal_stationarity=local.distance,
        contract_gain=max(found.u1, *others) - found.u1 if others else math.nan,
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
    return amended(found, active=found.certificate.active | active, on_search_edge=edges)


@torch.enable_grad()
def _lagrangian_slope(menu: Menu, rows: Requirements, t: Tensor, y: np.ndarray) -> np.ndarray:
    point = menu.inside(t).requires_grad_()
    return slope(menu.lagrangian(rows.only(y != 0), point, t.new_tensor(y[y != 0]))[0], point).cpu().numpy()
