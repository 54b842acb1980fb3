"""Hold generated code against plain torch: the code that a solver used, and the products that the judge uses."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import torch
from torch import Tensor

from contract_lab.forms.claims import Proposal
from contract_lab.forms.large.lane import Examples, Programs
from contract_lab.kernels.fused.functions import Linearisation, Linearised, Linearising, record
from contract_lab.kernels.graph import UntraceableError
from contract_lab.kernels.oracle import Oracle
from contract_lab.numerics.boxes import typical_point
from contract_lab.numerics.krylov import NIL
from contract_lab.numerics.tolerances import FAR, NEGLIGIBLE
from contract_lab.numerics.vectors import peak

# Relative to the sizes of a value and its slope, this is far above rounding and far below any tolerance.
KERNEL_AGREEMENT = 1e-9
OFF_KINK = 1e-9  # share of the way to a distant point; exactly on a kink, either side's slope is right


def kernel_disagrees(proposal: Proposal) -> list[bool]:
    """For each row: whether values or gradients differ at the answer, or at a distant point that guided the search."""
    kernel, lanes = proposal.kernel, proposal.lanes
    if kernel is None:
        return [False] * len(lanes)
    action, contract = kernel.model.batch.action[lanes], kernel.model.batch.contract[lanes]
    distant = typical_point(action, 0.61), typical_point(contract, 0.23)
    a, t = proposal.a.lerp(distant[0], OFF_KINK), proposal.kernel_contract.lerp(distant[1], 2 * OFF_KINK)
    if proposal.assignment.settings.global_search:
        a, t, lanes = torch.cat([a, distant[0]]), torch.cat([t, distant[1]]), lanes.repeat(2)
        action, contract = kernel.model.batch.action[lanes], kernel.model.batch.contract[lanes]
    values, gradients = kernel.first_order(lanes, a, t)
    true_values, true_gradients = (x[:, : gradients.shape[1]] for x in Oracle(kernel.model).first_order(lanes, a, t))
    size = torch.cat([action.size_at(a), contract.size_at(t)], 1)[:, None]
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


class TiedPrograms(Programs):
    """Values and gradients from torch, with linear maps in generated code where that is shown to equal torch's.

    Each call records the user's functions afresh, at its own point. Two linear maps that agree on a random vector are
    the same map, so one product in torch vouches for all the products at that point.
    """

    def __init__(self) -> None:
        super().__init__(compile=True)

    def run(self, key: object, function: Linearising, point: Sequence[Tensor], vectors: Examples) -> Linearised:
        with contextlib.suppress(UntraceableError):
            recording = record(function, point, vectors())
            if all(map(_agree_in_every_entry, recording.by_code.products, recording.by_torch.products)):
                return recording.by_torch.outputs, recording.maps
        return Linearisation(function, point, (), compile=False)(*point)


def _agree_in_every_entry(found: Tensor, true: Tensor) -> bool:
    """A norm would hide one wrong entry among a million. What is not finite agrees with nothing."""
    excess = (found - true).abs_().sub_(true.abs(), alpha=KERNEL_AGREEMENT)
    return float(excess.amax()) <= NIL * peak(true)
