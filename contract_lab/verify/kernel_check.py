"""Hold the generated code that a solver used against plain torch."""

from __future__ import annotations

import torch

from contract_lab.forms.claims import Proposal
from contract_lab.kernels.oracle import Oracle
from contract_lab.numerics.boxes import typical_point
from contract_lab.numerics.tolerances import FAR, NEGLIGIBLE

# Relative to the sizes of a value and its slope, this is far above rounding and far below any tolerance.
KERNEL_AGREEMENT = 1e-9
OFF_KINK = 1e-9  # share of the way to a distant point; exactly on a kink, either side's slope is right


def kernel_disagrees(proposal: Proposal) -> list[bool]:
    """For each row: whether values or gradients differ at the answer, or at a distant point that guided the search."""
    kernel, lanes = proposal.kernel, proposal.lanes
    if kernel is None:
        return [False] * len(lanes)
    batch = kernel.model.batch
    distant = typical_point(batch.action[lanes], 0.61), typical_point(batch.contract[lanes], 0.23)
    a, t = proposal.a.lerp(distant[0], OFF_KINK), proposal.kernel_contract.lerp(distant[1], 2 * OFF_KINK)
    if proposal.assignment.settings.global_search:
        a, t, lanes = torch.cat([a, distant[0]]), torch.cat([t, distant[1]]), lanes.repeat(2)
    values, gradients = kernel.first_order(lanes, a, t)
    true_values, true_gradients = (x[:, : gradients.shape[1]] for x in Oracle(kernel.model).first_order(lanes, a, t))
    size = torch.cat([batch.action[lanes].size_at(a), batch.contract[lanes].size_at(t)], 1)[:, None]
    found = torch.cat([(true_values if values is None else values)[..., None], gradients * size], 2)
    true = torch.cat([true_values[..., None], true_gradients * size], 2)
    # Participation is u2 less a constant, so it carries u2's rounding.
    terms = true.abs().nan_to_num(0.0, 0.0, 0.0).amax(2, keepdim=True)
    terms = torch.cat([terms[:, :2], torch.maximum(terms[:, 2:], terms[:, 1:2])], 1)
    # Where a value and its slope both cancel to zero, the distant point shows how large their terms are.
    terms = torch.maximum(
        terms, NEGLIGIBLE**2 * terms[-len(proposal.lanes) :].repeat(len(terms) // len(proposal.lanes), 1, 1)
    )
    agree = (found == true) | ((found - true).abs() <= KERNEL_AGREEMENT * terms)
    # A model may be undefined where the search did not end. A NaN at the answer is never an agreement.
    agree[len(proposal.lanes) :] |= ~true[len(proposal.lanes) :].isfinite()
    if proposal.protocol is not None:  # its own steps can overflow, which leaves no answer to compare at
        agree[: len(proposal.lanes)] |= ~true[: len(proposal.lanes)].isfinite()
    # A run that left for infinity is judged as that, whatever its last digits.
    agree[: len(proposal.lanes)] |= (size[: len(proposal.lanes)] > FAR * NEGLIGIBLE).any(2, keepdim=True)
    return (~agree.flatten(1).all(1)).view(-1, len(proposal.lanes)).any(0).tolist()
