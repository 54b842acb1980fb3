"""The principal's problem to second order at one point z = (a, t).

The agent enters as constraint rows, in this order:

- n incentive rows, du2/da: zero for a free action, and of one sign for an action held at a bound;
- one curvature row, which keeps the action at a peak rather than a trough;
- one row for each deviation, a distant peak that the agent must not prefer;
- the problem's own constraints;
- one row for each wall, a kink in the utilities that the contract is following.

Eliminating the action through the incentive rows gives the implicit hypergradient. On a crest, the first two kinds of
row are those of crests.py.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.forms.dense.agent import tamed
from contract_lab.forms.dense.crests import ASIDE, Crests, as_smooth_peak, crest_rows, find_crests
from contract_lab.forms.dense.steep import Chart, find_chart
from contract_lab.kernels.oracle import Jet, Oracle
from contract_lab.model.expectations import AGENT, FIRST_CONSTRAINT, PRINCIPAL
from contract_lab.numerics.batched import eigh, finite, largest, outer, put, solve, take, times, where_true
from contract_lab.numerics.boxes import Bounds, bound_side, distance, free_entries
from contract_lab.numerics.tolerances import NEGLIGIBLE, ROUNDING, TINY

FLAT_PEAK = 1e-9  # curvature or slope of u2, relative to its other terms, that rounding alone could give
NEAR_DEVIATION = 1e-3  # relative distance inside which the curvature row does a deviation's job
THIRD_STEP = 1e-5  # relative step of the differences that give third derivatives; it balances their error and rounding
THIRD_ERROR = THIRD_STEP**2  # which leaves this error in them
ABRUPT = 0.1  # share of the slope's change over that step that the curvature fails to explain, where there is a kink
STIFF = 1e4  # times the contract's terms, at which an action's curvature would drown them


class Point(NamedTuple):
    lanes: Tensor  # [runs]
    z: Tensor  # [runs, n + m]
    piece: Tensor  # [runs, n]: -1 or 1 for an action held at its lower or upper bound, 0 for a free one
    deviations: Tensor  # [runs, J, n], NaN in an empty place
    tracked: Tensor  # [runs, J] the deviation is a peak that follows the contract, and not a fixed action
    walls: Tensor  # [runs, W, n + m + 1] each (w, w0) keeps w'z + w0 >= 0, on one side of a kink; NaN if empty


class Expansion(NamedTuple):
    point: Point
    u1: Jet
    u2: Jet
    rows: Jet  # [runs, p, ...]
    lower: Tensor  # [runs, p] each 0 or -inf
    upper: Tensor  # [runs, p] each 0 or inf
    rounding: Tensor  # [runs, p] error to expect in each row's value
    size: Tensor  # [runs, n + m] the length against which a step is measured
    concave: Tensor  # [runs] u2 is strictly concave in the action here
    on_crest: Tensor  # [runs] the action is a peak on a kink, and the jets are those of its gentle side
    stuck_on_kink: Tensor  # [runs] one of several actions is on a kink, where the incentive rows mean nothing
    chart: Chart  # the coordinates in which every derivative here is taken


def joint_bounds(oracle: Oracle, point: Point) -> Bounds:
    """The box of z, with a target or a held action fixed."""
    batch = oracle.batch
    box = batch.joint[point.lanes]
    if batch.target is None:
        piece = torch.nn.functional.pad(point.piece, (0, batch.m))
        lower, upper = torch.where(piece > 0, box.upper, box.lower), torch.where(piece < 0, box.lower, box.upper)
    else:
        lower, upper = (torch.cat([batch.target[point.lanes], x[:, batch.n :]], 1) for x in (box.lower, box.upper))
    return dataclasses.replace(box, lower=lower, upper=upper)


def is_finite(at: Expansion) -> Tensor:
    total = at.u1.value + at.u2.value + at.rows.value.sum(1) + at.u1.gradient.sum(1) + at.rows.gradient.sum((1, 2))
    return total.isfinite()


def u1_rounding(at: Expansion) -> Tensor:
    """[runs] the least change in u1 that float64 can show."""
    return ROUNDING * (at.u1.value.abs() + (at.u1.gradient * at.chart.coordinates(at.point.z)).abs().sum(1))


def expand(oracle: Oracle, point: Point) -> Expansion:
    n = oracle.batch.n
    action, box = oracle.batch.action[point.lanes], oracle.batch.joint[point.lanes]
    size, (jet, chart) = box.size_at(point.z), _outputs(oracle, point, box)
    point = point._replace(piece=_piece(oracle, point, action, take(jet, (slice(None), AGENT)), size))
    third, abrupt = _third_derivatives(oracle, point, chart, action, size[:, :n])
    crests = _crests(oracle, point, chart, abrupt, size) if n == 1 else None
    if crests is not None:
        put(jet, crests.row, crests.gentle)
        point = point._replace(z=point.z.index_put((crests.row, 0 * crests.row), crests.a))
    u1, u2, own = (take(jet, (slice(None), part)) for part in (PRINCIPAL, AGENT, slice(FIRST_CONSTRAINT, None)))
    curvature, concave = _curvature_row(u2, third, size[:, :n], point.piece == 0)
    present = distance(action, point.z[:, :n], point.deviations) > NEAR_DEVIATION
    incentive = Jet(u2.gradient[:, :n], u2.hessian[:, :n], third)
    deviations = _deviation_rows(oracle, point, chart, u2, present)
    blocks = (incentive, curvature, deviations, own, _wall_rows(point, chart))
    rows = Jet(*(torch.cat(parts, 1) for parts in zip(*blocks, strict=True)))
    size = _for_stiff_actions(size, point.z[:, :n], u1, u2)
    limits, rounding = _row_limits(oracle, point, action, present), _row_rounding(oracle, point, chart, rows, u2, size)
    stuck_on_kink = abrupt & (n > 1)
    at = Expansion(
        point, u1, u2, rows, *limits, rounding, size, concave, torch.zeros_like(concave), stuck_on_kink, chart
    )
    return at if crests is None else _held_on(at, crests)


def _crests(oracle: Oracle, point: Point, chart: Chart, abrupt: Tensor, size: Tensor) -> Crests | None:
    if not abrupt.any():
        return None
    action = oracle.batch.action[point.lanes]
    room = torch.minimum(point.z[:, :1] - action.lower, action.upper - point.z[:, :1])[:, 0]
    suspects = where_true(abrupt & (room > ASIDE * size[:, 0]))

    def evaluate(runs: Tensor, z: Tensor) -> Jet:
        return take(chart, runs).jet(lambda which, z: oracle.jet(point.lanes[runs[which]], z), z)

    return find_crests(evaluate, suspects, point.z, size[:, 0], AGENT) if len(suspects) else None


def _held_on(at: Expansion, crests: Crests) -> Expansion:
    """Put the crests' rows in place of the incentive row and the curvature row."""
    run, (gentle, steep) = crests.row, (take(x, (slice(None), AGENT)) for x in (crests.gentle, crests.steep))
    for place, row in enumerate(crest_rows(gentle, steep, crests.side)):
        put(take(at.rows, (slice(None), place)), run, row)
        at.rounding[run, place] = ROUNDING * (row.gradient * at.point.z[run]).abs().sum(1)
    at.rounding[run, 0] += ROUNDING * gentle.value.abs()
    at.concave[run] = at.on_crest[run] = True
    return at


def _outputs(oracle: Oracle, point: Point, box: Bounds) -> tuple[Jet, Chart]:
    def evaluate(runs: Tensor, z: Tensor) -> Jet:
        return oracle.jet(point.lanes[runs], z)

    plain = oracle.jet(point.lanes, point.z)
    chart = find_chart(evaluate, point.z, plain, box, oracle.batch.n)
    return tamed(oracle, chart.jet(evaluate, point.z, plain), box, point.z), chart


def _agent_jet(oracle: Oracle, point: Point, chart: Chart, run: Tensor, z: Tensor) -> Jet:
    """u2 at points z, each of which has the contract of the run `run`."""
    lanes = point.lanes[run]
    if not chart.curved.any():
        return oracle.agent_full_jet(lanes, z)

    def evaluate(which: Tensor, z: Tensor) -> Jet:
        return take(oracle.agent_full_jet(lanes[which], z), (slice(None), None))

    return take(take(chart, run).jet(evaluate, z), (slice(None), 0))


def _wall_rows(point: Point, chart: Chart) -> Jet:
    walls = finite(point.walls)
    flat = walls.new_zeros(*walls.shape[:2], *point.z.shape[1:] * 2)

    def evaluate(runs: Tensor | slice, z: Tensor) -> Jet:
        return Jet(times(walls[runs, :, :-1], z) + walls[runs, :, -1], walls[runs, :, :-1], flat[runs])

    return chart.jet(evaluate, point.z, evaluate(slice(None), point.z))


def _row_limits(oracle: Oracle, point: Point, action: Bounds, present: Tensor) -> tuple[Tensor, Tensor]:
    """[runs, p] lower and upper; a row that does not apply has neither."""
    movable = action.lower < action.upper
    any_free = ((point.piece == 0) & movable).any(1, keepdim=True)
    equalities = present.new_tensor(oracle.model.equalities).expand(len(present), -1)
    standing = point.walls[..., 0].isfinite()
    has_lower = torch.cat([(point.piece >= 0) & movable, any_free & False, present, equalities | True, standing], 1)
    has_upper = torch.cat([(point.piece <= 0) & movable, any_free, present & False, equalities, standing & False], 1)
    endless = point.z.new_full(has_lower.shape, torch.inf)
    return (-endless).masked_fill(has_lower, 0.0), endless.masked_fill(has_upper, 0.0)


def _row_rounding(oracle: Oracle, point: Point, chart: Chart, rows: Jet, u2: Jet, size: Tensor) -> Tensor:
    """[runs, p] the error to expect in each row's value. Those that hold u2 carry its rounding too."""
    n, of_u2 = oracle.batch.n, ROUNDING * u2.value.abs()
    rounding = ROUNDING * (rows.gradient * chart.coordinates(point.z)[:, None]).abs().sum(2)
    rounding[:, n] += THIRD_ERROR * largest(largest(u2.hessian[:, :n] * size[:, None]) / size[:, :n])
    rounding[:, n + 1 : n + 1 + point.deviations.shape[1]] += of_u2[:, None]
    end = rounding.shape[1] - point.walls.shape[1]
    rounding[:, end - len(oracle.model.participants) : end] += of_u2[:, None]
    return rounding


def _for_stiff_actions(size: Tensor, a: Tensor, u1: Jet, u2: Jet) -> Tensor:
    """Shorten the size of an action that no contract moves far, where its curvature would drown the contract's."""
    n = a.shape[1]
    bends = (u1.hessian.diagonal(dim1=1, dim2=2) * size * size).abs()
    stiff = bends[:, :n] > STIFF * (largest(u1.gradient * size) + bends[:, n:].amax(1))[:, None]
    if not stiff.any():
        return size
    response = largest(u2.hessian[:, :n, n:] * size[:, None, n:]) / u2.hessian.diagonal(dim1=1, dim2=2)[:, :n].abs()
    short = torch.maximum(response, a.abs()).clamp_min(ROUNDING * size[:, :n])
    return torch.cat([torch.where(stiff & (short < NEGLIGIBLE * size[:, :n]), short, size[:, :n]), size[:, n:]], 1)


def _piece(oracle: Oracle, point: Point, action: Bounds, u2: Jet, size: Tensor) -> Tensor:
    """An action at a bound is held there if the agent presses against it. At a kink the piece stays as it was."""
    n = oracle.batch.n
    side = bound_side(action, point.z[:, :n])
    if oracle.batch.target is not None or not side.any():
        return side
    pressing = side * u2.gradient[:, :n] > FLAT_PEAK * largest(u2.hessian[:, :n] * size[:, None])
    return torch.where(pressing, side, point.piece * side.abs())


def _third_derivatives(
    oracle: Oracle, point: Point, chart: Chart, action: Bounds, size: Tensor
) -> tuple[Tensor, Tensor]:
    """[runs, n, D, D] the slope in each action of u2's Hessian, by central differences. It only shapes the steps.

    Also [runs] whether the slope in some action jumps across the differences, which then mean nothing.
    """
    runs, n = size.shape
    a = point.z[:, :n]
    ends = torch.stack([action.clamp(a + THIRD_STEP * size), action.clamp(a - THIRD_STEP * size)], 1)  # [runs, 2, n]
    if oracle.model.has_edges:  # the curvature on the bound itself may be infinite
        inward = THIRD_STEP * size[:, None] * -torch.stack([bound_side(action, end) for end in ends.unbind(1)], 1)
        ends = ends + inward.sum(1, keepdim=True)
    z = point.z[:, None, None].repeat(1, 2, n, 1)
    z[..., :n].diagonal(dim1=2, dim2=3).copy_(ends)
    run = torch.arange(runs, device=z.device).repeat_interleave(2 * n)
    jets = _agent_jet(oracle, point, chart, run, z.flatten(0, 2))
    (ahead, behind), width = jets.hessian.unflatten(0, (runs, 2, n)).unbind(1), ends[:, 0] - ends[:, 1]
    third = finite((ahead - behind) / width[..., None, None])
    slopes = jets.gradient.unflatten(0, (runs, 2, n)).diagonal(dim1=2, dim2=3)  # [runs, 2, n]
    explained = -(ahead + behind).diagonal(dim1=1, dim2=2).diagonal(dim1=1, dim2=2) * width / 2
    abrupt = (slopes.diff(dim=1)[:, 0] - explained).abs() > ABRUPT * explained.abs() + ROUNDING * slopes.abs().amax(1)
    if n > 1:  # a root beside its bound is as abrupt, and is no kink
        return third, (abrupt & (torch.minimum(a - action.lower, action.upper - a) > NEAR_DEVIATION * size)).any(1)
    return third * ~abrupt[..., None, None], abrupt[:, 0]


def flattest_direction(hessian: Tensor, size: Tensor, free: Tensor) -> Tensor:
    """[runs, n] the unit direction, among the free actions, in which u2 curves down least."""
    if size.shape[1] == 1:
        return free.to(size)
    scaled = hessian * outer(size * free)
    out_of_play = (scaled.abs().sum((1, 2))[:, None] * 2 + TINY) * ~free
    direction = eigh(scaled - torch.diag_embed(out_of_play))[1][..., -1] * size * free
    return direction / (direction.norm(dim=1, keepdim=True) + TINY)


def _curvature_row(u2: Jet, third: Tensor, size: Tensor, free: Tensor) -> tuple[Jet, Tensor]:
    n = size.shape[1]
    hessian = u2.hessian[:, :n, :n]
    direction = flattest_direction(hessian, size, free)
    value = (times(hessian, direction) * direction).sum(1)
    gradient = (times(third[..., :n], direction[:, None]) * direction[..., None]).sum(1)
    spectrum = eigh(hessian * outer(size))[0]
    concave = spectrum[:, -1] < FLAT_PEAK * spectrum[:, 0].clamp_max(0)
    return Jet(value[:, None], gradient[:, None], torch.zeros_like(third[:, :1])), concave


def _deviation_rows(oracle: Oracle, point: Point, chart: Chart, u2: Jet, present: Tensor) -> Jet:
    """u2 at the action less u2 at each deviation. A tracked one moves by its own implicit derivative."""
    n = oracle.batch.n
    rows = Jet(*(part.new_zeros(*present.shape, *part.shape[1:]) for part in u2))
    run, place = present.nonzero().unbind(1)
    if not len(run):
        return rows
    deviation, lanes = point.deviations[run, place], point.lanes[run]
    there = _agent_jet(oracle, point, chart, run, torch.cat([deviation, point.z[run, n:]], 1))
    moves = free_entries(oracle.batch.action[lanes], deviation, there.gradient[:, :n]) & point.tracked[run, place, None]
    if n == 1:
        _smooth_crests(oracle, point, chart, run, deviation, there, moves[:, 0])
    mixed = there.hessian[:, :n, n:] * moves[..., None]
    response = solve(there.hessian[:, :n, :n] * outer(moves) + torch.diag_embed(~moves), mixed)
    here = take(u2, run)
    here.gradient[:, n:] -= there.gradient[:, n:]  # the envelope theorem: its move is of second order
    here.hessian[:, n:, n:] -= there.hessian[:, n:, n:] - mixed.mT @ response
    rows.value[run, place] = here.value - there.value
    rows.gradient[run, place], rows.hessian[run, place] = here.gradient, here.hessian
    return rows


def _smooth_crests(
    oracle: Oracle, point: Point, chart: Chart, run: Tensor, deviation: Tensor, jet: Jet, peak: Tensor
) -> None:
    """Mend in place the jets of deviations that are peaks, and yet have the slope of one side of a crest."""
    action = oracle.batch.action[point.lanes[run]]
    size, inside = action.size_at(deviation)[:, 0], bound_side(action, deviation)[:, 0] == 0
    suspects = where_true(peak & inside & (jet.gradient[:, 0].abs() > FLAT_PEAK * jet.hessian[:, 0, 0].abs() * size))
    if not len(suspects):
        return

    def evaluate(rows: Tensor, z: Tensor) -> Jet:
        return take(_agent_jet(oracle, point, chart, run[rows], z), (slice(None), None))

    crests = find_crests(evaluate, suspects, torch.cat([deviation, point.z[run, 1:]], 1), size, 0)
    gentle, steep = (take(x, (slice(None), 0)) for x in (crests.gentle, crests.steep))
    put(jet, crests.row, as_smooth_peak(gentle, steep, size[crests.row]))
