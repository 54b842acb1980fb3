"""The implicit function theorem on a small system of optimality conditions."""

from __future__ import annotations

import torch
from torch import Tensor

from contract_lab.numerics.autograd import jacobian
from contract_lab.numerics.tolerances import TINY


def solve_conditions(conditions: Tensor, unknowns: Tensor, theta: Tensor, held: Tensor, moves: Tensor) -> Tensor:
    """d unknowns / d theta that keeps `conditions` at zero, given the `moves` of the `held` unknowns.

    Along a direction that the conditions leave open, the unknowns do not move.
    """
    matrix = jacobian(conditions[~held], unknowns) if not held.all() else unknowns.new_zeros(0, len(unknowns))
    if not len(matrix):
        return moves
    rhs = -jacobian(conditions[~held], theta) - matrix[:, held] @ moves[held]
    matrix = matrix[:, ~held]
    scale = torch.ones_like(matrix[0])
    for _ in range(20):  # Ruiz equilibration: multipliers and wages may differ by many orders
        norms = (matrix * scale * scale[:, None]).abs().amax(1)
        scale = scale / torch.where(norms > TINY, norms, 1.0).sqrt()
    balanced = torch.linalg.pinv(matrix * scale * scale[:, None], rtol=1e-11)
    return moves.index_put((~held,), scale[:, None] * (balanced @ (scale[:, None] * rhs)))
