"""Variables at which a slope or a curvature is infinite, as a square root's are at a wage of zero.

A contract entry at the distance d from such a bound is measured by d^p, where p is the root's own power. The model is
smooth in that coordinate, so a step can reach the bound and leave it again. An action on such a bound only has to be
recognised as held or not, so its derivatives are cut down to size.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.kernels.oracle import Jet
from contract_lab.model.edges import OFF_ZERO
from contract_lab.numerics.batched import largest, outer, take, where_true
from contract_lab.numerics.boxes import Bounds

NEAR_EDGE = 1e-2  # sizes from a bound within which a root makes the quadratic model useless
POWERS = (0.02, 0.95)  # outside these the function is no root: it is smooth, or a log
OFF_EDGE = 1e-20  # sizes inside a bound at which the derivatives stand for their limits
OFF_NUMBER = 1e-12  # the same relative to a bound that is not 0, which leaves the distance four digits
ROOT_RATIO = 1e5 * OFF_ZERO  # of slope to curvature, which for a root is about the distance at which they were taken
BLOWN_UP, CUT_TO = 1e4, 1e2  # times the function's other terms


class Chart(NamedTuple):
    """y = edge + width ((z - edge) / width)^power for each variable. Every field is [runs, D]."""

    power: Tensor  # 1 for an ordinary variable
    edge: Tensor  # the nearer bound
    width: Tensor  # the variable's size, with the sign that points inwards

    @property
    def curved(self) -> Tensor:
        return self.power < 1

    def coordinates(self, z: Tensor) -> Tensor:
        return self._raised(z, self.power)

    def point(self, y: Tensor) -> Tensor:
        return self._raised(y, 1 / self.power)

    def _raised(self, x: Tensor, power: Tensor) -> Tensor:
        if not self.curved.any():
            return x
        return torch.where(
            self.curved, self.edge + self.width * ((x - self.edge) / self.width).clamp_min(0) ** power, x
        )

    def depth(self, z: Tensor) -> Tensor:
        """The distance from the edge in sizes, at which derivatives are taken."""
        least = torch.maximum(OFF_NUMBER * (self.edge / self.width).abs(), z.new_tensor(OFF_EDGE))
        return (self.edge + self.width * torch.maximum((z - self.edge) / self.width, least) - self.edge) / self.width

    def jet(self, evaluate: Callable[[Tensor, Tensor], Jet], z: Tensor, plain: Jet | None = None) -> Jet:
        """`evaluate(runs, z)`, a jet [runs, outputs, ...], with its derivatives taken in y."""
        plain = evaluate(torch.arange(len(z), device=z.device), z) if plain is None else plain
        runs = where_true(self.curved.any(1))
        if not len(runs):
            return plain
        chart, z, jet = take(self, runs), z[runs], Jet(*(part.clone() for part in plain))
        depth, curved = chart.depth(z), chart.curved
        inside = evaluate(runs, torch.where(curved, chart.edge + chart.width * depth, z))
        slope = torch.where(curved, depth ** (1 - chart.power) / chart.power, 1.0)[:, None]
        bend = torch.where(curved, (1 - chart.power) / (depth * chart.width), 0.0)[:, None] * slope**2
        jet.gradient[runs] = torch.where(curved[:, None], inside.gradient * slope, plain.gradient[runs])
        jet.hessian[runs] = inside.hessian * outer(slope) + torch.diag_embed(inside.gradient * bend)
        return jet


def find_chart(evaluate: Callable[[Tensor, Tensor], Jet], z: Tensor, plain: Jet, box: Bounds, n: int) -> Chart:
    """Read each contract entry's power from the outputs: that of a root is 1 + d f'' / f'."""
    nearer_lower = z - box.lower <= box.upper - z
    edge, size = torch.where(nearer_lower, box.lower, box.upper), box.size_at(z)
    chart = Chart(torch.ones_like(z), edge, torch.where(nearer_lower, size, -size))
    near = ((z - edge).abs() < NEAR_EDGE * size) & (box.lower < box.upper)
    near[:, :n] = False
    if not near.any():
        return chart
    resting = (z == edge) & (torch.arange(z.shape[1], device=z.device) < n)
    if resting.any():  # an idle agent may give an outcome no chance, and its wage no slope
        z = torch.where(resting, box.clamp(z + NEAR_EDGE * chart.width), z)
        plain = evaluate(torch.arange(len(z), device=z.device), z)
    steep = near & (_powers(plain, chart.width * chart.depth(z)) < POWERS[1]).any(1)
    runs = where_true(steep.any(1))
    if len(runs):
        own = take(chart, runs)
        distance = own.width * own.depth(z[runs])
        powers = _powers(evaluate(runs, torch.where(steep[runs], own.edge + distance, z[runs])), distance)
        powers = torch.where((powers > POWERS[0]) & (powers < POWERS[1]), powers, 1.0).amin(1)
        chart.power[runs] = torch.where(steep[runs], powers, 1.0)
    return chart


def _powers(jet: Jet, distance: Tensor) -> Tensor:
    """[runs, outputs, D]."""
    return 1 + distance[:, None] * jet.hessian.diagonal(dim1=2, dim2=3) / jet.gradient


def cut_down(jet: Jet, resting: Tensor, size: Tensor) -> Jet:
    """`jet` [runs, ..., D], without the infinities of the variables that are `resting` [runs, D] on a bound."""
    if not resting.any():
        return jet
    resting, size = (x.view(len(size), *[1] * (jet.value.dim() - 1), -1) for x in (resting, size))
    slopes, bends = jet.gradient * size, jet.hessian * outer(size)
    # A root's slope is infinite too, and so are its mixed derivatives. A milder power has only its curvature.
    rooted = resting & (slopes.abs() < ROOT_RATIO * bends.diagonal(dim1=-2, dim2=-1).abs())
    suspect = torch.diag_embed(resting) | rooted[..., None] | rooted[..., None, :]
    terms = torch.maximum(largest(slopes * ~rooted) + jet.value.abs(), largest(largest(bends * ~suspect)))[..., None]
    terms = torch.where(terms > 0, terms, 1.0)
    gradient = torch.where(
        rooted & (slopes.abs() > BLOWN_UP * terms), slopes.sign() * CUT_TO * terms / size, jet.gradient
    )
    blown, cut = suspect & (bends.abs() > BLOWN_UP * terms[..., None]), CUT_TO * terms[..., None] / outer(size)
    return Jet(jet.value, gradient, torch.where(blown, bends.sign() * cut, jet.hessian))
