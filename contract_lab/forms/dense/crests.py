"""A crest is a peak of the agent's utility that sits on a kink, as a quota or a cap on pay makes. One action only.

No slope vanishes there. The utility is the lesser of two smooth pieces, and the action is where they meet. So their
difference takes the place of the first-order condition, and each piece must slope towards the crest.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.kernels.oracle import Jet
from contract_lab.numerics.batched import choose, outer, take, where_true
from contract_lab.numerics.tolerances import ROUNDING

ASIDE = 2e-8  # sizes from the action at which each piece is read: beyond the last, unchecked step of a climb
LEAST_DROP = 10.0  # in the slope across the action, relative to what the pieces' curvature explains
FIRM_HOLD = 1e-10  # share of that drop that the gentler slope keeps, so that rounding cannot tip the agent off
CREST_STIFFNESS = 1e7  # of the spring that stands for a deviation's kink; it balances its error and rounding


class Crests(NamedTuple):
    """Jets [crests, ...] of the two pieces, carried to where they meet."""

    row: Tensor  # positions among the points that were examined
    a: Tensor
    gentle: Jet  # the piece with the lesser slope, down which the agent would leave first
    steep: Jet
    side: Tensor  # -1 if that piece lies below the action, and 1 if above


def find_crests(evaluate: Callable[[Tensor, Tensor], Jet], rows: Tensor, z: Tensor, size: Tensor, agent: int) -> Crests:
    """Which of the `rows` of z are crests. `evaluate(rows, z)` is a jet [rows, outputs, ...] with u2 at `agent`."""
    reach = ASIDE * size[rows]
    a, t = z[rows, 0], z[rows, 1:]
    below, above = (_carried(evaluate(rows, torch.cat([x[:, None], t], 1)), a - x) for x in (a - reach, a + reach))
    rise, fall = below.gradient[:, agent, 0], -above.gradient[:, agent, 0]
    bend = (below.hessian[:, agent, 0, 0].abs() + above.hessian[:, agent, 0, 0].abs()) * reach
    kinked = (rise + fall > LEAST_DROP * bend + ROUNDING * below.value[:, agent].abs() / size[rows]) & (
        torch.minimum(rise, fall) > -bend - ASIDE * (rise + fall)
    )
    slopes = (below.gradient.abs() + above.gradient.abs())[..., 0] * reach[:, None]
    unbroken = (below.value - above.value).abs() <= 2 * slopes + ROUNDING * below.value.abs().amax(1, keepdim=True)
    move, lower_is_gentle = (above.value - below.value)[:, agent] / (rise + fall), rise < fall
    pieces = (_carried(choose(lower_is_gentle, *pair), move) for pair in ((below, above), (above, below)))
    crests = Crests(rows, a + move, next(pieces), next(pieces), 1 - 2 * lower_is_gentle.to(z))
    return take(crests, where_true(kinked & unbroken.all(1) & (move.abs() <= reach)))


def _carried(jet: Jet, move: Tensor) -> Jet:
    """The jet after a short move [rows] of the action."""
    gradient = jet.gradient + jet.hessian[..., 0] * move[:, None, None]
    return Jet(jet.value + (jet.gradient + gradient)[..., 0] * move[:, None] / 2, gradient, jet.hessian)


def crest_rows(gentle: Jet, steep: Jet, side: Tensor) -> tuple[Jet, Jet]:
    """From u2's pieces: their difference, which must be 0, and the slope away from the crest, which must be <= 0."""
    meeting = Jet(*(one - other for one, other in zip(gentle, steep, strict=True)))
    leaving = side * gentle.gradient[:, 0] + FIRM_HOLD * meeting.gradient[:, 0].abs()
    return meeting, Jet(leaving, side[:, None] * gentle.hessian[:, 0], torch.zeros_like(gentle.hessian))


def as_smooth_peak(gentle: Jet, steep: Jet, size: Tensor) -> Jet:
    """A jet with a level peak whose height and place follow the contract as the crest's do."""
    gap = gentle.gradient - steep.gradient
    share = (gentle.gradient[:, 0] / gap[:, 0])[:, None]
    hessian = torch.lerp(gentle.hessian, steep.hessian, share[..., None])
    spring = (
        CREST_STIFFNESS * (hessian[:, 0, 0].abs() + gap[:, 0].abs() / size)[:, None, None] * outer(gap / gap[:, :1])
    )
    return Jet(gentle.value, gentle.gradient - share * gap, hessian - spring)
