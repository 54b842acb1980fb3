"""What the paper's eager loop needs of a batch: products with the agent's second derivatives, and projections."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from contract_lab.core.domains import Box
from contract_lab.forms.large.lane import flat_projection
from contract_lab.model.expectations import AGENT, Model
from contract_lab.numerics.autograd import pull_back, slope
from contract_lab.numerics.boxes import Bounds


class AgentAt:
    """u2 at (a, t), with its graph kept for products with its second derivatives."""

    @torch.enable_grad()
    def __init__(self, model: Model, lanes: Tensor, a: Tensor, t: Tensor, nodes: Tensor) -> None:
        self.a, self.t = a.detach().requires_grad_(), t.detach().requires_grad_()
        self.utility = model.evaluate(lanes, self.a, self.t, nodes, AGENT)[:, 0]
        self.incentive = slope(self.utility, self.a, create_graph=True)
        self.value, self.gradient = self.utility.detach(), self.incentive.detach()

    def curve(self, direction: Tensor) -> Tensor:
        return pull_back(self.incentive, self.a, direction)

    def to_contract(self, direction: Tensor) -> Tensor:
        """H_ta direction."""
        return pull_back(self.incentive, self.t, direction)


@dataclass(frozen=True)
class Region:
    """The feasible set of one variable in each lane: a box, or the image of a projection."""

    bounds: Bounds
    custom: Callable[[Tensor], Tensor] | None = None  # of [lanes, size]

    @classmethod
    def of(cls, box: Box, bounds: Bounds) -> Region:
        project = flat_projection(box)  # in a plain loop, since projections often sort and branch
        return cls(bounds, None if project is None else lambda x: torch.stack([project(row) for row in x]))

    def project(self, x: Tensor) -> Tensor:
        return self.bounds.clamp(x) if self.custom is None else self.custom(x)
