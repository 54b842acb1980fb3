"""Bound the value of many actions at once, to find the few that are worth polishing."""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor

from contract_lab.kernels.oracle import slope
from contract_lab.solvers.schedule.conditions import Design
from contract_lab.solvers.schedule.dual import first_guess, own_rows, solve_dual, with_deviations
from contract_lab.solvers.schedule.search import CANDIDATES, MAX_RIVALS, Setting, merged
from contract_lab.solvers.tensors import ROUNDING

ROUGH = 1e-3  # relative error in the constraints while actions are only being compared


def promising_designs(setting: Setting) -> list[Design]:
    """Local maxima of the principal's value over a grid of actions, against deviations on a grid."""
    a = _candidates(setting)
    ceiling, solved, margin, y, rivals = _values(setting, a)
    value = ceiling.masked_fill(~solved, -torch.inf) if solved.any() else ceiling
    around = torch.nn.functional.pad(value, (1, 1), value=-torch.inf)
    peak = (value >= around[:-2]) & (value > around[2:]) & (value >= value.max() - margin)
    count = max(1, min(int(peak.sum()), setting.settings.starts))
    order = value.masked_fill(~peak, -torch.inf).argsort(descending=True)[:count]
    doubtful = (ceiling > value.max()).nonzero()[:, 0]  # unsolved so far, and not ruled out
    order = torch.cat([order, doubtful[ceiling[doubtful].argsort(descending=True)[:2]]])
    return [merged(setting, Design(torch.cat([a[i, None], rivals[i]]), y[i], setting.outcomes), 1.5) for i in order]


def relaxation_gains(setting: Setting, u1: float) -> bool:
    """Whether some action promises more than `u1` when only the first-order condition holds the agent to it."""
    relaxed = setting._replace(settings=dataclasses.replace(setting.settings, global_search=False))
    value, solved, margin, _, _ = _values(relaxed, _candidates(setting))
    return bool((solved & (value > u1 + margin / 20)).any())


def _candidates(setting: Setting) -> Tensor:
    economy, target = setting.economy, setting.economy.model.batch.target
    if target is not None:
        return target[economy.lane]
    even = torch.linspace(economy.lowest, economy.highest, CANDIDATES, dtype=torch.float64).to(setting.actions)
    # A flat wage buys the cheapest action, and the best one may lie far closer to it than the even spacing.
    offsets = (even[1] - even[0]) * 4.0 ** -torch.arange(1, 8).to(even)
    near = _cheapest_action(setting) + torch.cat([-offsets, offsets[:1] * 0, offsets])
    return torch.cat([even, near.clamp(economy.lowest, economy.highest)]).unique()


@torch.enable_grad()
def _cheapest_action(setting: Setting) -> Tensor:
    economy, grid = setting.economy, setting.actions
    a = grid[economy.at_floor(grid).argmax(), None]
    for _ in range(8):  # Newton's method, kept within a step of the grid
        point = a.clone().requires_grad_()
        rise = slope(economy.at_floor(point), point, create_graph=True)
        move = (rise.detach() / slope(rise, point).abs()).nan_to_num(0.0).clamp(-grid.diff().max(), grid.diff().max())
        moved = (a + move).clamp(economy.lowest, economy.highest)
        if (moved - a).abs() <= 1e-14 * (economy.highest - economy.lowest):
            break
        a = moved
    return a.masked_fill(a.abs() < 1e-12 * (economy.highest - economy.lowest), 0.0).clamp(
        economy.lowest, economy.highest
    )


def _values(setting: Setting, a: Tensor) -> tuple[Tensor, Tensor, float, Tensor, Tensor]:
    """Each action's value, whether it is exact, the margin that matters, the multipliers, and the deviations.

    The dual bounds a value from above at every step, so an action is dropped once it trails by the margin.
    """
    economy, curve, grid, outcomes, settings = setting
    rows, log_mass, base = own_rows(economy, outcomes, a)
    log_grid, base_grid = outcomes.log_mass(economy, grid), economy.at_floor(grid)
    at_floor = (rows.mass * economy.principal(a[:, None], economy.wages.lower, outcomes.x)).sum(1)
    revenue, margin = at_floor + curve.price * economy.floor, 0.02 * float(at_floor.max() - at_floor.min())
    best = float(at_floor.min()) - 1e6 * (
        margin + curve.price * float(economy.wages.scale[0])
    )  # beyond this, infeasible
    y, rivals = first_guess(rows, curve, base_grid.max() - base), grid.new_zeros(len(a), 0)
    # Shirking is the usual temptation, so it is held off from the start.
    place, tempted = base_grid.argmax().expand(len(a)), (base < base_grid.max()) & settings.global_search
    for attempt in range(MAX_RIVALS):
        if tempted.any():
            rows = with_deviations(rows, log_mass, base, log_grid[place, None], base_grid[place, None])
            rows.most[:, -1].masked_fill_(~tempted, 0.0)
            y, rivals = torch.cat([y, 0 * y[:, :1]], 1), torch.cat([rivals, grid[place, None]], 1)
        dual, solved = solve_dual(rows, curve, y, revenue - best + margin, ROUGH, 4 if attempt < 3 else 25)
        here, elsewhere = (rows.mass * dual.pay.utility).sum(1), dual.pay.utility @ log_grid.exp().T
        gain, place = (elsewhere + base_grid - (here + base)[:, None]).max(1)
        stakes = here + elsewhere.gather(1, place[:, None])[:, 0] + (base_grid[place] - base).abs()
        tempted = (gain > 2 * ROUGH * stakes + ROUNDING * base.abs()) & settings.global_search
        value, y = revenue - dual.cost, dual.y
        best = max(best, float(value.masked_fill(~solved | tempted, -torch.inf).max()))
        contends = value >= best - margin
        if not ((tempted | (~solved & (attempt < 8))) & contends).any():
            break
        tempted &= contends & (solved | (attempt >= 3))
    return value, solved, margin, y, rivals
