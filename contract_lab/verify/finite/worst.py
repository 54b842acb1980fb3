"""Examine a contract for the worst equilibrium among finitely many profiles: every profile, and then the tree."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
import torch

from contract_lab.core.certificate import Certificate
from contract_lab.forms.finite.claim import Attempt
from contract_lab.forms.finite.menu import Requirements
from contract_lab.forms.finite.profiles import ProfileMenu
from contract_lab.forms.finite.threats import Branch, Threats, WorstProfileProposal
from contract_lab.model.expectations import AGENT, PRINCIPAL
from contract_lab.numerics.linear_programs import EXACT_VERTEX, Outcome
from contract_lab.numerics.tolerances import ROUNDING
from contract_lab.verify.findings import Findings, Look
from contract_lab.verify.finite.claimed import premise_of
from contract_lab.verify.finite.measures import agent_certificate, measure, worst_deviation
from contract_lab.verify.finite.stationarity import examine_locally
from contract_lab.verify.worst import NEAR_THE_LIMIT, as_the_worst


@np.errstate(all="ignore")
def examine_worst_profile(proposal: WorstProfileProposal, look: Look) -> list[Findings]:
    menu, played = ProfileMenu(look.model, int(proposal.lanes[0])), proposal.chosen
    threats, claim, allowed = Threats(menu), proposal.candidates[0], proposal.assignment.settings.tolerance
    rows, branch = menu.requirements(played), proposal.trees[played]
    for way in proposal.path:
        assert branch.threat is not None
        rows, branch = threats.ways_out(rows, branch.threat)[way], branch.children[way]
    t = menu.bounds.clamp(menu.actions.new_tensor(branch.attempt.t))
    measured = measure(menu, played, t, allowed)
    values, u1, y = measured.values.cpu().numpy(), measured.value(PRINCIPAL), branch.attempt.y
    own_rows = branch.attempt._replace(y=y[: len(measured.slack)])
    certificate = agent_certificate(menu, measured, own_rows, allowed)
    premise, near = premise_of(menu), NEAR_THE_LIMIT * max(abs(u1), NEAR_THE_LIMIT**0.5 * measured.u1_scale)
    leaves = [
        leaf for profile in menu.asked for leaf in _leaves(threats, menu.requirements(profile), proposal.trees[profile])
    ]
    if proposal.searched is None and premise.affine and premise.missing is None:
        lagrangian = _AffineLagrangian(threats)
        bound = max(lagrangian.bound(*leaf) for leaf in leaves)
        searched = f"every profile is checked, and {len(leaves):,} linear programs cover every contract"
        evidence = Certificate(evidence="proof", upper_bound=bound, contract_gain=bound - u1, searched=searched)
        none_feasible, unsettled = bound == -math.inf, False
    else:
        local = examine_locally(menu, rows, t, y, allowed)
        evidence = Certificate(
            evidence="search",
            principal_stationarity=local.distance,
            contract_gain=max(claim.best_other - u1, 0.0),
            searched=f"every profile is checked; {proposal.searched}",
        )
        none_feasible, unsettled = all(x.outcome == Outcome.INFEASIBLE for _, x in leaves), not local.peak
    reported = menu.model.settle_one(menu.actions[played], menu.contracts(t[None]).flatten(), menu.params)
    same = torch.allclose(reported, claim.t.flatten(), rtol=ROUNDING, atol=0) and torch.equal(
        claim.a.flatten().to(t), menu.actions[played]
    )
    keys = ("evidence", "upper_bound", "contract_gain", "searched", "principal_stationarity")
    changes = {key: getattr(evidence, key) for key in keys}
    if not same or none_feasible:
        changes["constraint_violation"] = math.inf
    found = Findings(
        u1=u1,
        u2=measured.value(AGENT),
        certificate=dataclasses.replace(certificate, **changes),
        allowed=allowed,
        move=0.0,
        u1_scale=measured.u1_scale,
        deviation_slack=worst_deviation(measured)[1],
        gain_slack=near,
        finite=not np.isnan(values).any() and bool(np.isfinite(values[played]).all()),
        unsettled=unsettled,
        no_equilibrium=not len(threats.equilibria(values)),
        none_feasible=none_feasible,
        notes=premise.notes,
    )
    others = [(values[x, PRINCIPAL], menu.actions[x]) for x in threats.equilibria(values) if x != played]
    is_limit = bool(y @ threats.margins_of(rows).cpu().numpy() > 0)
    return [as_the_worst(found, others, threats.worst(values, played) is not None, is_limit)]


def _leaves(threats: Threats, rows: Requirements, branch: Branch) -> Iterator[tuple[Requirements, Attempt]]:
    """The branches that are not divided, each with rows of the judge's own making. They leave no contract out."""
    if branch.threat is None:
        yield rows, branch.attempt
        return
    for narrower, child in zip(threats.ways_out(rows, branch.threat), branch.children, strict=True):
        yield from _leaves(threats, narrower, child)


class _AffineLagrangian:
    """Weak duality in closed form, for values that are affine in the contract."""

    def __init__(self, threats: Threats) -> None:
        self.threats, bounds = threats, threats.menu.bounds
        origin = bounds.clamp(torch.zeros_like(bounds.lower))
        self.values, self.slopes = (x.cpu().numpy() for x in threats.menu.slopes(origin))
        self.down, self.up = ((end - origin).cpu().numpy() for end in (bounds.lower, bounds.upper))

    def bound(self, rows: Requirements, attempt: Attempt) -> float:
        """On u1 where the rows hold, with no margin for the strict ones. It is -inf if the rows cannot all hold."""
        y, least = np.where(rows.equal, attempt.y, attempt.y.clip(0)), rows.least.cpu().numpy()
        of_u1 = float(attempt.outcome != Outcome.INFEASIBLE)
        slopes, gain = rows.differences(self.slopes), of_u1 * self.slopes[rows.action, PRINCIPAL]
        reduced = gain + y @ slopes
        moves = ~(np.abs(reduced) <= 4 * EXACT_VERTEX * (np.abs(gain) + np.abs(y) @ np.abs(slopes)))
        most = (
            y @ (rows.differences(self.values) - least)
            + reduced[moves] @ np.where(reduced > 0, self.up, self.down)[moves]
        )
        if not of_u1:
            return -math.inf if most < 0 else math.inf
        most += self.values[rows.action, PRINCIPAL] + y @ self.threats.margins_of(rows).cpu().numpy()
        return math.inf if math.isnan(most) else float(most)
