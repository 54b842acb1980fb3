"""The lower bound: a contract made of the rewards that came with the multipliers, and its exact value."""

from __future__ import annotations

import dataclasses

import numpy as np
import scipy

from contract_lab.core.commitment import sustained
from contract_lab.core.promises import Plans, Promises, no_plans
from contract_lab.solvers.repeated.ceiling import Layer, respond
from contract_lab.solvers.repeated.chains import discounted_sum, moves
from contract_lab.solvers.repeated.economy import Economy
from contract_lab.solvers.repeated.enforcement import OUTWARDS, Secant

SAME_PROMISE = 1e-12  # relative to the promises' size
POLICY_STEPS = 30  # about three settle the split into wage and promise if the first guess of the values is good
SETTLED_VALUE = 1e-7  # of a value: a change that is far below the gap at any promise
RANGE_RETREATS = 8  # of the range of promises, until the policy sustains it; about two are needed
CUSHION = 0.3  # share of the first shortfall by which a retreat aims past what would just keep the principal
RULE_RESIDUAL = 1e-2  # share of the usual residual, for values that must meet her outside option to rounding


def plans_of(economy: Economy, layers: list[Layer], margin: float, tolerance: float) -> list[Plans]:
    """The plans of each date, or of the one date of an endless horizon. There are none if they would break a rule."""
    if economy.terms.periods is None:
        return _self_enforcing(economy, layers[0], margin, tolerance)
    dates, after = [no_plans(economy.chances.shape[1])], layers[-1]
    for date in reversed(range(economy.terms.periods)):
        if after.entering.empty:
            return []
        pool, rewards = _pool(economy, layers[date], after, after.entering != layers[date + 1].entering, margin)
        pool = _split(economy, pool, rewards, dates[-1], after)
        future = (economy.chances[pool.action] * dates[-1].value_at(pool.next_promises)).sum(1)
        pool = pool._replace(value=_profit(economy, pool) + economy.discount * future)
        dates.append(pool.only(_hull(economy, pool)))
        allowed = sustained(dates[-1], economy.stage, economy.terms, date)
        after = dataclasses.replace(layers[date], kept=economy.promises(after.entering), allowed=allowed)
    return dates[:0:-1]


def _self_enforcing(economy: Economy, layer: Layer, margin: float, tolerance: float) -> list[Plans]:
    """Endless plans that sustain every promise that they make.

    They earn less than the ceiling, so they sustain less than it allows. The range retreats until it is covered.
    """
    if economy.terms.principal_outside is None:
        return [_endless(economy, layer, layer, margin, tolerance)]
    after, secant, found, cushion = layer, Secant(economy, layer), [], 0.0
    for _ in range(RANGE_RETREATS):
        plans = _endless(economy, layer, after, margin, RULE_RESIDUAL * tolerance)
        covered = sustained(plans, economy.stage, economy.terms, 0).meet(layer.entering)
        if covered.empty:
            break
        spare = OUTWARDS * np.subtract(covered, after.entering)
        cushion = cushion or -CUSHION * spare.min()
        if spare.min() >= 0:
            found = [plans]
            if spare.max() <= cushion / CUSHION:
                break
        aim = covered - OUTWARDS * np.where(np.equal(covered, layer.entering), 0.0, cushion)
        allowed = secant.after(after.entering, Promises(*aim.tolist())).meet(layer.entering)
        if allowed.empty:  # her favourite promise alone may still do
            allowed = Promises(*[float(plans.promise[plans.value.argmax()].clip(*covered))] * 2)
        after = dataclasses.replace(layer, allowed=allowed)
    return found


def _endless(economy: Economy, layer: Layer, after: Layer, margin: float, tolerance: float) -> Plans:
    """Policy iteration over which plans are kept, and over how their rewards are paid."""
    pool, rewards = _pool(economy, layer, after, economy.terms.principal_outside is not None, margin)
    chances = economy.chances[pool.action]
    for _ in range(POLICY_STEPS):
        kept = _hull(economy, pool)
        pool = _split(economy, pool, rewards, pool.only(kept), after)
        chain, profit = moves(pool.promise[kept], pool.next_promises, chances), _profit(economy, pool)
        values = discounted_sum(chain[kept], profit[kept], economy.discount, pool.value[kept], tolerance)
        before, pool = pool.value, pool._replace(value=profit + economy.discount * (chain @ values))
        if np.allclose(pool.value, before, rtol=SETTLED_VALUE, atol=margin):
            break
    return pool.only(kept)


def _pool(economy: Economy, layer: Layer, after: Layer, afresh: bool, margin: float) -> tuple[Plans, np.ndarray]:
    """A plan for each multiplier and each end of the promises' range, with a guess of its value, and its rewards.

    The rewards are found `afresh` where the policy may make other promises than the ceiling allowed.
    """
    _, rewards, action = respond(economy, layer, after, margin) if afresh else layer.responses
    ends, extremes = np.array(economy.promises(after.entering)), [economy.poorest, economy.cheapest]
    multiplier, height = layer.ceiling
    if economy.open_above:
        # A linear utility has one multiplier for all large promises, and keeps them with a lump sum on top of a plan.
        room = economy.rewards(after.entering)[1] - rewards[-2].max()
        rows = np.append(np.arange(len(action)), -2)
        multiplier, height, action, rewards = multiplier[rows], height[rows], action[rows], rewards[rows]
        rewards[-1] += min(economy.utilities[-1] - layer.grid.utility[-2], room) / 2
    delivered = economy.delivered(action, rewards)
    promise = np.append(delivered, ends).clip(*ends)
    for end in ends:
        promise[np.abs(promise - end) <= SAME_PROMISE * (abs(end) + economy.stage.effort)] = end
    flat = economy.terms.annuity() * (economy.revenue[extremes] - economy.stage.price * economy.wages[[0, -1]])
    value = np.append(height - multiplier * delivered, np.minimum(flat, layer.ceiling.value_at(ends)))
    rewards = np.vstack([rewards, np.outer(economy.rewards(after.entering), np.ones(economy.chances.shape[1]))])
    return Plans(promise, value, np.append(action, extremes), rewards, rewards), rewards


def _split(economy: Economy, pool: Plans, rewards: np.ndarray, later: Plans, after: Layer) -> Plans:
    """Pay each reward partly now and partly as an allowed promise, so that utility costs the same in both."""
    promises, discount, grid = later.promise, economy.discount, after.grid
    next_promises = np.zeros_like(rewards)
    if len(promises) > 1:
        marginal_cost = np.maximum.accumulate(-np.diff(later.value) / np.diff(promises))
        now = np.interp(marginal_cost, grid.multiplier, grid.utility, *economy.utilities[[0, -1]])
        corners = np.stack([promises[:-1], promises[1:]], 1)
        next_promises = np.interp(rewards, (now[:, None] + discount * corners).ravel(), corners.ravel())
    next_promises = next_promises.clip(*after.entering)  # the value is concave in the split, so the nearest is best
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
