"""The implicit function theorem: where F(z, theta) = 0 defines z, its derivative solves F_z dz = -F_theta.

Here F is the gradient of a Lagrangian, and z holds the variables and the multipliers of the rows that bind. The dense
form writes F_z out. The matrix-free form knows it only by its products.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.numerics.autograd import jacobian
from contract_lab.numerics.faces import Face
from contract_lab.numerics.tolerances import TINY
from contract_lab.numerics.vectors import Map

EQUILIBRATIONS = 20  # each halves the logarithm of the imbalance between rows
SINGULAR_SHARE = 1e-11  # singular value of the equilibrated matrix, relative to the largest, that is only rounding
MULTIPLIER_ROUNDS = 12  # with penalties a thousand times the objective's curvature, each gains about three digits
BALANCED = 1e-8  # residual, relative to its terms, at which they end; F_theta is a difference, and little more exact


def solve_dense(conditions: Tensor, unknowns: Tensor, theta: Tensor, held: Tensor, moves: Tensor) -> Tensor:
    """d unknowns / d theta, [unknowns, entries of theta], that keeps `conditions` at zero.

    The `held` unknowns move as their rows of `moves` say, and their own conditions are dropped. Along a direction that
    the conditions leave open, the unknowns do not move.
    """
    if held.all():
        return moves
    matrix = jacobian(conditions[~held], unknowns)
    rhs = -jacobian(conditions[~held], theta) - matrix[:, held] @ moves[held]
    return moves.index_put((~held,), solve_balanced(matrix[:, ~held], rhs))


def solve_balanced(matrix: Tensor, rhs: Tensor) -> Tensor:
    """The least solution of symmetric systems [..., k, k] that may be singular, for right-hand sides [..., k, p]."""
    scale = torch.ones_like(matrix[..., :1])
    for _ in range(EQUILIBRATIONS):  # This is Ruiz's method. The unknowns may differ by many orders of magnitude.
        norms = (matrix * scale.mT * scale).abs().amax(-1, keepdim=True)
        scale = scale / torch.where(norms > TINY, norms, 1.0).sqrt()
    return scale * (torch.linalg.pinv(matrix * scale.mT * scale, rtol=SINGULAR_SHARE) @ (scale * rhs))


class Products(NamedTuple):
    """F_z at a maximum, by its blocks: the Lagrangian's Hessian H and the rows' Jacobian J."""

    hessian: Map
    jacobian: Map
    transposed: Map
    penalties: Tensor  # [rows] positive where a row binds, and 0 elsewhere
    face: Face  # the directions that the domain leaves free, with the curvature H - J' penalties J


def solve_matrix_free(products: Products, gradient_rate: Tensor, row_rates: Tensor) -> tuple[Tensor, Tensor]:
    """The dx on the face and the dy with H dx + J' dy = -gradient_rate, and J dx = -row_rates in the binding rows.

    The whole system is indefinite, so the method of multipliers turns it into a few definite ones for CG. Each round
    starts from the true residual, and so also removes the error that CG left in the last.
    """
    face, move, multipliers = products.face, torch.zeros_like(gradient_rate), torch.zeros_like(row_rates)
    missed, bend = products.penalties * row_rates, torch.zeros_like(move)
    for _ in range(MULTIPLIER_ROUNDS):
        terms = gradient_rate, bend, products.transposed(multipliers)
        residual = face.unbalanced(move, gradient_rate + bend + products.transposed(multipliers - missed))
        left, goal = float(residual.norm()), BALANCED * sum(float(face.tangent(term).norm()) for term in terms)
        if not left > goal:
            break
        move = move + face.correction(residual, max(goal / left / 2, BALANCED / 2))
        missed, bend = products.penalties * (row_rates + products.jacobian(move)), products.hessian(move)
        multipliers = multipliers - missed
    return move, multipliers
