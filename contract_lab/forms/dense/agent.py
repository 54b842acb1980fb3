"""The agent's utility as a function to maximise: its nearest peak, all its peaks, and his response."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.core.clock import out_of_time
from contract_lab.forms.dense.steep import cut_down
from contract_lab.kernels.oracle import Jet, Oracle
from contract_lab.model.expectations import FIRST_CONSTRAINT, PRINCIPAL
from contract_lab.numerics.batched import finite, largest, outer, take
from contract_lab.numerics.boxes import Bounds, bound_side
from contract_lab.numerics.climbing import Functions, climb, climb_past_corners
from contract_lab.numerics.clouds import GRID_DIMENSIONS
from contract_lab.numerics.peak_scan import cover, distinct_peaks
from contract_lab.numerics.tolerances import FAR, ROUNDING, SLACK

ACTION_REACH = 1e6  # scales that the scan of an open side takes in
SLOPE_REACH = 100.0  # times its distance from a bound, beyond which a slope there says nothing
SCAN_CHUNK = 2**21  # scanned points held in memory at once
HASTY_SCAN = 256  # points, once the time is up: the answer still needs the agent's response


class Peaks(NamedTuple):
    """Distinct local maxima of u2, best first. An empty place has the value -inf."""

    a: Tensor  # [rows, places, n]
    value: Tensor  # [rows, places]
    runaway: Tensor  # [rows] the best of them is at infinity

    @property
    def present(self) -> Tensor:
        """`a` with NaN in each empty place."""
        return self.a.masked_fill((self.value == -torch.inf)[..., None], torch.nan)


def tamed(oracle: Oracle, jet: Jet, box: Bounds, x: Tensor) -> Jet:
    """A jet in x as a step can use it where the model has roots."""
    if not oracle.model.has_edges:
        return jet
    return cut_down(jet, bound_side(box, x) != 0, box.size_at(x))


def deviation_slack(oracle: Oracle, lanes: Tensor, z: Tensor, other: Tensor) -> Tensor:
    """[runs] a gain from the action `other` that is too small to count: what a move of SLACK in z does to it."""
    n, box = oracle.batch.n, oracle.batch.joint[lanes]
    both = oracle.agent_full_jet(lanes.repeat(2), torch.cat([z, torch.cat([other, z[:, n:]], 1)]))
    here, there = take(both, slice(len(z))), take(both, slice(len(z), None))
    size, room = box.size_at(z), torch.minimum(z - box.lower, box.upper - z)
    # An entry on its bound does not move. One beside it moves little: its slopes may grow without limit there.
    moves = torch.minimum(size, SLOPE_REACH * room)
    in_contract = largest(finite((here.gradient - there.gradient) * moves)[:, n:])
    here, moves = tamed(oracle, here, box, z), torch.where(room > 0, moves, size)
    in_action = largest(largest((here.hessian * outer(moves))[:, :n, :n])) + largest((here.gradient * moves)[:, :n])
    return SLACK * (in_action + in_contract).nan_to_num(0.0) + 4 * ROUNDING * (
        here.value.abs() + finite(here.gradient * z).abs().sum(1)
    )


def _utilities(oracle: Oracle, lanes: Tensor, t: Tensor, box: Bounds) -> Functions:
    """u2 under each of the contracts, as a function of the action."""

    def jet(which: Tensor, a: Tensor) -> Jet:
        plain = oracle.agent_jet(lanes[which], a, t[which])
        return tamed(oracle, plain, box[which], a) if oracle.model.has_edges else plain

    def values(which: Tensor, a: Tensor) -> Tensor:
        return oracle.agent_values(lanes[which], a, t[which])

    return Functions(box, jet, values, trust_gradients=oracle.model.rule.score)


def ascend(
    oracle: Oracle, lanes: Tensor, a: Tensor, t: Tensor, steps: int, within: Bounds | None = None
) -> tuple[Tensor, Tensor]:
    """The peak uphill of each action, in its domain or `within` a part of it, and u2 there (-inf where it is NaN)."""
    utilities = _utilities(oracle, lanes, t, oracle.batch.action[lanes] if within is None else within)
    return climb(utilities, torch.arange(len(a), device=a.device), a, steps)


def ascend_past_corners(oracle: Oracle, lanes: Tensor, a: Tensor, t: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """`ascend`, and on from a corner where one agent's efforts are complements, which gain only together."""
    method = climb if a.shape[1] == oracle.model.players else climb_past_corners
    utilities = _utilities(oracle, lanes, t, oracle.batch.action[lanes])
    return method(utilities, torch.arange(len(a), device=a.device), a, steps)


def affordable_scan(oracle: Oracle, usual: int) -> int:
    """Actions to scan for one agent under one contract. Cheap models and wider actions get more than `usual`."""
    size = oracle.batch.n // oracle.model.players
    cheap = oracle.compiled and oracle.nodes.shape[1] == 1
    points = usual * (8 if cheap else 1) * min(size, 4)
    if not (oracle.compiled or oracle.model.maps_lanes):
        points //= 2 if oracle.nodes.shape[1] == 1 else 8
    return min(points, 4096) if size > GRID_DIMENSIONS else points


def find_peaks(
    oracle: Oracle, lanes: Tensor, t: Tensor, points: int, places: int, steps: int, seeds: Tensor | None = None
) -> Peaks:
    """Scan `points` actions under each contract, then climb from the best local maxima and from `seeds`."""
    rows = max(1, SCAN_CHUNK // (points * oracle.batch.n))
    scans = [_scan(oracle, *piece, points, places) for piece in zip(lanes.split(rows), t.split(rows), strict=True)]
    a, present = (torch.cat(column) for column in zip(*scans, strict=True))
    if oracle.for_scans() is not oracle:  # the cheap rule does most of the climbing
        a, value = _climb(oracle.for_scans(), lanes, t, a, present, steps)
        present = value > -torch.inf
    if seeds is not None:
        a, present = torch.cat([a, seeds], 1), torch.cat([present, seeds.isfinite().all(2)], 1)
    a, value = _climb(oracle, lanes, t, a, present, steps)
    bounds = oracle.batch.action[lanes]
    runaway = (largest(a[:, 0] / bounds.scale) > FAR) | (value[:, 0] == torch.inf)
    return Peaks(a[:, :places], value[:, :places], runaway)


def _climb(oracle: Oracle, lanes: Tensor, t: Tensor, a: Tensor, present: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """The distinct peaks above the `present` actions [rows, places, n], and u2 at them, best first."""
    row, place = present.nonzero().unbind(1)
    value = a.new_full(present.shape, -torch.inf)
    a[row, place], value[row, place] = ascend_past_corners(oracle, lanes[row], a[row, place], t[row], steps)
    return distinct_peaks(oracle.batch.action[lanes], a, value)


def _scan(oracle: Oracle, lanes: Tensor, t: Tensor, points: int, places: int) -> tuple[Tensor, Tensor]:
    """The best local maxima of the actions, [rows, k, n], and which places hold one.

    In a game each agent's own actions are scanned, while the others do as the beliefs say.
    """
    n, players = oracle.batch.n, oracle.model.players
    points = HASTY_SCAN if points > HASTY_SCAN and out_of_time() else points
    distinct, box_of = oracle.batch.first_with_same_actions[lanes].unique(return_inverse=True)
    found = []
    for own in torch.arange(n, device=t.device).chunk(players):
        scanned, cover_of = cover(oracle.batch.action[distinct][:, own], points, ACTION_REACH), box_of
        if players > 1:
            profiles = t[:, None, -n:].repeat(1, scanned.points.shape[1], 1).index_copy(2, own, scanned.points[box_of])
            scanned, cover_of = scanned._replace(points=profiles), torch.arange(len(t), device=t.device)
        index, present = oracle.for_scans().agent_maxima(lanes, scanned, cover_of, t, max(3, 2 * places // players))
        found.append((scanned.points[cover_of[:, None], index], present))
    a, present = (torch.cat(column, 1) for column in zip(*found, strict=True))
    return a, present


def respond(oracle: Oracle, lanes: Tensor, t: Tensor, peaks: Peaks) -> tuple[Tensor, Tensor]:
    """The best response [rows, n] and the model's outputs there. Ties go the principal's way."""
    best = peaks.value[:, 0]
    tied = (peaks.value >= (best - ROUNDING * best.abs())[:, None]) & peaks.value.isfinite()
    tied[:, 0] = True
    row, place = tied.nonzero().unbind(1)
    found = oracle.values(lanes[row], peaks.a[row, place], t[row])
    outputs = t.new_full((*tied.shape, found.shape[1]), -torch.inf)
    outputs[row, place] = found
    allowed = (outputs[..., FIRST_CONSTRAINT:] >= 0).all(2) & tied
    allowed |= tied & ~allowed.any(1, keepdim=True)
    u1 = torch.where(allowed, outputs[..., PRINCIPAL].nan_to_num(-torch.inf), -torch.inf)
    row, place = torch.arange(len(t), device=t.device), u1.argmax(1)
    return peaks.a[row, place], outputs[row, place]
