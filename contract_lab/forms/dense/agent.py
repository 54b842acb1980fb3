"""The agent's side: Newton ascent to the nearest peak, and a scan for all the peaks."""

from __future__ import annotations

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.core.clock import out_of_time
from contract_lab.core.progress import tick
from contract_lab.forms.dense.steep import cut_down
from contract_lab.kernels.oracle import Jet, Oracle
from contract_lab.model.expectations import FIRST_CONSTRAINT, PRINCIPAL
from contract_lab.numerics import clouds
from contract_lab.numerics.batched import choose, eigh, finite, largest, measured_gain, outer, take, times, where_true
from contract_lab.numerics.boxes import Bounds
from contract_lab.numerics.tolerances import FAR, ROUNDING, SLACK, TINY

SAME_PEAK = 1e-5  # relative distance below which two peaks are one
ACTION_REACH = 1e6  # scales that the scan of an open side takes in
ARRIVED = 1e-8  # Newton's next error is the square of this, so a step this short needs no check
SHORTEST_STEP = 1e-13  # relative; also the least curvature, relative to the largest term, that a step divides by
FIRST_REACH, LONGEST_REACH = 0.25, 8.0  # of a climb's step, in sizes
BESIDE_BOUND = 1e-6  # sizes
OFF_CORNER = (1e-9, 1e-6, 1e-3)  # sizes along the diagonal, on which complements may gain although each alone loses
NEARBY = 100.0  # times its distance from a bound, beyond which a slope there says nothing
EXPONENTIAL = (
    0.2  # how near 1 the ratio slope^2 / (value curvature) must be, as it is for a CARA utility far from its peak
)
SHRINK, LEAST_SHRINK = 0.25, 0.75  # of a step that fails
SCAN_CHUNK = 2**21  # scanned points held in memory at once
HASTY_SCAN = 256  # points, once the time is up: the answer still needs the agent's response


class Peaks(NamedTuple):
    """Distinct local maxima of u2, best first. An empty place has the value -inf."""

    a: Tensor  # [rows, places, n]
    value: Tensor  # [rows, places]
    runaway: Tensor  # [rows] the best of them is at infinity


def free_actions(bounds: Bounds, a: Tensor, gradient: Tensor) -> Tensor:
    """Coordinates that no bound holds in place."""
    return ~(((a <= bounds.lower) & (gradient <= 0)) | ((a >= bounds.upper) & (gradient >= 0)))


def bound_side(bounds: Bounds, a: Tensor) -> Tensor:
    """-1 on the lower bound, 1 on the upper one, and 0 inside or where the two are one."""
    return (a >= bounds.upper).to(a) - (a <= bounds.lower).to(a)


def tamed(oracle: Oracle, jet: Jet, box: Bounds, x: Tensor) -> Jet:
    """A jet in x as a step can use it where the model has roots."""
    if not oracle.model.has_edges:
        return jet
    return cut_down(jet, bound_side(box, x) != 0, box.size_at(x))


def deviation_slack(oracle: Oracle, lanes: Tensor, z: Tensor, other: Tensor) -> Tensor:
    """[runs] a gain from the action `other` that is too small to count: what a move of SLACK in z does to it."""
    n, box = oracle.batch.n, oracle.batch.action[lanes].beside(oracle.batch.contract[lanes])
    both = oracle.agent_full_jet(lanes.repeat(2), torch.cat([z, torch.cat([other, z[:, n:]], 1)]))
    here, there = take(both, slice(len(z))), take(both, slice(len(z), None))
    size, room = box.size_at(z), torch.minimum(z - box.lower, box.upper - z)
    # An entry on its bound does not move. One beside it moves little: its slopes may grow without limit there.
    moves = torch.minimum(size, NEARBY * room)
    in_contract = largest(finite((here.gradient - there.gradient) * moves)[:, n:])
    here, moves = tamed(oracle, here, box, z), torch.where(room > 0, moves, size)
    in_action = largest(largest((here.hessian * outer(moves))[:, :n, :n])) + largest((here.gradient * moves)[:, :n])
    return SLACK * (in_action + in_contract).nan_to_num(0.0) + 4 * ROUNDING * (
        here.value.abs() + finite(here.gradient * z).abs().sum(1)
    )


def newton_step(bounds: Bounds, a: Tensor, jet: Jet) -> tuple[Tensor, Tensor]:
    """An uphill Newton step in units of `size`, and that size."""
    size = bounds.size_at(a)
    scale = size * free_actions(bounds, a, jet.gradient)
    gradient, hessian = jet.gradient * scale, jet.hessian * outer(scale)
    if a.shape[1] == 1:
        return gradient / (hessian[:, 0].abs() + SHORTEST_STEP * gradient.abs() + TINY), size
    values, vectors = eigh(hessian)
    floor = SHORTEST_STEP * (largest(values) + largest(gradient))[:, None] + TINY
    return times(vectors, times(vectors.mT, gradient) / (values.abs() + floor)), size


class _Ascent(NamedTuple):
    """The climbs that are still going."""

    place: Tensor  # position among all of them
    lanes: Tensor
    a: Tensor
    t: Tensor
    jet: Jet
    reach: Tensor


def ascend(
    oracle: Oracle, lanes: Tensor, a: Tensor, t: Tensor, steps: int, within: Bounds | None = None
) -> tuple[Tensor, Tensor]:
    """The peak uphill of each action, in its domain or `within` a part of it, and u2 there (-inf where it is NaN)."""
    if not len(a):
        return a, a[:, 0]
    bounds = oracle.batch.action[lanes] if within is None else within
    jet = tamed(oracle, oracle.agent_jet(lanes, a, t), bounds, a)
    peak, height = a.clone(), jet.value.clone()
    live = _Ascent(torch.arange(len(a), device=a.device), lanes, a, t, jet, torch.full_like(height, FIRST_REACH))
    for _ in range(steps):
        tick()
        step, size = newton_step(bounds, live.a, live.jet)
        length = largest(step)
        taken, arrived = torch.minimum(length * _stretch(live.jet, step * size), live.reach), length < ARRIVED
        trial = bounds.clamp(live.a + step * size * (taken / (length + TINY))[:, None])
        going = ~arrived & (taken > SHORTEST_STEP) & (largest(live.a / bounds.scale) < 10 * FAR)
        if not going.all():
            peak[live.place], height[live.place] = torch.where(arrived[:, None], trial, live.a), live.jet.value
            going = where_true(going)
            if not len(going):
                break
            live, bounds, trial, taken = take(live, going), bounds[going], trial[going], taken[going]
        live = _step_if_higher(oracle, live, bounds, trial, taken)
    else:
        peak[live.place], height[live.place] = live.a, live.jet.value
    return peak, height.nan_to_num(-torch.inf, torch.inf, -torch.inf)


def ascend_past_corners(oracle: Oracle, lanes: Tensor, a: Tensor, t: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """`ascend`, and again from just inside where several actions rest on bounds and gain by leaving them together."""
    a, height = ascend(oracle, lanes, a, t, steps)
    if a.shape[1] == oracle.model.players:
        return a, height
    bounds = oracle.batch.action[lanes]
    inward = -bound_side(bounds, a) * bounds.size_at(a)
    row = where_true((inward != 0).sum(1) > 1)
    if len(row):
        inside = a[row, None] + a.new_tensor(OFF_CORNER)[:, None] * inward[row, None]
        best, place = oracle.agent_values(lanes[row], inside, t[row]).nan_to_num(-torch.inf).max(1)
        gains = where_true(best > height[row] + ROUNDING * height[row].abs())
        if len(row := row[gains]):
            a[row], height[row] = ascend(oracle, lanes[row], inside[gains, place[gains]], t[row], steps)
    return a, height


def _stretch(jet: Jet, step: Tensor) -> Tensor:
    """Newton's step gains only a factor of e on an exponential. That for its logarithm is this many times as long."""
    shortfall = (1 - (jet.gradient * step).sum(1) / jet.value.abs()).abs()
    return torch.where(shortfall < EXPONENTIAL, 1 / shortfall, 1.0)


def _step_if_higher(oracle: Oracle, live: _Ascent, bounds: Bounds, trial: Tensor, taken: Tensor) -> _Ascent:
    now, then = live.jet, tamed(oracle, oracle.agent_jet(live.lanes, trial, live.t), bounds, trial)
    by_gradients = ((now.gradient + then.gradient) * (trial - live.a)).sum(1) / 2
    gain = measured_gain(oracle.model.rule.score, then.value - now.value, by_gradients, ROUNDING * now.value.abs())
    higher = (gain > 0) & then.hessian.sum((1, 2)).isfinite()
    reach = torch.maximum(live.reach, 2 * taken).clamp_max(LONGEST_REACH)
    if not higher.all():
        reach = torch.where(higher, reach, taken * _shrinkage(now, then, trial - live.a))
        trial, then = torch.where(higher[:, None], trial, live.a), choose(higher, then, now)
    return live._replace(a=trial, jet=then, reach=reach)


def _shrinkage(now: Jet, then: Jet, move: Tensor) -> Tensor | float:
    """The share of a failed step to try next. On a line it is where the two tangents meet, which finds a crest fast."""
    if move.shape[1] > 1:
        return SHRINK
    first, last = (now.gradient * move)[:, 0], (then.gradient * move)[:, 0]
    meeting = ((then.value - now.value - last) / (first - last)).abs()
    return torch.where((last < 0) & (meeting < LEAST_SHRINK), meeting, SHRINK)


def distance(bounds: Bounds, a: Tensor, others: Tensor) -> Tensor:
    """[rows, places] relative distance from a [rows, n] to others [rows, places, n]."""
    return largest((others - a[:, None]) / bounds.size_at(a)[:, None])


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
    bounds = oracle.batch.action[lanes]
    a, value = _best_first(a, value)
    for k in range(int(present.sum(1).max()) - 1):
        twin = distance(bounds, a[:, k], a[:, k + 1 :]) < SAME_PEAK
        value[:, k + 1 :].masked_fill_(twin & (value[:, k, None] > -torch.inf), -torch.inf)
    return _best_first(a, value)


def _scan(oracle: Oracle, lanes: Tensor, t: Tensor, points: int, places: int) -> tuple[Tensor, Tensor]:
    """The best local maxima of the actions, [rows, k, n], and which places hold one.

    In a game each agent's own actions are scanned, while the others do as the beliefs say.
    """
    n, players = oracle.batch.n, oracle.model.players
    points = HASTY_SCAN if points > HASTY_SCAN and out_of_time() else points
    distinct, row = lanes.unique(return_inverse=True)
    found = []
    for own in torch.arange(n, device=t.device).chunk(players):
        covers, neighbours = _covers(oracle.batch.action[distinct][:, own], points)
        a = (
            covers[row]
            if players == 1
            else t[:, None, -n:].repeat(1, covers.shape[1], 1).index_copy(2, own, covers[row])
        )
        value = oracle.for_scans().agent_values(lanes, a, t).nan_to_num(-torch.inf, torch.inf, -torch.inf)
        if len(own) == 1:
            highest = torch.max_pool1d(value, 3, stride=1, padding=1)
        else:
            highest = functools.reduce(torch.maximum, (value[:, neighbour] for neighbour in neighbours.T), value)
        count = min(max(3, 2 * places // players), value.shape[1])
        best, index = torch.where(value >= highest, value, -torch.inf).topk(count)
        found.append((a.take_along_dim(index[..., None], 1), best > -torch.inf))
    a, present = (torch.cat(column, 1) for column in zip(*found, strict=True))
    return a, present


def _covers(bounds: Bounds, points: int) -> tuple[Tensor, Tensor]:
    """An even cover of each box and one by magnitude, [lanes, points, size], and each point's neighbours off a line."""
    size, device = bounds.lower.shape[1], bounds.lower.device
    unit, neighbours = (x.to(device) for x in clouds.mesh(points // 2, size))
    covers = torch.cat([clouds.evenly(bounds, unit), clouds.by_magnitude(bounds, unit, ACTION_REACH)], 1)
    if size == 1:  # on a line the two make one finer grid, which also looks just inside its ends for a jump
        ends = torch.stack([bounds.lower, bounds.upper], 1).clamp(covers.amin(1, True), covers.amax(1, True))
        covers = torch.cat(
            [covers, ends + BESIDE_BOUND * bounds.size_at(bounds.centre)[:, None] * ends.new_tensor([[1], [-1]])], 1
        )
        return covers.sort(1).values, neighbours[:0]
    return covers, torch.cat([neighbours, neighbours + len(unit)])


def _best_first(a: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
    value, order = value.sort(dim=1, descending=True, stable=True)
    return a.take_along_dim(order[..., None], 1), value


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
    worth = torch.where(allowed, outputs[..., PRINCIPAL].nan_to_num(-torch.inf), -torch.inf)
    row, place = torch.arange(len(t), device=t.device), worth.argmax(1)
    return peaks.a[row, place], outputs[row, place]
