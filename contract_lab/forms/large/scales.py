"""The scales of u1 and of the rows, which a few Hessian products reveal, so that no tolerance has units."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.forms.large.curvature import Curvature
from contract_lab.forms.large.program import PrincipalAt
from contract_lab.model.expectations import AGENT
from contract_lab.numerics.batched import finite
from contract_lab.numerics.krylov import NIL
from contract_lab.numerics.tolerances import ROUNDING, TINY
from contract_lab.numerics.vectors import dot, peak, probe

HESSIAN_PROBES = 3
PROBE_NOISE = 3.0  # factor by which so few probes may misjudge a row's norm
INSENSITIVE = 1e-3  # a row that the contract cannot move now is taken to move by this share of its reach
PIN_SOFTNESS = 0.1  # pins are many, and each stiff one would slow the climb


class Metric(NamedTuple):
    """Scales that make the problem's units irrelevant."""

    root: Tensor  # [m] a move of one entry by this much changes u1 by about 1: the root of the inverse diagonal
    matters: Tensor  # [m] entries that u1 feels at all
    scale: float  # how much u1 changes over a step of one size
    reach: Tensor  # [rows] the same for each row
    softness: Tensor  # [rows] a penalty of 1 / softness curves the objective about as much as u1 does


def measure(curvature: Curvature, probes: int = HESSIAN_PROBES) -> Metric:
    at = curvature.at
    size = at.stage.choice.size_at(at.x)
    moves = [curvature.move(size * probe(size, index).sign()) for index in range(probes)]
    bend = sum(curvature.along(move, False).square() for move in moves) / probes
    weights = finite((bend**0.5 + at.gross_slopes()) * size)
    matters, scale = weights > NIL * peak(weights), float(weights.sum())
    typical = float(weights[matters].mean()) if matters.any() else 1.0
    weights = torch.where(matters, weights, typical)
    if not at.stage.lane.has_rich_contract:  # Its Hessian is nearly diagonal, so its probes have little noise.
        weights = weights.log().mean().exp().clamp(weights / PROBE_NOISE, weights * PROBE_NOISE)
    root = size * weights.rsqrt()
    reach, softness = _row_scales(curvature, size, root, typical) if len(at.rows) else (at.rows, at.rows)
    return Metric(root, matters, scale + TINY, reach, softness)


def _row_scales(curvature: Curvature, size: Tensor, root: Tensor, typical: float) -> tuple[Tensor, Tensor]:
    at = curvature.at

    def mean_square(lengths: Tensor) -> Tensor:
        moves = [curvature.move(lengths * probe(size, index)) for index in range(HESSIAN_PROBES)]
        return finite(torch.stack([curvature.row_changes(move, True) for move in moves])).square().mean(0)

    action_alone = torch.cat([at.stage.lane.action.size_at(at.a) * probe(at.a, HESSIAN_PROBES), 0 * at.contract])
    reach = (mean_square(size) + finite(curvature.row_changes(action_alone)).square()).sqrt()
    reach = reach + INSENSITIVE * at.rows.abs() + TINY**0.25
    softness = mean_square(root) + (INSENSITIVE * reach) ** 2 / typical
    if not at.stage.lane.has_rich_contract:
        softness[at.iterate.first_pin :] /= PIN_SOFTNESS
    return reach, softness


def shortfall(at: PrincipalAt, metric: Metric | None) -> float:
    """The distance from feasibility and from complementary slackness, beyond rounding."""
    if metric is None or not len(at.rows):
        return 0.0
    missed = torch.where(at.equal | (at.multipliers > 0), at.rows.abs(), -at.rows)
    missed[: at.iterate.first_pin] -= 4 * ROUNDING * at.outputs.values[AGENT].abs()
    return peak((missed / metric.reach).clamp_min(0))


def action_scale(at: PrincipalAt) -> float:
    """How much u1 changes over one size of the action. Unlike `Metric.scale`, it does not grow with the weights."""
    lane = at.stage.lane
    if lane.action.is_point:  # What the principal dictates is then in the contract, whose weightiest entry stands in.
        return peak(at.outputs.in_contract(lane.weights(1.0)) * lane.contract.size_at(at.contract))
    return dot(at.outputs.in_action(lane.weights(1.0)).abs(), lane.action.size_at(at.a))


def gain_from_move(at: PrincipalAt, share: float) -> float:
    """The most that u1 changes, with its rounding, if each variable moves by this share of itself."""
    scale = dot(at.gross_slopes(), at.x.abs()) + dot(at.in_a.abs(), at.stage.lane.action.size_at(at.a))
    rounding = at.rounding()
    return share * scale + (4 * rounding if rounding < math.inf else 0.0)
