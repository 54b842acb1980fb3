"""Get actions off their bounds, where the hypergradient is zero, and choose task by task between two optima."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from contract_lab.core.clock import in_time
from contract_lab.numerics.attribution import attributed
from contract_lab.numerics.batched import finite
from contract_lab.numerics.lbfgs import INEXACT
from contract_lab.numerics.least_squares import Equations, gauss_newton
from contract_lab.numerics.tolerances import TINY
from contract_lab.numerics.vectors import dot, peak, probe
from contract_lab.solvers.matrix_free.principal import Iterate, PrincipalAt, Stage
from contract_lab.solvers.matrix_free.runs import ROUGH, Run

NUDGE = 0.05  # in sizes: the furthest that a released action starts from its bound
REACHED = 1e-3  # share of the agent's pressure on a bound that may be left when it counts as removed
SHARES = (1.0, 0.25, 0.0)  # of the entries that promise a gain, tried in turn; 0 is the best one alone
SWEEP_STEPS = 48  # which cost about as much as one local solve
COMPETITORS = 2  # tasks that an opened one may displace: both neighbours in a chain
Solve = Callable[[Iterate], Run]


def released(stage: Stage, start: Iterate, tolerance: float) -> Iterate | None:
    """A start with every action off its bound that the principal would want there, if the agent were just willing."""
    space, sides = stage.lane.action, stage.lane.action.sides(start.a)
    if not (stage.has_corners and sides.any()):
        return None
    threshold = dataclasses.replace(
        start.with_pins(sides, start.a), x=implementing(stage, start.x, start.a, space.movable)
    )
    at = PrincipalAt(stage, threshold, INEXACT * tolerance)
    wanted = at.pulls_inward(sides, tolerance) & _is_unpressed(at, start, tolerance)
    if not wanted.any():
        return None
    size = space.size_at(start.a)
    pull = at.pull() * size
    a = space.project(start.a + NUDGE * size * wanted * pull / (max(peak(at.in_a * size), peak(pull)) + TINY))
    pins = None if start.pins is None else start.pins * ~wanted
    counted = (sides == 0) | wanted | (False if pins is None else pins != 0)
    return dataclasses.replace(start.with_pins(pins, a), x=implementing(stage, start.x, a, counted & space.movable))


def _is_unpressed(at: PrincipalAt, start: Iterate, tolerance: float) -> Tensor:
    """Actions whose pressure at `start` is gone, but for what a move of the contract by the tolerance would remove."""
    before = at.stage.agent.at(start.a, start.x)
    hair = tolerance * before.from_contract(at.stage.choice.size_at(at.x)).abs()
    return at.rows[at.iterate.first_pin :] <= REACHED * before.gradient.abs() + hair


def flips(stage: Stage, start: Iterate, index: int) -> Iterator[Iterate]:
    """Starts with one task opened if it is idle and shut if not: alone, and trading places with its competitors."""
    idle, own = stage.lane.action.sides(start.a) < 0, torch.arange(len(start.a), device=start.a.device) == index
    if idle[index] and has_increasing_returns(stage, start, index):  # it is done in full or not at all
        a = torch.where(own, stage.lane.action.corner(1), start.a)
        opened = stage.start(implementing(stage, start.x, start.a, own), a)  # the old rivals are far from this action
        yield opened.with_pins(stage.lane.action.sides(a) * (own | ~idle), a)
        return
    crowding = -stage.agent.at(start.a, start.x).along(own.to(start.a)) * (idle != idle[index])
    strongest = crowding.topk(min(COMPETITORS, len(own)))
    rivals = strongest.indices[strongest.values > 0].tolist()
    for places in dict.fromkeys([(), *((place,) for place in rivals if idle[index]), tuple(rivals)]):
        changed = own.index_fill(0, strongest.indices.new_tensor(places), True)
        yield _switched(stage, start, changed & idle, changed & ~idle)


def has_increasing_returns(stage: Stage, start: Iterate, index: int) -> bool:
    """Whether the agent's utility curves upwards in this action, which has a cap."""
    unit = torch.zeros_like(start.a).index_fill_(0, torch.tensor(index, device=start.a.device), 1.0)
    capped = stage.lane.action.bounds.upper[index] < math.inf
    return bool(capped and stage.agent.at(start.a, start.x).along(unit)[index] > 0)


def _switched(stage: Stage, start: Iterate, opened: Tensor, shut: Tensor) -> Iterate:
    """The entries that pay for the `shut` tasks are zero, and the `opened` ones get a typical effort."""
    lane, space, typical = stage.lane, stage.lane.action, stage.lane.action.typical()
    pays = stage.agent.at(typical, start.x).to_contract(shut.to(typical)) != 0
    a = torch.where(opened, typical, torch.where(shut, space.corner(-1), start.a))
    x = lane.contract.project(start.x * ~pays)
    return dataclasses.replace(start.with_pins(None, a), x=implementing(stage, x, a, (space.sides(a) >= 0) & ~shut))


def ties_broken(stage: Stage, start: Iterate) -> Iterate:
    """An action in which the agent's utility is linear has no peak between its bounds: pin it at the better one."""
    space, a = stage.lane.action, start.a
    if not stage.has_corners or stage.lane.is_wide:
        return start
    linear = stage.agent.at(space.typical(), stage.lane.usual_contract()).along(probe(a, 0)) == 0
    if not linear.any():
        return start
    up = stage.lane.outputs(a, start.x).in_action(stage.lane.weights(1.0)) > 0
    edge = torch.where(up, space.bounds.upper, space.bounds.lower)
    a = torch.where(linear & edge.isfinite() & (space.sides(a) == 0), edge, a)
    return start.with_pins(torch.where(linear, space.sides(a), 0.0 if start.pins is None else start.pins), a)


def best_of(stage: Stage, one: Run, other: Run, solve: Solve, tolerance: float, related: bool = False) -> Run:
    """The better of two runs, or a mixture of them that beats both. A tie goes to the first.

    `related` runs differ by the bounds that hold their actions, and elsewhere only by what follows from that.
    """
    best, second = (other, one) if other.value > one.value + one.slack else (one, other)
    if second.value == -math.inf or second.met or not stage.incentives or stage.lane.is_wide:
        return best
    for start in in_time(_mixtures(stage, best, second, tolerance, related)):
        child = solve(start)
        if child.value > best.value + best.slack:
            return child.after(best)
    return best


def _mixtures(stage: Stage, best: Run, second: Run, tolerance: float, related: bool) -> Iterator[Iterate]:
    """`best` with the entries of `second` that promise a gain, and the actions that those entries move."""
    one, other, space = best.iterate, second.iterate, stage.lane.action
    if stage.lane.m == 1 or not space.distance(one.a, other.a) > tolerance:
        return
    move, middle = other.x - one.x, stage.agent.at(one.a.lerp(other.a, 0.5), one.x.lerp(other.x, 0.5))
    in_a, in_x = _gains_on_the_way(stage, one, other, best.slack)
    # Each action's gain goes to the entries that moved it, in proportion to their push on its marginal utility.
    push = middle.from_contract(move)
    gains = finite(in_x + move * middle.to_contract(finite(in_a / push)))
    promising = (gains > best.slack) & (move.abs() > tolerance * stage.choice.size_at(one.x))
    if related:
        promising &= middle.to_contract(probe(push, 0) * (space.sides(one.a) != space.sides(other.a))) != 0
    order = gains.masked_fill(~promising, -math.inf).argsort(descending=True)
    for count in dict.fromkeys(max(1, int(share * promising.sum())) for share in SHARES) if promising.any() else ():
        taken = torch.zeros_like(promising).index_fill_(0, order[:count], True)
        moved = middle.from_contract(move * taken).abs() > push.abs() / 2
        theirs, ours = (0 * push if run.pins is None else run.pins for run in (other, one))
        pins = torch.where(moved, theirs, ours)
        start = one.with_pins(pins if pins.any() else None, space.project(torch.where(moved, other.a, one.a)))
        yield dataclasses.replace(start, x=stage.choice.project(torch.where(taken, other.x, one.x)))


def _gains_on_the_way(stage: Stage, one: Iterate, other: Iterate, slack: float) -> tuple[Tensor, Tensor]:
    """What each action and each entry adds to the first run's Lagrangian, along the line to the second.

    The parts sum to the whole difference, and in a model of separate tasks they are exactly each task's own.
    """
    lane, count = stage.lane, len(stage.lane.model.equalities)
    weights = lane.weights(1.0, 0.0, one.multipliers[:count])
    stays = lane.action.sides(one.a) == lane.action.sides(other.a)
    adjoint = 0 * one.a if one.adjoint is None else one.adjoint * stays

    def lagrangian(z: Tensor) -> float:
        a, x = z.tensor_split([lane.n])
        return dot(weights, lane.outputs(a, x).values) + dot(adjoint, stage.agent.at(a, x).gradient)

    def slopes_at(z: Tensor) -> Tensor:
        a, x = z.tensor_split([lane.n])
        outputs, conditions = lane.outputs(a, x), stage.agent.at(a, x)
        in_a = outputs.in_action(weights) + conditions.to_action(adjoint)
        return torch.cat([in_a, outputs.in_contract(weights) + conditions.to_contract(adjoint)])

    parts = attributed(lagrangian, slopes_at, torch.cat([one.a, one.x]), torch.cat([other.a, other.x]), slack)
    return parts[: lane.n], parts[lane.n :]


def swept(stage: Stage, best: Iterate) -> Iterate:
    """Raise all entries together across their range, and put each where the integral of its own slope is highest.

    With separate tasks that scans every one of them at once, and so finds a narrow peak that few starts would.
    """
    space = stage.lane.contract
    lowest, highest = space.corner(-1), torch.maximum(space.corner(1), space.project(2 * best.x))
    at = PrincipalAt(stage, dataclasses.replace(best.with_pins(None, best.a), x=lowest), ROUGH)
    height, top, x = torch.zeros_like(lowest), torch.zeros_like(lowest), lowest
    for step in in_time(range(1, SWEEP_STEPS + 1)):
        last, at = at, at.moved(space.project(lowest.lerp(highest, step / SWEEP_STEPS)), ROUGH)
        height += finite((last.gradient + at.gradient) * (at.x - last.x) / 2)
        x, top = torch.where(height > top, at.x, x), torch.maximum(height, top)
    return stage.start(space.project(x), best.a)


def implementing(stage: Stage, x: Tensor, a: Tensor, counted: Tensor) -> Tensor:
    """The contract near `x` under which the agent is stationary at `a` in the `counted` actions."""
    space, mask = stage.lane.contract, counted.to(a)

    def equations(x: Tensor) -> Equations:
        at = stage.agent.at(a, x)
        return Equations(mask * at.gradient, lambda move: mask * at.from_contract(move), at.to_contract)

    return gauss_newton(space, x, space.size_at(x), equations)
