"""Move a game's beliefs, which end its contract, to where every agent's first-order condition holds."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.clock import in_time
from contract_lab.forms.dense.agent import ACTION_REACH, tamed
from contract_lab.kernels.oracle import Jet, Oracle
from contract_lab.numerics import clouds
from contract_lab.numerics.batched import finite, largest, outer, solve, where_true
from contract_lab.numerics.boxes import Bounds, free_entries
from contract_lab.numerics.climbing import uphill_step
from contract_lab.numerics.points import sobol_points
from contract_lab.numerics.tolerances import TINY

RESPONSE_STEPS, STACKED_STEPS = 6, 20
DAMPING = 0.5  # of a round of best responses, which overshoot where actions are substitutes
LONGEST_BELIEF_STEP = 0.5  # in sizes
TO_THE_BOUND = 0.9  # share of the way to a bound that a step may first go: payoffs often jump there
BELIEFS_SETTLED = 1e-11  # relative length of a best response's step, below every slack
PROFILES = 24  # in each cover from which equilibria are sought
PROFILES_ON_FACE = 0.1  # share of them at which an action is on each bound
SAME_PROFILE = 1e-6  # sizes within which two roots of the conditions are one


def spread_profiles(action: Bounds, count: int = PROFILES) -> Tensor:
    """[starts, n] over one lane's domain, evenly and by magnitude. In a third of them all agents act alike."""
    n = action.lower.shape[1]
    alike = torch.linspace(0, 1, count // 2).to(action.lower)[:, None].expand(-1, n)
    unit = torch.cat([alike, clouds.with_faces(sobol_points(count, n, 0).to(alike), PROFILES_ON_FACE)])
    return torch.cat([clouds.evenly(action, unit)[0], clouds.by_magnitude(action, unit, ACTION_REACH)[0]])


def stationary_profiles(oracle: Oracle, lane: Tensor, t: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct profiles [k, n] that meet the conditions under contracts t [contracts, m], and whose each is [k].

    Best responses lead to the stable ones, and Newton's method alone also finds the others.
    """
    whose = torch.arange(len(t), device=t.device).repeat_interleave(len(starts))
    believed, lanes = torch.cat([t[whose], starts.repeat(len(t), 1)], 1), lane.expand(len(whose))
    ends = [settle_beliefs(oracle, lanes, believed, responses) for responses in (RESPONSE_STEPS, 0)]
    a = torch.cat([found[settled, t.shape[1] :] for found, settled in ends])
    whose = torch.cat([whose[settled] for _, settled in ends])
    kept = distinct_rows(oracle.batch.action[lane], a, SAME_PROFILE, whose)
    return whose[kept], a[kept]


def distinct_rows(action: Bounds, a: Tensor, width: float, groups: Tensor | None = None) -> Tensor:
    """The position of the first profile in each cell of this many sizes, and of each group, in their order."""
    cells = (torch.asinh(a / action.scale) / width).round()
    cells = cells if groups is None else torch.cat([groups[:, None].to(a), cells], 1)
    first = np.unique(cells.cpu().numpy() + 0.0, axis=0, return_index=True)[1]  # adding 0 makes -0 and 0 one
    return torch.as_tensor(np.sort(first), device=a.device)


def settle_beliefs(oracle: Oracle, lanes: Tensor, t: Tensor, responses: int = RESPONSE_STEPS) -> tuple[Tensor, Tensor]:
    """The contracts with new beliefs, and which of them settled. Best responses lead, and Newton's method finishes."""
    n, t = oracle.batch.n, t.clone()
    live, settled = torch.arange(len(t), device=t.device), torch.zeros_like(lanes, dtype=torch.bool)
    for taken in in_time(range(responses + STACKED_STEPS)):
        own, a = lanes[live], t[live, -n:]
        bounds, z = oracle.batch.action[own], torch.cat([a, t[live]], 1)
        jet = tamed(oracle, oracle.agent_full_jet(own, z), bounds.beside(oracle.batch.contract[own]), z)
        response, size = uphill_step(bounds, a, Jet(jet.value, jet.gradient[:, :n], jet.hessian[:, :n, :n]))
        step = DAMPING * response if taken < responses else _stacked_newton(bounds, a, jet, size)
        settled[live] = largest(response) < BELIEFS_SETTLED
        going = where_true(~settled[live] & step.isfinite().all(1))
        t[live[going], -n:] = _stepped(bounds, a, step, size)[going]
        if not len(live := live[going]):
            break
    return t, settled


def _stacked_newton(bounds: Bounds, a: Tensor, jet: Jet, size: Tensor) -> Tensor:
    """The conditions' Jacobian, which is not symmetric, is the sum of the blocks in the actions and in the beliefs."""
    n = a.shape[1]
    free = free_entries(bounds, a, jet.gradient[:, :n])
    jacobian = finite((jet.hessian[:, :n, :n] + jet.hessian[:, :n, -n:]) * outer(size * free))
    slopes = jet.gradient[:, :n] * size * free
    scale = largest(jacobian) + slopes.abs() + TINY
    return -solve(jacobian / scale[..., None] + torch.diag_embed(~free), (slopes / scale)[..., None])[..., 0]


def _stepped(bounds: Bounds, a: Tensor, step: Tensor, size: Tensor) -> Tensor:
    """An action reaches its bound from close by, or while another agent stays inside."""
    aim = bounds.clamp(a + step * size * (LONGEST_BELIEF_STEP / largest(step)).clamp_max(1)[:, None])
    all_out = ((aim <= bounds.lower) | (aim >= bounds.upper)).all(1) & (largest((aim - a) / size) > 1 - TO_THE_BOUND)
    return torch.where(all_out[:, None], a.lerp(aim, TO_THE_BOUND), aim)
