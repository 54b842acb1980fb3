"""Examine each candidate under the judge's own rule of integration, and find out what a difference is due to."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from contract_lab.core.status import Status
from contract_lab.forms.claims import Proposal
from contract_lab.kernels.oracle import Oracle
from contract_lab.model.expectations import Model
from contract_lab.noise.sampling import Sampling
from contract_lab.numerics.batched import largest
from contract_lab.numerics.tolerances import TINY
from contract_lab.verify.findings import Findings, Look
from contract_lab.verify.ladder import CrossChecks, status_of

Examiner = Callable[[Any, Look], list[Findings]]

STUDENT_T = 2.365  # standard errors in a 95% interval from eight replicates; only one of its ends can mislead
NO_CHANCE = 1e-2  # samples that agree within this share of the tolerance do not do so by chance, and need no replicates
SMALLEST_SHARE = 0.1  # of its size or scale, below which a sampled number counts as zero, and its error as absolute
WIDEST_SCORE_JUMP = 1e-2  # the most by which the score estimator's jumps may widen the tolerance


class Opinion(NamedTuple):
    findings: Findings
    error: float  # in u1 or u2
    shift: float  # of the optimum, between the two rules
    sampling_error: float = 0.0  # of the optimum, relative to its own size: a cautious estimate


def examine_under_both_rules(examine: Examiner, proposal: Proposal, independent: Model) -> list[Opinion]:
    """One opinion for each candidate. The solver's rule is used only for those that fail, or if it is a sample."""
    assignment, model = proposal.assignment, proposal.assignment.model
    rows, search = torch.arange(len(proposal.lanes), device=proposal.lanes.device), assignment.settings.global_search
    if model.rule.kind == "sampling":
        return _sampled(examine, proposal, rows, independent)
    opinions, failing = [], []
    for row, found in enumerate(examine(proposal, Look(rows, independent, True, search))):
        claim = proposal.candidates[row]
        opinions.append(Opinion(found, max(abs(found.u1 - claim.u1), abs(found.u2 - claim.u2)), 0.0))
        if model.problem.noise is None:
            continue
        if status_of(found, claim.end, CrossChecks()) != Status.CONVERGED:
            failing.append(row)
        else:
            opinions[row] = opinions[row]._replace(shift=max(found.move, _drift(claim.u1, found)))
    if failing:
        for row, own in zip(failing, examine(proposal, Look(rows[failing], model, False, search)), strict=True):
            opinions[row] = _compared(own, opinions[row].findings)
    return opinions


def _drift(u1: float, found: Findings) -> float:
    """The difference in u1 between two rules, as a distance."""
    return abs(u1 - found.u1) / (found.u1_scale + abs(found.u1) + TINY)


def _compared(own: Findings, second: Findings) -> Opinion:
    """The solver's problem as it stands, with whatever the second rule changes counted as its error."""
    shifts = [abs(second.move - own.move), _drift(own.u1, second)]
    shifts.append((second.certificate.contract_gain - own.certificate.contract_gain) / (second.u1_scale + TINY))
    # The agent's slack is what a move of about a hundredth of the allowed distance does to a gain.
    added_gain = second.certificate.deviation_gain - max(own.certificate.deviation_gain, 0.0)
    shifts.append(added_gain / (100 * second.deviation_slack + TINY) * own.allowed)
    shift = max(x for x in [0.0, *shifts] if not math.isnan(x)) if second.finite else math.inf
    error = max(abs(second.u1 - own.u1), abs(second.u2 - own.u2))
    return Opinion(dataclasses.replace(own, u1=second.u1, u2=second.u2), error, shift)


def _sampled(examine: Examiner, proposal: Proposal, rows: Tensor, independent: Model) -> list[Opinion]:
    """Whether the sampled problem is solved, and how far that leaves the answer from the true optimum."""
    model = proposal.assignment.model
    own = examine(proposal, Look(rows, model, False, proposal.assignment.settings.global_search))
    held_out = examine(proposal, Look(rows, independent, True, False))
    errors = Oracle(independent).standard_error(proposal.lanes, proposal.a, proposal.t).tolist()
    estimates = _sampling_errors(examine, proposal, rows, independent, own, held_out)
    opinions = []
    for found, second, error, estimate in zip(own, held_out, errors, estimates, strict=True):
        found = dataclasses.replace(found, u1=second.u1, u2=second.u2)
        if model.rule.score:
            # This estimator's root is not the top of the sampled values, and it jumps wherever a draw crosses a kink.
            # Neither is evidence of anything while it stays inside the sampling error.
            blur = min(second.move, WIDEST_SCORE_JUMP)
            slack = error + found.u1_scale * max(blur, WIDEST_SCORE_JUMP**2) / 10
            found = dataclasses.replace(found, allowed=max(found.allowed, blur), gain_slack=slack)
        opinions.append(Opinion(found, error, second.move, estimate))
    return opinions


def _sampling_errors(
    examine: Examiner,
    proposal: Proposal,
    rows: Tensor,
    independent: Model,
    own: list[Findings],
    held_out: list[Findings],
) -> list[float]:
    """How far the held-out sample moves each optimum and its u1, plus a t-interval for that sample's own error."""
    zoom, tolerance = _magnification(proposal), proposal.assignment.crn.tolerance
    u1_size = zoom.new_tensor([max(abs(x.u1), SMALLEST_SHARE * x.u1_scale) + TINY for x in held_out])
    solved_u1, solved_u2 = zoom.new_tensor([(x.u1, x.u2) for x in own]).T
    price = zoom.new_tensor([x.certificate.active.get("participation", 0.0) for x in own]).nan_to_num(0.0, 0.0, 0.0)

    def misses(found: list[Findings], rows: Tensor) -> Tensor:
        """[3, rows] relative errors: in the optimum, in u1, and in what it costs her to keep the agent."""
        move, u1, u2 = zoom.new_tensor([(x.move, x.u1, x.u2) for x in found]).T
        in_u1 = torch.stack([u1 - solved_u1[rows], price[rows] * (u2 - solved_u2[rows])]).abs() / u1_size[rows]
        return torch.cat([(zoom[rows] * move)[None], in_u1])

    missed = misses(held_out, rows)
    margin = missed.clone()  # where the verdict is plain, the held-out sample is taken to be no better than the other
    unsure = rows[(missed.amax(0) > NO_CHANCE * tolerance) & (missed.amax(0) <= tolerance)]
    if len(unsure):
        assert isinstance(independent.rule, Sampling)
        looks = [Look(unsure, independent.with_rule(rule), True, False) for rule in independent.rule.replicates()]
        each = torch.stack([misses(examine(proposal, look), unsure) for look in looks])
        # The replicates' mean square distance from the answer is that of their centre, plus their variance.
        variance = (each.square().mean(0) - missed[:, unsure].square()).abs()
        margin[:, unsure] = STUDENT_T * (variance / (len(looks) - 1)).sqrt()
    return (missed + margin).amax(0).tolist()


def _magnification(proposal: Proposal) -> Tensor:
    """[rows] turns a distance in sizes into one relative to the action and the contract themselves."""
    batch, lanes = proposal.assignment.model.batch, proposal.lanes
    pairs = ((batch.action[lanes], proposal.a), (batch.contract[lanes], proposal.t))
    shares = torch.stack([largest(x / bounds.size_at(x)) for bounds, x in pairs])
    return 1 / shares.amin(0).nan_to_num(1.0).clamp(SMALLEST_SHARE, 1)
