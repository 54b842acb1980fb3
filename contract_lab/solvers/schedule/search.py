"""Polish a free schedule: Newton's method on the action and the agent's rival peaks."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.core.settings import Newton
from contract_lab.solvers.schedule import conditions
from contract_lab.solvers.schedule.conditions import Design
from contract_lab.solvers.schedule.dual import Dual, Rows, index_of, own_rows, solve_dual, with_deviations
from contract_lab.solvers.schedule.economy import Economy
from contract_lab.solvers.schedule.grids import Outcomes, halved, split_at_kinks
from contract_lab.solvers.schedule.wage_curve import WageCurve
from contract_lab.solvers.tensors import ROUNDING, TINY, solve

CANDIDATES = 25  # actions whose value is bounded before any is polished
MAX_RIVALS = 24
DUAL_STEPS = 100
BOLD_STEPS, MAX_STEPS = 6, 60  # after the bold ones, each step first looks for new deviations


class Setting(NamedTuple):
    economy: Economy
    curve: WageCurve
    actions: Tensor  # the deviations scanned
    outcomes: Outcomes
    settings: Newton


class Fit(NamedTuple):
    """A design whose multipliers have been solved for."""

    design: Design
    rows: Rows
    dual: Dual
    solved: bool
    u1: float
    u2: float
    slack: float  # a gain to the agent too small to count


class Polished(NamedTuple):
    fit: Fit
    peaks: Tensor  # the agent's other peaks, best first
    gains: Tensor
    gradient: Tensor | None  # of the Lagrangian; None if the polish did not settle
    hessian: Tensor | None
    distance: float  # of the action from stationarity
    steps: int


def spacing_at(setting: Setting, a: float) -> float:
    """The gap between scanned actions near `a`: a fraction of the noise's spread."""
    grid = setting.actions
    return float(grid.diff()[(torch.bucketize(grid.new_tensor(a), grid) - 1).clamp(0, len(grid) - 2)])


def merged(setting: Setting, design: Design, within: float) -> Design:
    """Without the rivals that do not bind, and with those less than `within` spacings apart joined into one."""
    joined: list[list[float]] = []
    for position, weight in sorted(zip(design.actions[1:].tolist(), design.y[2:].tolist(), strict=True)):
        if weight > 0 and joined and position - joined[-1][0] <= within * spacing_at(setting, position):
            joined[-1][1] += weight
            joined[-1][0] += (position - joined[-1][0]) * weight / joined[-1][1]
        elif weight > 0:
            joined.append([position, weight])
    rivals = design.y.new_tensor(joined).reshape(-1, 2)
    return Design(
        torch.cat([design.actions[:1], rivals[:, 0]]), torch.cat([design.y[:2], rivals[:, 1]]), design.outcomes
    )


def fit_design(setting: Setting, design: Design) -> Fit:
    economy, outcomes, a = setting.economy, design.outcomes, design.actions[:1]
    rows, log_mass, base = own_rows(economy, outcomes, a)
    if len(design.actions) > 1:
        rivals = design.actions[1:]
        rows = with_deviations(
            rows, log_mass, base, outcomes.log_mass(economy, rivals)[None], economy.at_floor(rivals)[None]
        )
    y = design.y[None].clamp(rows.least, rows.most)
    dual, solved = solve_dual(rows, setting.curve, y, a.new_tensor([torch.inf]), 1e-12, DUAL_STEPS)
    u1 = rows.mass[0] @ economy.principal(a, dual.pay.wage[0], outcomes.x)
    paid = float(rows.mass[0] @ dual.pay.utility[0])
    stakes = float(rows.needed[0, 1].abs()) * float(economy.actions.size_at(a)) + 1e-3 * paid
    slack = setting.settings.tolerance * stakes / 10 + 4 * ROUNDING * abs(float(base))
    return Fit(design._replace(y=dual.y[0]), rows, dual, bool(solved), float(u1), paid + float(base), slack)


def agent_peaks(setting: Setting, fit: Fit) -> tuple[Tensor, Tensor]:
    """The agent's other peaks under the schedule and what each gains, best first."""
    economy, outcomes, utility = setting.economy, fit.design.outcomes, fit.dual.pay.utility[0]

    def gain(actions: Tensor) -> Tensor:
        pieces = [outcomes.log_mass(economy, piece).exp() @ utility for piece in actions.split(256)]
        return torch.cat(pieces) + economy.at_floor(actions) - fit.u2

    if not setting.settings.global_search:
        return utility[:0], utility[:0]
    a = fit.design.actions[:1]
    close = a + spacing_at(setting, float(a)) * a.new_tensor([-0.25, -0.1, -0.03, 0, 0.03, 0.1, 0.25])
    scan = torch.cat([halved(setting.actions), close.clamp(economy.lowest, economy.highest)]).unique()
    values = gain(scan)
    around = torch.nn.functional.pad(values, (1, 1), value=-torch.inf)
    peak = (
        (values >= around[:-2]) & (values > around[2:]) & ((scan - a).abs() > 0.01 * spacing_at(setting, float(a)))
    ).nonzero()[:, 0]
    peak = peak[values[peak].argsort(descending=True)[:MAX_RIVALS]]
    if not len(peak):
        return utility[:0], utility[:0]
    left, right = scan[(peak - 1).clamp_min(0)], scan[(peak + 1).clamp_max(len(scan) - 1)]
    row = torch.arange(len(peak), device=peak.device)
    for _ in range(4):  # each round narrows every bracket twelvefold
        points = torch.lerp(left[:, None], right[:, None], torch.arange(25).to(left) / 24)
        values, place = gain(points.flatten()).view_as(points).max(1)
        left, right = points[row, (place - 1).clamp_min(0)], points[row, (place + 1).clamp_max(24)]
    order = values.argsort(descending=True)
    return points[row, place][order], values[order]


def free_unknowns(setting: Setting, design: Design, gradient: Tensor) -> Tensor:
    """The principal raises the Lagrangian with the action, and each rival lowers it."""
    economy, actions = setting.economy, design.actions
    push = -gradient[: len(actions)]
    push[0] = -push[0]
    held = ((actions <= economy.lowest) & (push <= 0)) | ((actions >= economy.highest) & (push >= 0))
    held[0] |= economy.problem.target_action is not None or bool(design.y[1] == 0)
    return torch.cat([~held, design.y != 0])


def newton_move(gradient: Tensor, hessian: Tensor, free: Tensor) -> Tensor:
    scale = torch.where(hessian.diagonal() != 0, hessian.diagonal().abs().rsqrt(), 1.0) * free
    matrix = hessian * scale * scale[:, None] + torch.diag(~free + 1e-14)
    return -scale * solve(matrix, (scale * gradient)[:, None])[:, 0]


def polish(setting: Setting, design: Design) -> Polished:
    """Newton's method on the action and the rivals, with the multipliers solved for at each step."""
    economy, tolerance = setting.economy, setting.settings.tolerance
    bracket, last_good, left = [-math.inf, math.inf], None, math.nan
    hessian, value = design.y[:0], math.nan
    reach = (economy.highest - economy.lowest) / (CANDIDATES - 1)
    for step in range(min(setting.settings.outer_steps, MAX_STEPS)):
        fit = fit_design(setting, design)
        if step >= BOLD_STEPS:
            fit = _exchange(setting, fit)
        if not fit.solved:
            if last_good is None:
                break
            # This action cannot be implemented, so the best one lies back towards the last.
            bracket[int(design.actions[0] > last_good.actions[0])] = float(design.actions[0])
            action = (last_good.actions[:1] + design.actions[:1]) / 2
            design = last_good._replace(actions=torch.cat([action, last_good.actions[1:]]))
            continue
        design = last_good = merged(setting, fit.design, 0.1)
        # Close to the answer the last Hessian is as good as a new one, at a third of the cost.
        reusable = 1 < step < BOLD_STEPS and left < 1e-3 and len(hessian) == 2 * len(design.actions) + 1
        gradient, fresh = conditions.expand(economy, setting.curve, design, hessian=not reusable)
        hessian = hessian if fresh is None else fresh
        if step == BOLD_STEPS:  # slopes taken while deviations were still missing bracket nothing
            bracket = [-math.inf, math.inf]
        moved, left = _next_design(setting, design, gradient, hessian, bracket, reach)
        outcomes = split_at_kinks(
            setting.outcomes, design.outcomes, index_of(fit.rows, fit.dual.y)[0], setting.curve.ends
        )
        # A kink or a rival that carries no weight may wander for ever, so a steady value counts as still too.
        steady, value = step > BOLD_STEPS and abs(fit.u1 - value) <= 1e-12 * abs(value), fit.u1
        if left <= tolerance / 10 and (steady or _is_still(setting, fit.design, moved._replace(outcomes=outcomes))):
            peaks, gains = agent_peaks(setting, fit)
            if not (gains > fit.slack).any():
                return Polished(fit._replace(design=design), peaks, gains, gradient, hessian, left, step + 1)
            moved, bracket = _with_rivals(moved, peaks[gains > fit.slack]), [-math.inf, math.inf]
        design = moved._replace(outcomes=outcomes)
    return Polished(fit, *agent_peaks(setting, fit), None, None, left, step + 1)


def _with_rivals(design: Design, rivals: Tensor) -> Design:
    return Design(torch.cat([design.actions, rivals]), torch.cat([design.y, 0 * rivals]), design.outcomes)


def _exchange(setting: Setting, fit: Fit) -> Fit:
    """Add the agent's better peaks as cuts until each is next to one. Slow and sure, for when many peaks bind."""
    for _ in range(MAX_RIVALS if fit.solved else 0):
        peaks, gains = agent_peaks(setting, fit)
        design, tempting = merged(setting, fit.design, 0.0), peaks[gains > fit.slack]
        known = design.actions[1:].tolist()
        if all(any(abs(x - y) < 0.02 * spacing_at(setting, x) for y in known) for x in tempting.tolist()):
            break
        fit = fit_design(setting, _with_rivals(design, tempting))
        if not fit.solved:
            break
    return fit


def _is_still(setting: Setting, before: Design, after: Design) -> bool:
    """Whether the rivals and the kinks in the wage have stopped moving."""
    rivals = sorted(before.actions[1:][before.y[2:] > 0].tolist())
    if len(rivals) != len(after.actions) - 1 or before.outcomes.x.shape != after.outcomes.x.shape:
        return False
    near = 1e-4 * spacing_at(setting, float(before.actions[0]))
    moved = any(
        abs(x - y) > 1e-5 * spacing_at(setting, x) for x, y in zip(rivals, after.actions[1:].tolist(), strict=True)
    )
    return not moved and torch.allclose(before.outcomes.x, after.outcomes.x, rtol=1e-9, atol=near)


def _next_design(
    setting: Setting, design: Design, gradient: Tensor, hessian: Tensor, bracket: list[float], reach: float
) -> tuple[Design, float]:
    """A safeguarded Newton step, and the action's relative distance from stationarity. Narrows `bracket` in place."""
    economy, count, a = setting.economy, len(design.actions), float(design.actions[0])
    free = free_unknowns(setting, design, gradient)
    others = free.clone()
    others[0] = False
    follow, carried = newton_move(gradient, hessian, others), newton_move(hessian[0], hessian, others)
    change, left = 0.0, 0.0
    if free[0]:
        rise, bend = float(gradient[0] + hessian[0] @ follow), float(hessian[0, 0] + hessian[0] @ carried)
        change = max(-reach, min(reach, rise / (abs(bend) + TINY)))
        left = min(abs(change), bracket[1] - bracket[0]) / float(economy.actions.size_at(design.actions[:1]))
        if (
            left > 1e-4 or abs(change) > bracket[1] - bracket[0]
        ):  # a smaller slope may still change sign as the grid settles
            bracket[int(rise < 0)] = a
        if not bracket[0] <= a + change <= bracket[1]:
            change = (bracket[int(change > 0)] - a) / 2
        # Stop short of the lowest action, where pay drops to a flat wage that has a candidate of its own.
        change = max(0.8 * (economy.lowest - a), min(change, economy.highest - a))
    move = follow + change * carried
    move[0] = change
    limits = move.new_tensor([2 * spacing_at(setting, x) for x in design.actions[1:].tolist()])
    # A rival goes where the agent's utility rises, whatever the curvature.
    wrong_way = (follow[1:count] * gradient[1:count] > 0) & (follow[1:count].abs() > 1e-3 * limits)
    move[1:count] = torch.where(wrong_way, -gradient[1:count].sign() * limits / 4, move[1:count].clamp(-limits, limits))
    actions = (design.actions + move[:count]).clamp(economy.lowest, economy.highest)
    trusted = bool((move[count:].abs() <= 0.5 * design.y.abs()).all())
    return Design(actions, design.y + move[count:] * trusted, design.outcomes), left
