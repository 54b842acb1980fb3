"""How far to go: score a trial point, correct it for the rows' curvature, and resize the trust region."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.forms.dense.expansion import Expansion, is_finite, u1_rounding
from contract_lab.numerics.batched import largest, measured_gain, times
from contract_lab.solvers.dense.step import Step, violation

FIRST_RADIUS, LONGEST_RADIUS = 0.5, 8.0  # in sizes
LAST_RADIUS = 1e-11  # below every tolerance, and above the rounding of a step
# Shares of the predicted gain: enough to take a step, to keep the radius, and to grow it.
TAKE_ABOVE, KEEP_ABOVE, GROW_ABOVE = 0.05, 0.2, 0.6
LEAST_PENALTY = 1e-3  # so that a row with no multiplier yet still counts
ROW_NOISE = 2e-12  # violation that the program's softness and the agent's last step leave behind
STRAY_SHARE = 0.3  # of a step's length, or of its gain, that leaving the rows may cost
CORRECTION_RATE = 3.0  # a correction is repeated only while it shrinks the violation this many times


class Region(NamedTuple):
    """The trust region of each run, and the step that is being corrected inside it."""

    radius: Tensor
    shift: Tensor  # [runs, p] second-order correction of the rows; zero unless the last step is being retried
    strayed: Tensor  # how far the trial point being corrected was from the binding rows; inf for a new step
    promised: Tensor  # the gain in u1 that the step being retried was predicted to make

    @classmethod
    def around(cls, at: Expansion) -> Region:
        radius = torch.full_like(at.u1.value, FIRST_RADIUS)
        return cls(radius, torch.zeros_like(at.lower), radius * torch.inf, 0 * radius)

    @property
    def retrying(self) -> Tensor:
        return self.strayed < torch.inf


class Merit(NamedTuple):
    """A step under the exact penalty u1 - penalty * violation, in the Lagrangian's scale. Each field is [runs]."""

    before: Tensor  # the violation
    after: Tensor
    penalty: Tensor
    promised: Tensor  # in u1 alone
    expected: Tensor
    ratio: Tensor  # of the actual gain to the expected one
    faint: Tensor  # the expected gain is lost in rounding
    below_rounding: Tensor  # and would be even with exact rows


class Decision(NamedTuple):
    accept: Tensor
    progress: Tensor  # accepted, and with a gain that float64 can show
    region: Region


def decide(at: Expansion, trial: Expansion, step: Step, region: Region, score: bool) -> Decision:
    """Take the step, try it again bent along the rows, or shrink the region."""
    moved, usable = at.chart.coordinates(trial.point.z) - at.chart.coordinates(at.point.z), is_finite(trial)
    merit, length = _merit(at, trial, moved, step, region, score), largest(step.move)
    near_feasible = merit.after <= torch.maximum(merit.before, STRAY_SHARE * length) + 50 * ROW_NOISE
    accept = (merit.ratio > TAKE_ABOVE) & near_feasible & ~(region.retrying & step.blocked) & usable
    retry, strayed = _worth_correcting(trial, step, region, merit, accept)
    retry &= usable
    accept &= ~retry
    bend = trial.rows.value - at.rows.value - times(at.rows.gradient, moved)
    radius = torch.where(accept, _resized(region.radius, length, merit), torch.where(retry, region.radius, length / 4))
    region = Region(
        radius, torch.where(retry[:, None], bend, 0.0), torch.where(retry, strayed, torch.inf), merit.promised
    )
    return Decision(accept, accept & ~merit.faint, region)


def _merit(at: Expansion, trial: Expansion, moved: Tensor, step: Step, region: Region, score: bool) -> Merit:
    """A blocked step is scored on feasibility alone."""
    before, after = (violation(x, step.row_scale).sum(1) for x in (at, trial))
    rounding = u1_rounding(at)
    by_gradients = ((at.u1.gradient + trial.u1.gradient) * moved).sum(1) / 2
    gain = measured_gain(score, trial.u1.value - at.u1.value, by_gradients, rounding) / step.lagrangian_scale
    penalty = torch.where(step.blocked, 1.0, 2 * largest(step.of_rows) + LEAST_PENALTY)
    promised = torch.where(region.retrying, region.promised, step.gain)
    expected = promised * ~step.blocked + penalty * (before - step.leftover)
    actual = gain * ~step.blocked + penalty * (before - after)
    in_u1, in_rows = 4 * rounding / step.lagrangian_scale, (at.rounding / step.row_scale * (step.of_rows != 0)).sum(1)
    unseen = in_u1 + penalty * (ROW_NOISE + 2 * in_rows)
    faint = expected <= unseen
    ratio = torch.where(faint, (actual >= -unseen).to(actual), actual / expected)
    return Merit(before, after, penalty, promised, expected, ratio, faint, expected <= in_u1)


def _worth_correcting(
    trial: Expansion, step: Step, region: Region, merit: Merit, accept: Tensor
) -> tuple[Tensor, Tensor]:
    """A step spoilt by the rows' curvature is bent to follow them, for as long as that keeps helping."""
    inside = ((trial.rows.value.abs() - trial.rounding).clamp_min(0) / step.row_scale * (step.of_rows != 0)).sum(1)
    strayed = torch.maximum(merit.after, inside)
    costly = merit.penalty * (strayed - step.leftover) > STRAY_SHARE * merit.expected
    spoilt = ~accept | ((merit.ratio < GROW_ABOVE) & costly)
    helps = (strayed < region.strayed / CORRECTION_RATE) & (strayed > step.leftover + ROW_NOISE / 2)
    return spoilt & helps & ~step.blocked, strayed


def _resized(radius: Tensor, length: Tensor, merit: Merit) -> Tensor:
    """The radius after an accepted step."""
    fitted = torch.where(merit.ratio > GROW_ABOVE, (3 * length).clamp_max(LONGEST_RADIUS), length / 2)
    resized = torch.where(merit.ratio > KEEP_ABOVE, torch.maximum(radius, fitted), fitted)
    # Below what float64 can show, only a Newton step that keeps shrinking is progress.
    return torch.where(merit.below_rounding, length * torch.where(length >= 0.99 * radius, 0.1, 0.75), resized)
