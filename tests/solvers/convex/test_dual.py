"""Holmström's condition and the dual, on a program that needs each of their devices."""

import dataclasses
import math

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from contract_lab.solvers.convex import dual
from contract_lab.solvers.convex.dual import Rows, solve_dual
from contract_lab.solvers.convex.pay import Payer, Payoff, RiskNeutral
from contract_lab.solvers.convex.wage_curve import WageCurve, by_autograd

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the routes run the dual under np.errstate
LOG = WageCurve(by_autograd(torch.log1p), 0.0, math.inf, 0.5, 1.0)
CAPPED = WageCurve(by_autograd(torch.log1p), 0.0, 1.0, 0.5, 1.0)


def program(chances, costs, curve=LOG, rising=False):
    """The last action must beat each of the others."""
    mass, count = chances[-1], len(costs) - 1
    weights = mass - chances[:-1]
    rows = Rows(weights, weights / mass, costs[-1] - costs[:-1], np.zeros(count, bool), np.zeros(count))
    return rows, Payer(curve, RiskNeutral(0 * mass, 1 + 0 * mass), mass, rising), np.zeros(count)


def bells(actions, spread, outcomes=40, law=stats.norm):
    effort = np.linspace(0, 1, actions)
    weights = law.pdf(np.linspace(-0.5, 1.5, outcomes), effort[:, None], spread).clip(1e-130)
    return weights / weights.sum(1, keepdims=True), effort**2


@pytest.fixture
def evaluations(monkeypatch):
    calls, evaluate = [], dual.evaluate
    monkeypatch.setattr(dual, "evaluate", lambda *args: calls.append(1) or evaluate(*args))
    return calls


def test_a_start_with_every_wage_on_its_floor(evaluations):
    """The dual is linear there, so Newton's step is far too long. Work needs a utility of 2 on success."""
    found = solve_dual(*program(np.array([[0.7, 0.3], [0.2, 0.8]]), np.array([0.0, 1.0])))
    assert found.pay.wage == pytest.approx([0, math.expm1(2)], abs=1e-8)
    assert len(evaluations) < 25


def test_the_least_pay_matches_a_general_solver():
    rows, payer, start = program(*bells(6, 0.3, 8))
    limits = optimize.LinearConstraint(rows.weights, rows.needed)
    best = optimize.minimize(
        lambda z: payer.mass @ np.expm1(z), np.ones(8), bounds=[(0, None)] * 8, constraints=limits, tol=1e-14
    )
    assert -solve_dual(rows, payer, start).value == pytest.approx(best.fun, rel=1e-8)


def test_a_deviation_whose_multiplier_is_tiny(evaluations):
    """It is told apart at outcomes which the action all but never gives, and participation sets the other wages."""
    chances, costs = bells(4, 0.04)
    rows, payer, _ = program(chances, costs)
    first = chances[-1], 1 + 0 * chances[-1], 2.0, False, 0.0
    rows = Rows(*(np.concatenate([[row], others]) for row, others in zip(first, rows, strict=True)))
    assert solve_dual(rows, payer, np.append(math.exp(2), np.zeros(3))).solved
    assert len(evaluations) < 60


def test_a_step_takes_in_few_of_many_broken_rows(monkeypatch):
    sizes, step = [], dual.complementary
    monkeypatch.setattr(dual, "complementary", lambda gram, *rest: sizes.append(len(gram)) or step(gram, *rest))
    assert solve_dual(*program(*bells(300, 0.3))).solved
    assert max(sizes) < 10


def test_rows_that_repeat_each_other():
    chances, costs = bells(3, 0.3)
    once, twice = (solve_dual(*program(chances[kept], costs[kept])) for kept in ([0, 1, 2], [0, 0, 1, 1, 2]))
    assert twice.solved
    assert twice.value == pytest.approx(once.value, rel=1e-10)


def test_rows_that_no_schedule_meets_are_soon_given_up(evaluations):
    rows, payer, start = program(*bells(3, 0.5), CAPPED)
    assert solve_dual(rows, payer, start).bound < payer.least_value
    assert len(evaluations) < 60


def test_steps_end_where_rounding_stops_their_progress(monkeypatch, evaluations):
    draws, exact = np.random.default_rng(0), WageCurve.__call__

    def blurred(curve, inverse_marginal):
        point = exact(curve, inverse_marginal)
        return point._replace(utility=point.utility * (1 + 1e-10 * draws.normal()))

    monkeypatch.setattr(WageCurve, "__call__", blurred)
    assert solve_dual(*program(*bells(5, 0.3))).solved
    assert len(evaluations) < 60


def test_a_pooled_wage_has_the_curvature_of_its_pool():
    rows, payer, start = program(*bells(3, 0.2, law=stats.cauchy), rising=True)
    found = solve_dual(rows, payer, start)
    above, below = (dual.evaluate(rows, payer, found.y * x).slack for x in (1 + 1e-6, 1 - 1e-6))
    assert len(found.pay.pools) < len(payer.mass)
    assert payer.curvature(found.pay, rows.weights, rows.ratios) @ found.y == pytest.approx(
        (above - below) / 2e-6, rel=1e-5
    )


def averse(aversion, calls):
    def principal(wage):
        calls.append(1)
        price = np.exp(aversion * wage)
        return Payoff(-price / aversion, price, aversion + 0 * wage)

    return principal


def test_a_multiplier_that_newtons_method_only_creeps_towards():
    """On the floor tanh has no curvature, so the least incentive moves the wage a long way."""
    rows, payer, start = program(
        *bells(3, 0.1, 8), WageCurve(by_autograd(lambda w: (w / 3).tanh()), 0.0, math.inf, 0.5, 1.0)
    )
    payer = dataclasses.replace(payer, principal=averse(2.0, []))
    assert solve_dual(rows._replace(needed=rows.needed / 2), payer, start, steps=50).solved


@pytest.mark.parametrize("rising", [False, True])
def test_a_risk_averse_principal_meets_her_condition_from_afar(rising):
    """Her price is exponential in the wage, so Newton's method overshoots, and would then crawl back."""
    index, calls = np.array([1.5, 40.0, 1e12, 1e3, 1e30]), []
    pay = Payer(LOG, averse(2.0, calls), np.full(5, 0.2), rising)(index)
    wanted = optimize.isotonic_regression(index).x if rising else index
    assert (1 + pay.wage) * np.exp(2 * pay.wage) == pytest.approx(wanted, rel=1e-7)
    assert len(calls) < 45


def test_steps_do_not_cycle_across_a_kink_in_her_price():
    calls, index = [], np.array([47848.0, 6497.0, 112.0, 4.0])

    def principal(wage):
        calls.append(1)
        price = 1 + 10 * np.maximum(wage - 2, 0)
        return Payoff(-wage - 5 * np.maximum(wage - 2, 0) ** 2, price, 10 * (wage > 2) / price)

    pay = Payer(LOG, principal, np.full(4, 0.25))(index)
    assert (1 + pay.wage) * pay.payoff.price == pytest.approx(index, rel=1e-8)
    assert len(calls) < 30
