"""Rules that turn an expectation over the noise into a weighted sum.

A rule has a table of nodes that depends on no decision, and `place`, which maps one node to outcomes and weights
for the distribution in hand. Outcomes and weights both carry derivatives, so one sum serves every order.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor
from torch import distributions as D

from contract_lab.noise.counts import listed_masses
from contract_lab.noise.switches import Payoffs

REPLICATES = 8  # independent blocks of the held-out sample, whose spread gives the standard error
Placer = Callable[[Tensor], tuple[Tensor, Tensor]]  # node -> outcomes [K, *shape], weights [K]
Outputs = Callable[[Tensor], Tensor]  # outcome -> [outputs]
Integrand = Callable[[Tensor], tuple[Tensor, Tensor]]  # node -> weighted outputs, their weight


@dataclass(frozen=True, kw_only=True, eq=False)
class Rule:
    """The rule of a model with no noise: a single node."""

    score: bool = False  # whether derivatives come from the score function, and so are not those of the values
    level: int = 0  # how often the rule has been refined
    apart: bool = False  # whether this is the judge's rule
    rough: bool = False  # whether this is the rule for scans

    @property
    def seeded(self) -> bool:
        """Whether each seed has nodes of its own."""
        return False

    @property
    def kind(self) -> str:
        return "exact"

    @property
    def allowance(self) -> float:
        """A relative error in the optimum that is accepted, because the only other choice is a sample."""
        return 0.0

    @property
    def numbers_per_node(self) -> int:
        """Roughly how many each column of a node gives rise to, which limits the points evaluated at once."""
        return 1

    def independent(self) -> Self:
        """A more accurate rule that shares no node or cut-off with this one."""
        return replace(self, apart=True, rough=False)

    def refined(self) -> Rule | None:
        """The next rule to solve under, if there is one."""
        return None

    def coarse(self) -> Self:
        """A rule that is good enough to find the agent's peaks. Only its nodes differ, so it shares a kernel."""
        return self

    def nodes(self, level: int = 0, seed: int = 0, stream: int = 0) -> Tensor:
        """[nodes, columns]. Level 0 is the working rule; each level above is finer and checks the one below."""
        return torch.ones(1, 1, dtype=torch.float64, device="cpu")

    def placer(self, law: Any, payoffs: Payoffs) -> Placer:
        raise NotImplementedError("a model with no noise places no outcomes")

    def integrand(self, law: Any, payoffs: Payoffs, outputs: Outputs) -> Integrand:
        """`outputs` gives those of the payoffs' outputs that are wanted."""
        place = self.placer(law, payoffs)

        def at_node(node: Tensor) -> tuple[Tensor, Tensor]:
            outcomes, weights = place(node)
            return (weights[:, None] * payoffs.map_rows(outputs, outcomes)).sum(0), weights.sum()

        return at_node

    def summed(self, law: Any, payoffs: Payoffs) -> tuple[Rule, Any, Payoffs]:
        """The rule that places the outcomes, with the law and the payoffs that it sees."""
        return self, law, payoffs

    def fits(self, law: Any, payoffs: Payoffs) -> Tensor:
        """Whether the payoffs have the form that the rule takes for granted."""
        return torch.tensor(True)


Fallback = Callable[[], Rule | None]  # chooses the rule to go on with, if there is one


class Enumeration(Rule):
    """Every outcome of a finite distribution, or of a few independent ones, in one node."""

    def placer(self, law: Any, payoffs: Payoffs) -> Placer:
        values, masses = listed_masses(law)
        entries = law.batch_shape.numel()
        index = torch.cartesian_prod(*[torch.arange(len(values))] * entries).reshape(-1, entries)
        outcomes = values[index].reshape(-1, *law.batch_shape, *law.event_shape)
        outcomes = outcomes.long() if isinstance(law, D.Categorical) else outcomes
        weights = masses.reshape(len(values), entries)[index, torch.arange(entries)].prod(1)
        if self.apart:  # the law's own word on each mass; it clamps, so the derivatives cannot come from there
            stated = law.log_prob(outcomes).reshape(len(outcomes), -1).sum(1).exp()
            weights = (
                weights
                + torch.where((weights > 0) & (weights >= 0).all(), stated - weights, 0.0).nan_to_num(0.0).detach()
            )
        return lambda node: (outcomes, weights)
