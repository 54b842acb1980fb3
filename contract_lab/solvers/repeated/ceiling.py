"""The upper bound: D(λ) = max over promises w of V(w) + λ w, on a grid of multipliers λ for each date."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from contract_lab.core.promises import Ceiling, between
from contract_lab.numerics.convex_spline import ConvexSpline
from contract_lab.solvers.repeated.chains import discounted_sum, moves
from contract_lab.solvers.repeated.economy import Economy
from contract_lab.solvers.repeated.incentives import Period, incentive_shifts, within_grid

CEILING_STEPS = 50  # each changes the best action at fewer points; about four are needed


class Grid(NamedTuple):
    """Multipliers on the promise, with the wage that is best at each."""

    multiplier: np.ndarray  # [points] rising
    wage: np.ndarray
    utility: np.ndarray

    def surplus(self, price: float) -> np.ndarray:
        return self.multiplier * self.utility - price * self.wage


@dataclass
class Layer:
    """One date. That after the last has a grid and heights of 0, and nothing else."""

    grid: Grid
    height: np.ndarray  # [points] at least D
    mu: np.ndarray  # [points, actions, deviations] as solved
    proof: np.ndarray  # the same, kept within the next grid
    action: np.ndarray  # [points] the best that was solved
    rewards: np.ndarray  # [points, outcomes] that implement it
    promise: np.ndarray  # [points] that they deliver
    following: np.ndarray  # [points, outcomes] next multipliers, under the action that sets the height
    chances: np.ndarray  # [points, outcomes] of them

    @classmethod
    def blank(cls, economy: Economy, grid: Grid) -> Layer:
        points, (actions, outcomes) = len(grid.multiplier), economy.chances.shape
        mu, table = np.zeros((points, actions, actions)), np.zeros((points, outcomes))
        return cls(grid, np.zeros(points), mu, mu, np.zeros(points, int), table, np.zeros(points), table, table)

    @classmethod
    def first_best(cls, economy: Economy, grid: Grid, date: int) -> Layer:
        """A start with the heights of a principal who can dictate any action that has a contract."""
        layer, usable = cls.blank(economy, grid), economy.usable
        actions = economy.revenue[usable] - grid.multiplier[:, None] * economy.cost[usable]
        layer.height = economy.terms.annuity(date) * (grid.surplus(economy.stage.price) + actions.max(1))
        return layer

    @property
    def ceiling(self) -> Ceiling:
        return Ceiling(self.grid.multiplier, self.height)

    def on(self, economy: Economy, grid: Grid) -> Layer:
        """A start on another grid."""
        layer = Layer.blank(economy, grid)
        left, right, share = between(self.grid.multiplier, grid.multiplier)
        layer.height = self.height[left] + share * (self.height[right] - self.height[left])
        layer.mu = self.mu[left] + share[:, None, None] * (self.mu[right] - self.mu[left])
        return layer


def improve(economy: Economy, date: int, layer: Layer, after: Layer, margin: float, tolerance: float) -> None:
    """Find the incentive multipliers against the heights of `after`, and the heights that they prove.

    In an endless problem `after` is the layer itself, and the heights are those of using these multipliers for ever.
    """
    grid, rewards = after.grid, economy.rewards(date)
    surplus = grid.surplus(economy.stage.price)
    outcome_value = ConvexSpline(grid.multiplier, surplus + economy.discount * after.height, rewards)
    multiplier, chances = layer.grid.multiplier, economy.chances
    layer.mu, layer.rewards, layer.action = Period(economy, outcome_value, rewards).solve(multiplier, layer.mu, margin)
    layer.promise = (chances[layer.action] * layer.rewards).sum(1) - economy.cost[layer.action]
    layer.proof = within_grid(economy, outcome_value.ends, multiplier[:, None], chances, layer.mu)

    own, flow = _one_period(economy, layer, outcome_value.ends, rewards)
    flow += (chances * np.interp(own, grid.multiplier, surplus)).sum(2)
    points, heights = np.arange(len(multiplier)), after.height
    for _ in range(CEILING_STEPS):
        bounds = flow + economy.discount * (chances * np.interp(own, grid.multiplier, heights)).sum(2)
        best = bounds.argmax(1)
        layer.height, layer.following, layer.chances = bounds[points, best], own[points, best], chances[best]
        if after is not layer or (np.abs(layer.height - heights) <= 2 * tolerance + 1e-15 * np.abs(heights)).all():
            return
        chain = moves(multiplier, layer.following, layer.chances)
        heights = discounted_sum(chain, flow[points, best], economy.discount, layer.height, tolerance)


def _one_period(
    economy: Economy, layer: Layer, ends: tuple[float, float], rewards: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Each outcome's multiplier [points, actions, outcomes] within `ends`, and what does not depend on their values."""
    chances, cost, mu = economy.chances, economy.cost, layer.proof
    multiplier, shift = layer.grid.multiplier[:, None, None], incentive_shifts(chances, chances, mu)
    own = (multiplier + shift / np.where(chances > 0, chances, np.inf)).clip(*ends)
    below, above = (shift - chances * (end - multiplier) for end in ends)
    # Beyond the grid, an outcome's value moves with the lowest or the highest reward.
    beyond = (below.clip(max=0) * rewards[0] + above.clip(0) * rewards[1]).sum(2)
    flow = economy.revenue - multiplier[..., 0] * cost - (mu * (cost[:, None] - cost)).sum(2) + beyond
    flow[:, list(economy.beaten_by)] = -np.inf
    return own, flow
