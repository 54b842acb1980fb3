"""The incentive multipliers of one period, for every multiplier on the promise and every action at once.

With multiplier λ and action a, an outcome's own multiplier is λ + Σ_b μ_b (1 - P[b] / P[a]). The μ >= 0 minimise a
convex function whose slopes are the slacks of the agent's incentives, so its minimum comes with feasible rewards.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from contract_lab.numerics.convex_spline import ConvexSpline
from contract_lab.numerics.line_search import SplineSums, minimise_along
from contract_lab.solvers.repeated.economy import Economy

LEAST_PRICED_CHANCE = 1e-14  # stands for 0, so that an impossible outcome has a multiplier, and is punished just enough
FLATNESS = 1e-7  # of the natural curvature; stands for none, so that Newton's step is finite
HESSIAN_RIDGE = 1e-13  # of the diagonal, for deviations that depend on each other
FEASIBLE = 1e-12  # of the rewards' size: a slack that counts as 0
SETTLED_REWARDS = 1e-8  # of the utility's scale: how far the rewards may be from the best ones for their multipliers
MULTIPLIER_ROUNDING = 1e-14  # of a multiplier
MULTIPLIER_GROWTH = 10.0  # the most by which one step multiplies the multipliers
HOPELESS_MULTIPLIER = 1e9  # natural sizes of a multiplier, beyond which the action cannot be implemented
INSIDE = 1 - 1e-9  # keeps a multiplier off the end of an open side by more than rounding


class Responses(NamedTuple):
    mu: np.ndarray  # [points, actions, deviations]
    rewards: np.ndarray  # [points, outcomes] under the best action that was solved; they meet its incentives
    action: np.ndarray  # [points] that action


def incentive_shifts(chances: np.ndarray, own: np.ndarray, mu: np.ndarray) -> np.ndarray:
    """[..., outcomes] Σ_b μ_b (P[a] - P[b]): how far incentives shift each outcome's multiplier, times its chance."""
    return mu.sum(-1, keepdims=True) * own - mu @ chances


def within_grid(
    economy: Economy, ends: tuple[float, float], multiplier: np.ndarray, own: np.ndarray, mu: np.ndarray
) -> np.ndarray:
    """μ [..., deviations], shrunk until no outcome's multiplier leaves the grid on an open side."""
    if not (economy.open_below or economy.open_above):
        return mu
    if economy.open_below and not economy.chances.all():  # a fine without limit deters these for nothing
        mu = np.where((own == 0) @ (economy.chances > 0).T, 0.0, mu)
    shift = incentive_shifts(economy.chances, own, mu)
    below = multiplier[..., None] - ends[0] if economy.open_below else np.inf
    above = ends[1] - multiplier[..., None] if economy.open_above else np.inf
    room = np.nan_to_num(own * np.where(shift < 0, below, above).clip(0), nan=np.inf, posinf=np.inf)
    return mu * np.where(np.abs(shift) > INSIDE * room, INSIDE * room / np.abs(shift), 1.0).min(-1, keepdims=True)


class Period:
    """Solves every row, a pair of a multiplier and an action, by Newton's method on an active set.

    `outcome_value` is the dual value of an outcome against its own multiplier, and its slope is the outcome's reward.
    """

    def __init__(self, economy: Economy, outcome_value: ConvexSpline, rewards: tuple[float, float]) -> None:
        self.economy, self.outcome_value, self.range = economy, outcome_value, rewards
        self.chances, self.cost = economy.chances, economy.cost - economy.cost.min()
        self.weights = np.maximum(self.chances, LEAST_PRICED_CHANCE)

    def solve(self, grid: np.ndarray, mu: np.ndarray, margin: float) -> Responses:
        """Solve every row from a start μ. An action is given up once its bound trails a solved one by `margin`."""
        economy, mu = self.economy, mu.copy()
        mu[:, economy.cheapest] = 0.0  # flat pay implements it
        point, action = (x.ravel() for x in np.meshgrid(np.arange(len(grid)), economy.usable, indexing="ij"))
        best, rewards = np.full(len(grid), -np.inf), np.zeros((len(grid), self.chances.shape[1]))
        chosen = np.full(len(grid), economy.cheapest)
        for _ in range(40 + 6 * min(self.chances.shape)):
            if not len(point):
                break
            bound = self._bound(grid[point], action, mu[point, action])
            alive = ~(bound < best[point] - margin)
            point, action, bound = point[alive], action[alive], bound[alive]
            before = mu[point, action]
            mu[point, action], x, solved = self._step(grid[point], action, before)
            value = self._bound(grid[point[solved]], action[solved], mu[point[solved], action[solved]], False)
            np.maximum.at(best, point[solved], value)
            leads = np.flatnonzero(solved)[value == best[point[solved]]]
            rewards[point[leads]], chosen[point[leads]] = x[leads], action[leads]
            after = mu[point, action]
            runs_away = after.sum(1) > np.maximum(before.sum(1), HOPELESS_MULTIPLIER * economy.multiplier_scale)
            going = ~solved & (after != before).any(1) & ~runs_away
            point, action = point[going], action[going]
        return Responses(mu, rewards, chosen)

    def _own_multipliers(self, multiplier: np.ndarray, action: np.ndarray, mu: np.ndarray) -> np.ndarray:
        return multiplier[:, None] + incentive_shifts(self.chances, self.chances[action], mu) / self.weights[action]

    def _bound(self, multiplier: np.ndarray, action: np.ndarray, mu: np.ndarray, proved: bool = True) -> np.ndarray:
        if proved:
            mu = within_grid(self.economy, self.outcome_value.ends, multiplier, self.chances[action], mu)
        own = self._own_multipliers(multiplier, action, mu)
        expected = (self.weights[action] * self.outcome_value.value(own, self.outcome_value.piece(own))).sum(1)
        return expected + self.economy.revenue[action] - (multiplier + mu.sum(1)) * self.cost[action] + mu @ self.cost

    def _slacks(self, action: np.ndarray, rewards: np.ndarray) -> np.ndarray:
        """[rows, deviations] what the agent loses by each deviation, and 0 for one that is not open to him."""
        # Rewards count from the likeliest outcome's, so that a large promise adds no rounding.
        rows = np.arange(len(action))
        utilities = (rewards - rewards[rows, self.chances.argmax(1)[action], None]) @ self.chances.T - self.cost
        return (utilities[rows, action, None] - utilities) * self.economy.menu.is_open

    def _step(
        self, multiplier: np.ndarray, action: np.ndarray, mu: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The next μ, the rewards that Newton's step predicts, and whether those are the answer."""
        outcome_value, economy, weights = self.outcome_value, self.economy, self.weights[action]
        own = self._own_multipliers(multiplier, action, mu)
        piece = outcome_value.piece(own)
        rewards = outcome_value.slope(own, piece)
        slack = self._slacks(action, rewards)
        zero = FEASIBLE * ((weights * np.abs(rewards)).sum(1, keepdims=True) + self.economy.stage.effort)
        least = FLATNESS * economy.utility_scale / (economy.multiplier_scale + np.abs(multiplier[:, None]))
        curvature = np.maximum(outcome_value.bend[piece] / weights, least)
        step = self._direction(action, mu, np.where((mu > 0) | (slack < -zero), slack, 0.0), curvature)
        shift = incentive_shifts(self.chances, self.chances[action], step)
        predicted, landing = (rewards + curvature * shift).clip(*self.range), own + shift / weights
        landed = outcome_value.piece(landing)
        reached = outcome_value.slope(landing, landed)
        left = self._slacks(action, predicted)
        tolerance = SETTLED_REWARDS * economy.utility_scale + zero
        blur = (
            MULTIPLIER_ROUNDING * np.abs(landing) * outcome_value.bend[piece] * (landed == piece)
        )  # large only on a very steep piece
        solved = (np.abs(predicted - reached) <= tolerance + blur).all(1)
        solved &= ((mu + step >= 0) & (left >= -zero) & ((mu + step == 0) | (left <= tolerance))).all(1)
        length, rest = np.ones(len(mu)), np.flatnonzero(~solved)
        room = np.where(step < 0, mu / -step, np.inf)
        reach = MULTIPLIER_GROWTH * (economy.multiplier_scale + np.abs(multiplier) + mu.sum(1)) / np.abs(step).sum(1)
        line = SplineSums(own, shift / weights, shift, rewards, (slack * step).sum(1), piece)
        longest = np.minimum(room.min(1), reach)
        length[rest] = minimise_along(outcome_value, SplineSums(*(x[rest] for x in line)), longest[rest])
        return np.where(room <= length[:, None], 0.0, mu + length[:, None] * step), predicted, solved

    def _direction(self, action: np.ndarray, mu: np.ndarray, slack: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """Newton's step in the positive multipliers and that of the most profitable deviation, if it would rise."""
        rows, free = np.arange(len(mu)), mu > 0
        entering = np.where(free, 0.0, slack).argmin(1)
        enters = ~free[rows, entering] & (slack[rows, entering] < 0)
        free[rows, entering] |= enters
        step = self._newton(action, free, slack, curvature)
        back = np.flatnonzero(enters & (step[rows, entering] <= 0))
        if len(back):
            free[back, entering[back]] = False
            step[back] = self._newton(action[back], free[back], slack[back], curvature[back])
        return step

    def _newton(self, action: np.ndarray, free: np.ndarray, slack: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        step, counts = np.zeros_like(slack), free.sum(1)
        for count in np.unique(counts[counts > 0]):  # rows with equally many free multipliers share a solve
            rows = np.flatnonzero(counts == count)[:, None]
            listed = free[rows[:, 0]].nonzero()[1].reshape(-1, count)
            differences = self.chances[action[rows]] - self.chances[listed]  # [rows, count, outcomes]
            hessian = (differences * curvature[rows]) @ differences.transpose(0, 2, 1)
            diagonal = np.arange(count)
            hessian[:, diagonal, diagonal] = hessian[:, diagonal, diagonal] * (1 + HESSIAN_RIDGE) + 1e-100
            step[rows, listed] = -np.linalg.solve(hessian, slack[rows, listed, None])[..., 0]
        return step
