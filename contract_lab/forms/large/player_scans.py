"""Scan every agent's own domain at once: through `own`, one call of the model tries one action for each of them."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from contract_lab.forms.dense.agent import ACTION_REACH
from contract_lab.forms.large.agent import Deviation, Thoroughness
from contract_lab.forms.large.players import Players
from contract_lab.forms.large.program import PEAKS_APART
from contract_lab.numerics import clouds
from contract_lab.numerics.points import mixed_seed
from contract_lab.numerics.tolerances import ROUNDING, TINY

COVER_SHARE = 32  # each cover has `action_scan` / COVER_SHARE points, if they fit
COVER_ENTRIES, FEWEST_POINTS = 2**22, 16
NEARBY_STEPS = (1e-6, 1e-3, 3e-2)  # in sizes, to both sides: a payoff may jump there, as a contest's does at 0
PEAK_HALVINGS = 24  # of the bracket around a peak
JOINT_POINTS = 48  # random ones, where an agent has several actions
Utilities = Callable[[Tensor], Tensor]  # own [agents, actions of each] -> [agents]


def best_deviation(players: Players, a: Tensor, x: Tensor, how: Thoroughness) -> Deviation:
    """The deviation that gains most, against its own agent's slack."""
    lane, count = players.lane, len(players.each(a, a, x, players.lane.given))

    def utilities(own: Tensor) -> Tensor:
        return players.each(own.flatten(), a, x, lane.given).nan_to_num(-math.inf, math.inf, -math.inf)

    mine, size, at = a.view(count, -1), lane.action.size_at(a).view(count, -1), players.at(a, x)
    tried = [
        _other_peaks(utilities, mine, _grid(players, a, k, mine.shape[1], how.stream), k) for k in range(mine.shape[1])
    ]
    for index in range(JOINT_POINTS if mine.shape[1] > 1 else 0):
        own = lane.action.random(mixed_seed(lane.seed, 1000 * how.stream + index), index)
        tried.append((own.view_as(mine), utilities(own)))
    owns, values = (torch.stack(column) for column in zip(*tried, strict=True))
    here, scale = utilities(mine), ((at.gradient.abs().view_as(size) + size / at.scaling.view_as(size)) * size).sum(1)
    slack = how.negligible * scale + 16 * ROUNDING * (here.abs() + here.abs().mean()) + TINY
    apart = ((owns - mine) / size).abs().amax(2) > PEAKS_APART
    gains, place = torch.where(apart | (values - here > slack), values - here, -math.inf).max(0)
    agent = int((gains / slack).argmax())
    moved = mine.index_copy(0, place.new_tensor([agent]), owns[place[agent], agent, None]).flatten()
    escapes = bool(
        gains[agent] > slack[agent] and ((moved - a).abs() / lane.action.bounds.scale).max() > ACTION_REACH / 2
    )
    return Deviation(moved, float(gains[agent]), float(slack[agent]), escapes, agent)


def _grid(players: Players, a: Tensor, column: int, columns: int, stream: int) -> Tensor:
    """[points, agents] ascending values of one of each agent's actions, with the present one among them."""
    lane, bounds = players.lane, players.lane.action.bounds[column::columns]
    points = max(FEWEST_POINTS, min(lane.settings.action_scan // COVER_SHARE, COVER_ENTRIES // len(a))) + stream
    unit, own = torch.linspace(0, 1, points).to(a)[:, None].expand(-1, len(bounds.lower)), a[column::columns]
    steps = a.new_tensor([0.0, *NEARBY_STEPS, *(-step for step in NEARBY_STEPS)])[:, None]
    covers = clouds.evenly(bounds[None], unit)[0], clouds.by_magnitude(bounds[None], unit, ACTION_REACH)[0]
    return torch.cat([*covers, bounds.clamp(own + steps * bounds.size_at(own))]).sort(0).values


def _other_peaks(utilities: Utilities, mine: Tensor, grid: Tensor, column: int) -> tuple[Tensor, Tensor]:
    """Each agent's best local maximum along one action, other than its present one, and its utility there."""

    def moved(values: Tensor) -> Tensor:
        return mine.index_copy(1, torch.tensor([column], device=mine.device), values[:, None])

    values = torch.stack([utilities(moved(row)) for row in grid])
    edge = torch.full_like(values[:1], -math.inf)
    is_peak = (values > torch.cat([edge, values[:-1]])) & (values >= torch.cat([values[1:], edge]))
    own = ((grid - mine[:, column]).abs() <= 2 * NEARBY_STEPS[0] * (1 + grid.abs())) & (values <= utilities(mine))
    best, place = values.masked_fill(~is_peak | own | (grid == mine[:, column]), -math.inf).max(0, keepdim=True)
    low, top, high = (grid.gather(0, (place + k).clamp(0, len(grid) - 1))[0] for k in (-1, 0, 1))
    best, found = best[0], best[0] > -math.inf
    for _ in range(PEAK_HALVINGS if found.any() else 0):
        left, right = (low + top) / 2, (top + high) / 2
        best, winner = torch.stack([best, utilities(moved(left)), utilities(moved(right))]).max(0)
        brackets = torch.stack([torch.stack(x) for x in ((left, top, right), (low, left, top), (top, right, high))])
        low, top, high = brackets.gather(0, winner.expand(1, 3, -1))[0]
    return moved(top), best.masked_fill(~found, -math.inf)
