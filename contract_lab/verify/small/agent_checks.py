"""Is the action a peak of the agent's utility, and the highest one?"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.core.settings import Newton
from contract_lab.forms.dense.agent import affordable_scan, deviation_slack, find_peaks
from contract_lab.forms.dense.expansion import FLAT_PEAK, NEAR_DEVIATION, Expansion
from contract_lab.kernels.oracle import Jet, Oracle
from contract_lab.numerics.batched import choose, eigh, largest, outer, times
from contract_lab.numerics.boxes import distance, free_entries, remoteness
from contract_lab.numerics.cg import conjugate_gradient
from contract_lab.numerics.climbing import uphill_step
from contract_lab.numerics.tolerances import REMOTE, ROUNDING, SLACK, TINY

NEARLY_FLAT_PEAK = 1e-3  # curvature, relative to the agent's scale, that is a likely cause of a stall
COARSER_SCAN = 8  # the judge's scan is this much coarser than the solver's, whose peaks it also climbs
LEAST_SCAN, LISTED_PEAKS = 64, 16


class Peak(NamedTuple):
    """Each field is [rows]."""

    stationarity: Tensor
    curvature: Tensor
    nearly_singular: Tensor
    indefinite: Tensor
    cg_residual: Tensor
    escapes: Tensor  # far out on a plateau, where the utility has only rounded to its supremum


class Deviations(NamedTuple):
    actions: Tensor  # [rows, places, n] the agent's peaks, best first
    gains: Tensor  # [rows, places] -inf in an empty place, and for the action's own peak
    slack: Tensor  # [rows]
    runaway: Tensor  # [rows]


def measure_peak(oracle: Oracle, at: Expansion) -> Peak:
    n = oracle.batch.n
    a, bounds = at.point.z[:, :n], oracle.batch.action[at.point.lanes]
    jet = Jet(at.u2.value, at.u2.gradient[:, :n], at.u2.hessian[:, :n, :n])
    step, size = uphill_step(bounds, a, jet)
    free = free_entries(bounds, a, jet.gradient)
    u2_scale = largest(largest(at.u2.hessian[:, :n] * at.size[:, None] * size[..., None]))
    scaled = jet.hessian * outer(size * free)
    flattest = _top_curvature(scaled, free)
    # Where the agent is indifferent a Newton step means nothing, so measure the slope against his scale.
    slope = largest(jet.gradient * size * free) / (u2_scale + TINY)
    rhs = at.u1.gradient[:, :n] * size * free
    adjoint = conjugate_gradient(lambda v: -times(scaled, v), rhs, 4 * n + 4, relative=ROUNDING)
    smooth = Peak(
        stationarity=torch.where(flattest.abs() <= FLAT_PEAK * u2_scale, slope, largest(step)),
        curvature=_top_curvature(jet.hessian * outer(free), free),
        nearly_singular=flattest.abs() <= NEARLY_FLAT_PEAK * u2_scale,
        indefinite=flattest > FLAT_PEAK * u2_scale,
        cg_residual=(times(scaled, adjoint.x) + rhs).norm(dim=1) / (rhs.norm(dim=1) + TINY),
        escapes=(remoteness(bounds, a) > REMOTE) & (u2_scale <= ROUNDING * at.u2.value.abs() + TINY),
    )
    if not at.on_crest.any():
        return smooth
    never, zero = torch.zeros_like(at.on_crest), torch.zeros_like(u2_scale)
    crest = Peak(zero, zero - torch.inf, never, never, zero, never)  # its own rows are among the constraints
    return choose(at.on_crest, crest, smooth)


def _top_curvature(hessian: Tensor, free: Tensor) -> Tensor:
    """[rows] the largest eigenvalue on the free actions; NaN where there are none."""
    out_of_play = ~free * (2 * hessian.abs().sum((1, 2))[:, None] + TINY)
    return eigh(hessian - torch.diag_embed(out_of_play))[0][:, -1].masked_fill(~free.any(1), torch.nan)


def find_deviations(
    oracle: Oracle, settings: Newton, lanes: Tensor, z: Tensor, u2: Tensor, known: Tensor
) -> Deviations:
    """Scan the actions afresh, and climb from the best of them and from the solver's `known` peaks [rows, k, n]."""
    a, t = z.tensor_split([oracle.batch.n], 1)
    points = max(LEAST_SCAN, affordable_scan(oracle, settings.action_scan) // COARSER_SCAN)
    peaks = find_peaks(oracle, lanes, t, points, LISTED_PEAKS, settings.inner_steps, torch.cat([a[:, None], known], 1))
    slack = deviation_slack(oracle, lanes, z, peaks.a[:, 0])
    # A neighbouring peak is the action's own; how far off it is shows in the agent's stationarity.
    # A gain that so short a move cannot explain is a jump, as a contest has at zero effort.
    apart = distance(oracle.batch.action[lanes], a, peaks.a)
    gains = peaks.value - u2[:, None]
    near = 10 * settings.tolerance
    others = (apart > max(NEAR_DEVIATION, 2 * settings.tolerance)) | (
        gains > slack[:, None] * torch.where(apart > near, 1.0, near / SLACK)
    )
    return Deviations(peaks.a, gains.masked_fill(~others, -torch.inf), slack, peaks.runaway)


def not_sought(at: Expansion) -> Deviations:
    """What is reported where distant actions are not looked at."""
    a = at.point.piece
    return Deviations(a[:, None][:, :0], a[:, :0], torch.zeros_like(at.u2.value), torch.zeros_like(at.concave))
