"""What the principal gets from a contract if the agents of a small game play the equilibrium that she likes least.

That value jumps down wherever a worse equilibrium appears, so its best is often a limit at the edge of a jump.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.forms.claims import Proposal
from contract_lab.forms.dense.equilibria import stationary_profiles
from contract_lab.kernels.oracle import Oracle
from contract_lab.model.expectations import FIRST_CONSTRAINT, PRINCIPAL
from contract_lab.numerics.batched import largest
from contract_lab.numerics.boxes import Bounds
from contract_lab.numerics.points import sobol_points
from contract_lab.numerics.tolerances import SLACK

JUMP_RADII = (1e-6, 1e-5, 1e-4)  # sizes from a contract, at which a jump is looked for
SMALLEST_JUMP = 1e-3  # of u1; two equilibria that tie at the contract differ by far less beside it
OBLIQUE = 4  # directions of probes for each entry of the contract but one, besides those along the entries

Holds = Callable[[Tensor, Tensor], Tensor]  # of lanes and z: whether no agent has a better action


@dataclass(frozen=True, kw_only=True)
class WorstEquilibriumProposal(Proposal):
    """The claim for one lane."""

    threats: Tensor  # [k, n] profiles near which the search met equilibria; the judge starts from them too
    searched: str


class Equilibria(NamedTuple):
    """Those found under each of some contracts, by rising u1."""

    contract: Tensor  # [k] its position
    a: Tensor  # [k, n]
    u1: Tensor  # [k]
    violation: Tensor  # [k] the sum of the constraints' shortfalls

    def played(self, contracts: int) -> tuple[Tensor, Tensor]:
        """[contracts] u1 and the violation in the worst of each. One with no equilibrium is not allowed."""
        blank = self.u1.new_full((contracts,), torch.inf)
        u1 = blank.scatter_reduce(0, self.contract, self.u1, "amin")
        tied = self.u1 <= (u1 + SLACK * u1.abs())[self.contract]
        violation = blank.scatter_reduce(0, self.contract[tied], self.violation[tied], "amin")
        return u1.nan_to_num(posinf=-torch.inf), violation

    def has_jump_beside(self, a: Tensor, u1: float) -> bool:
        """Whether some contract keeps an equilibrium near the profile `a`, and has a far worse one too."""
        for contract in self.contract.unique():
            own = self.contract == contract
            nearest = self.u1[own][largest(self.a[own] - a).argmin()]
            if nearest - self.u1[own][0] > SMALLEST_JUMP * max(abs(u1), float(nearest.abs())):
                return True
        return False


def equilibria_under(oracle: Oracle, lane: Tensor, t: Tensor, starts: Tensor, holds: Holds) -> Equilibria:
    """Under contracts t [contracts, m], from the profiles `starts` [s, n]. The oracle is that with beliefs."""
    n = oracle.batch.n
    contract, a = stationary_profiles(oracle, lane, t, starts)
    if not len(a):
        return Equilibria(contract, a, a[:, 0], a[:, 0])
    lanes, believed = lane.expand(len(a)), torch.cat([t[contract], a], 1)
    outputs = oracle.values(lanes, a, believed)
    kept = outputs.isfinite().all(1) & holds(lanes, torch.cat([a, believed], 1))
    found = contract, a, outputs[:, PRINCIPAL], (-outputs[:, FIRST_CONSTRAINT + n :]).clamp_min(0).sum(1)
    order = outputs[kept, PRINCIPAL].argsort()
    return Equilibria(*(column[kept][order] for column in found))


def probes_around(bounds: Bounds, t: Tensor, radii: tuple[float, ...]) -> Tensor:
    """[probes, m] contracts at these many sizes from t [m]."""
    size = len(t)
    oblique = 2 * sobol_points(OBLIQUE * size, size, 1).to(t)[: OBLIQUE * (size - 1)] - 1
    directions = torch.cat([torch.eye(size).to(t), oblique])
    steps = t.new_tensor(radii)[:, None, None] * torch.cat([directions, -directions])
    return bounds.clamp(t + steps.flatten(0, 1) * bounds.size_at(t[None]))
