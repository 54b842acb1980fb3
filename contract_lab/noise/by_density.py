"""Quadrature whose derivatives move the density and leave the outcomes where they are.

Pathwise, the agent's incentive is the wage's slope at the nodes. A wage as free as a network learns to be steep just
there and flat between them, and so buys effort for nothing. In this form only the wage's level counts.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from contract_lab.noise.quadrature import Quadrature
from contract_lab.noise.rules import Placer, Rule
from contract_lab.noise.switches import Payoffs


@dataclass(frozen=True, eq=False)
class ByDensity(Rule):
    """The values are those of `inner`. The derivatives are right if no end of the support, and no jump, moves."""

    inner: Rule

    @staticmethod
    def suits(rule: Rule) -> bool:
        """Continuous noise alone."""
        if not isinstance(rule, Quadrature) or len(rule.products) != 1:
            return False
        product = rule.products[0]
        return 0 < product.continuous == len(product.axes)

    @property
    def kind(self) -> str:
        return self.inner.kind

    def nodes(self, level: int = 0, seed: int = 0, stream: int = 0) -> Tensor:
        return self.inner.nodes(level, seed, stream)

    def placer(self, law: Any, payoffs: Payoffs) -> Placer:
        with torch.no_grad():
            inner = torch.no_grad()(self.inner.placer(law, payoffs))

        def place(node: Tensor) -> tuple[Tensor, Tensor]:
            outcomes, weights = (x.detach() for x in inner(node))
            log_density = law.log_prob(outcomes[0]).sum()
            return outcomes, weights * torch.exp(log_density - log_density.detach())

        return place
