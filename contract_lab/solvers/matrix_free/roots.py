"""Find the variables in which a model is a root at its bound, where Newton's method needs other coordinates."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from contract_lab.forms.large.lane import Lane, Roots

NEAR_BOUND = (1e-8, 1e-14)  # in scales: a slope that triples from the first to the second is taken to be infinite
APART = 3  # entries this far apart are put on their bounds together, as neighbours may share a root
ACTION_GAPS = (1e-24, 1e-36)  # in scales: so near 0 that a root's slope drowns every other term
ROOT_POWERS = (0.05, 0.95)  # outside these a function of the action is a log, or smooth


def find_roots(lane: Lane) -> Roots:
    if lane.programs.compile:  # built here, as a point on the bounds is too special to check generated code at
        lane.outputs(lane.action.typical, lane.contract.typical)
    return Roots(_steep_entries(lane), _action_powers(lane))


def _action_powers(lane: Lane) -> Tensor | None:
    """1 / p for each action that enters the agent's utility as a^p near 0, where Newton's method would stick."""
    bounds, a, t = lane.action.bounds, lane.action.typical, lane.contract.typical
    at_zero, weights = (bounds.lower == 0) & lane.action.movable, lane.weights(0.0, 1.0)
    if not at_zero.any() or lane.action.projection is not None:
        return None
    powers, odd = torch.ones_like(a), torch.arange(lane.n, device=a.device) % 2 == 1
    for tried in (at_zero & odd, at_zero & ~odd):  # apart, or a homogeneous function would hide its roots
        points = (torch.where(tried, gap * bounds.scale, a) for gap in ACTION_GAPS)
        near, nearer = (lane.outputs(point, t).in_action(weights) for point in points)
        power = (1 + (nearer / near).log() / math.log(ACTION_GAPS[1] / ACTION_GAPS[0])).round(decimals=6)
        powers = torch.where(
            tried & (near > 0) & (power > ROOT_POWERS[0]) & (power < ROOT_POWERS[1]), 1 / power, powers
        )
    return powers if (powers != 1).any() else None


def _steep_entries(lane: Lane) -> Tensor | None:
    """Entries of t in which a utility has an infinite slope at the lower bound, as a root of a zero wage has."""
    bounds = lane.contract.bounds
    if not (bounds.lower.max() > -torch.inf):
        return None
    a, t = lane.action.typical, lane.contract.typical
    weights, unit = lane.weights(1.0, 0.5), torch.maximum(bounds.scale, bounds.lower.abs())

    def steep_among(tried: Tensor) -> Tensor:
        points = (torch.where(tried, torch.add(bounds.lower, unit, alpha=gap), t) for gap in NEAR_BOUND)
        near, nearer = (lane.outputs(a, point).in_contract(weights).abs_() for point in points)
        return tried & (nearer > 3 * near) & (near > 0)

    steep = steep_among(bounds.lower.isfinite() & (bounds.lower < bounds.upper))
    if steep.any():
        place = torch.arange(lane.m, device=t.device) % APART
        steep = torch.stack([steep_among(steep & (place == k)) for k in range(APART)]).any(0)
    return steep if steep.any() else None
