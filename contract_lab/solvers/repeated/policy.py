"""The lower bound: a contract made of the rewards that came with the multipliers, and its exact value."""

from __future__ import annotations

import numpy as np
import scipy

from contract_lab.core.promises import Plans, no_plans
from contract_lab.solvers.repeated.ceiling import Grid, Layer
from contract_lab.solvers.repeated.chains import discounted_sum, moves
from contract_lab.solvers.repeated.economy import Economy

SAME_PROMISE = 1e-12  # relative to the promises' size
POLICY_STEPS = 4  # the first guess of the values is within the gap, so the split into wage and promise soon settles


def plans_of(economy: Economy, layers: list[Layer], tolerance: float) -> list[Plans]:
    """The plans of each date, or of the one date of an endless horizon."""
    if economy.terms.periods is None:
        return [_endless(economy, layers[0], tolerance)]
    dates = [no_plans(economy.chances.shape[1])]
    for date in reversed(range(economy.terms.periods)):
        pool, rewards = _pool(economy, date, layers[date])
        pool = _split(economy, pool, rewards, dates[-1], layers[date + 1].grid)
        future = (economy.chances[pool.action] * dates[-1].value_at(pool.next_promises)).sum(1)
        pool = pool._replace(value=_profit(economy, pool) + economy.discount * future)
        dates.append(pool.only(_hull(economy, pool)))
    return dates[:0:-1]


def _endless(economy: Economy, layer: Layer, tolerance: float) -> Plans:
    """Policy iteration over which plans are kept, and over how their rewards are paid."""
    pool, rewards = _pool(economy, 0, layer)
    chances = economy.chances[pool.action]
    for _ in range(POLICY_STEPS):
        kept = _hull(economy, pool)
        pool = _split(economy, pool, rewards, pool.only(kept), layer.grid)
        chain, profit = moves(pool.promise[kept], pool.next_promises, chances), _profit(economy, pool)
        values = discounted_sum(chain[kept], profit[kept], economy.discount, pool.value[kept], tolerance)
        pool = pool._replace(value=profit + economy.discount * (chain @ values))
    return pool.only(kept)


def _pool(economy: Economy, date: int, layer: Layer) -> tuple[Plans, np.ndarray]:
    """A plan for each multiplier and each end of the promises' range, with a guess of its value, and its rewards."""
    ends, extremes = np.array(economy.promises(date)), [economy.poorest, economy.cheapest]
    promise = np.append(layer.promise, ends).clip(*ends)
    for end in ends:
        promise[np.abs(promise - end) <= SAME_PROMISE * (abs(end) + economy.stage.effort)] = end
    flat = economy.terms.annuity(date) * (economy.revenue[extremes] - economy.stage.price * economy.wages[[0, -1]])
    value = np.append(layer.height - layer.grid.multiplier * layer.promise, flat)
    rewards = np.vstack([layer.rewards, np.outer(economy.rewards(date), np.ones(economy.chances.shape[1]))])
    return Plans(promise, value, np.append(layer.action, extremes), rewards, rewards), rewards


def _split(economy: Economy, pool: Plans, rewards: np.ndarray, after: Plans, grid: Grid) -> Plans:
    """Pay each reward partly now and partly as a promise, so that utility costs the same in both."""
    promises, discount = after.promise, economy.discount
    next_promises = np.zeros_like(rewards)
    if len(promises) > 1:
        marginal_cost = np.maximum.accumulate(-np.diff(after.value) / np.diff(promises))
        now = np.interp(marginal_cost, grid.multiplier, grid.utility, *economy.utilities[[0, -1]])
        corners = np.stack([promises[:-1], promises[1:]], 1)
        next_promises = np.interp(rewards, (now[:, None] + discount * corners).ravel(), corners.ravel())
    return pool._replace(wages=economy.wages_giving(rewards - discount * next_promises), next_promises=next_promises)


def _profit(economy: Economy, plans: Plans) -> np.ndarray:
    return economy.revenue[plans.action] - economy.stage.price * (economy.chances[plans.action] * plans.wages).sum(1)


def _hull(economy: Economy, plans: Plans) -> np.ndarray:
    """The plans that no lottery between two others beats, by rising promise."""
    order = np.argsort(plans.promise)
    promise = plans.promise[order]
    apart = np.diff(promise) > SAME_PROMISE * (np.abs(promise[1:]) + economy.stage.effort)
    group = np.append(0, apart.cumsum())
    order = order[np.lexsort((-plans.value[order], group))][np.append(True, apart)]  # the best of each group
    width = np.diff(plans.promise[order])
    return order[
        scipy.optimize.isotonic_regression(np.diff(plans.value[order]) / width, weights=width, increasing=False).blocks
    ]
