"""The upper bound: D(λ) = max over promises v of V(v) + λ v, on a grid of multipliers λ for each date."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from contract_lab.core.promises import ANY_PROMISE, Ceiling, Promises, between
from contract_lab.forms.repeated.claim import Proof
from contract_lab.numerics.convex_spline import ConvexSpline
from contract_lab.solvers.repeated.chains import discounted_sum, moves, redirected
from contract_lab.solvers.repeated.economy import Economy
from contract_lab.solvers.repeated.incentives import Period, Responses, incentive_shifts, within_grid

CEILING_STEPS = 100  # each changes the best action at fewer points; about four are needed


class Grid(NamedTuple):
    """Multipliers on the promise, with the wage that is best at each."""

    multiplier: np.ndarray  # [points] rising
    wage: np.ndarray
    utility: np.ndarray

    @property
    def ends(self) -> tuple[float, float]:
        return self.multiplier[0], self.multiplier[-1]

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
    kept: Promises = ANY_PROMISE  # the promises that the wage's bounds and the later dates can deliver
    allowed: Promises = ANY_PROMISE  # those that the limits on commitment leave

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
        layer.kept = economy.committed_promises(date)
        return layer

    @property
    def ceiling(self) -> Ceiling:
        return Ceiling(self.grid.multiplier, self.height)

    @property
    def entering(self) -> Promises:
        """The promises with which the date may open."""
        return self.allowed.meet(self.kept)

    @property
    def responses(self) -> Responses:
        return Responses(self.mu, self.rewards, self.action)

    @property
    def claim(self) -> Proof:
        return Proof(self.ceiling, self.grid.wage, self.proof, self.allowed)

    def moves_to(self, after: Layer) -> scipy.sparse.csr_array:
        """[points, next points] the chances of the next multipliers."""
        return moves(after.grid.multiplier, self.following, self.chances)

    def lotteries(self) -> scipy.sparse.csr_array:
        """[points, points] the plans that keep each point's promise, once that is moved into the allowed range."""
        promise, points = np.maximum.accumulate(self.promise), np.arange(len(self.promise))
        places = points.clip(*np.interp(self.allowed, promise, points))  # an end may lie between two actions' plans
        return moves(points, places[:, None], np.ones((len(points), 1)))

    def on(self, economy: Economy, grid: Grid) -> Layer:
        """A start on another grid."""
        layer = Layer.blank(economy, grid)
        left, right, share = between(self.grid.multiplier, grid.multiplier)
        layer.height = self.height[left] + share * (self.height[right] - self.height[left])
        layer.mu = self.mu[left] + share[:, None, None] * (self.mu[right] - self.mu[left])
        layer.kept, layer.allowed = self.kept, self.allowed
        return layer


def respond(economy: Economy, layer: Layer, after: Layer, margin: float) -> Responses:
    """The incentive multipliers and rewards at each point, against the heights of `after` at its allowed promises."""
    grid, rewards = after.grid, economy.rewards(after.entering)
    values = grid.surplus(economy.stage.price) + economy.discount * after.ceiling.cut(after.allowed).height
    period = Period(economy, ConvexSpline(grid.multiplier, values, rewards), rewards)
    return period.solve(layer.grid.multiplier, layer.mu, margin)


def improve(economy: Economy, layer: Layer, after: Layer, margin: float, tolerance: float) -> None:
    """Find the incentive multipliers against the heights of `after`, and the heights that they prove."""
    layer.mu, layer.rewards, layer.action = respond(economy, layer, after, margin)
    layer.promise = economy.delivered(layer.action, layer.rewards)
    layer.proof = within_grid(economy, after.grid.ends, layer.grid.multiplier[:, None], economy.chances, layer.mu)
    prove_heights(economy, layer, after, tolerance)


def prove_heights(economy: Economy, layer: Layer, after: Layer, tolerance: float) -> None:
    """Set the heights that the layer's multipliers prove.

    In an endless problem `after` is the layer itself, and the heights are those of using these multipliers for ever.
    """
    grid, chances, discount = after.grid, economy.chances, economy.discount
    own, flow = _one_period(economy, layer, grid.ends, economy.rewards(after.entering))
    flow += (chances * np.interp(own, grid.multiplier, grid.surplus(economy.stage.price))).sum(2)
    points, heights = np.arange(len(layer.height)), after.height

    def best_actions(values: np.ndarray) -> np.ndarray:
        bounds = flow + discount * (chances * np.interp(own, grid.multiplier, values)).sum(2)
        best = bounds.argmax(1)
        layer.height, layer.following, layer.chances = bounds[points, best], own[points, best], chances[best]
        return best

    def is_fixed_point() -> bool:
        return bool((np.abs(layer.height - heights) <= 2 * tolerance + 1e-15 * np.abs(heights)).all())

    # Actions raise the heights and pivots lower them. Changing both at once can cycle, so the actions settle first.
    source, rise = after.ceiling.pivots(after.allowed)
    for _ in range(CEILING_STEPS):
        best = best_actions(heights[source] + rise)
        if after is not layer:
            return
        if is_fixed_point():
            source, rise = Ceiling(grid.multiplier, heights).pivots(after.allowed)
            best = best_actions(heights[source] + rise)
            if is_fixed_point():
                return
        chain = layer.moves_to(layer)
        gains = flow[points, best] + discount * (chain @ rise)
        heights = discounted_sum(redirected(chain, source), gains, discount, layer.height, tolerance)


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
