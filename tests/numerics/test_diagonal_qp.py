"""Quadratic programs with few rows, against SciPy and a closed form."""

import numpy as np
import pytest
from scipy import optimize

from contract_lab.numerics.diagonal_qp import DiagonalProgram, complementary


@pytest.mark.parametrize("seed", range(3))
def test_the_multipliers_solve_a_bounded_least_squares_problem(seed):
    rng = np.random.default_rng(seed)
    factor, aim, equal = rng.normal(size=(9, 5)), rng.normal(size=9), np.arange(5) < 2
    best = optimize.lsq_linear(factor, aim, (np.where(equal, -np.inf, 0), np.inf), method="bvls")
    assert complementary(factor.T @ factor, -factor.T @ aim, equal) == pytest.approx(best.x, abs=1e-9)


def test_a_variable_of_little_weight_is_as_exact_as_the_rest():
    """With weights w, maximise w.(v d - d^2 / 2) under w.d = 0: each d is v less one price, within its limits."""
    weights, v, ones = np.geomspace(1, 1e-40, 30), np.sin(np.arange(30.0)), np.ones(30)
    price = optimize.brentq(lambda price: weights @ (v - price).clip(-0.5, 0.5), -2, 2, xtol=1e-14)
    row = np.zeros(1), weights[None], np.zeros(1), np.full(1, 1e12), np.ones(1, dtype=bool)
    step, multipliers = DiagonalProgram(weights * v, weights, -ones / 2, ones / 2, *row).solve()
    assert step == pytest.approx((v - price).clip(-0.5, 0.5), abs=1e-9)
    assert multipliers == pytest.approx([-price], abs=1e-9)


def test_a_step_far_smaller_than_its_start_keeps_its_digits():
    gram, start = np.array([[2.0, 1.0, 0.0], [1.0, 3.0, 0.0], [0.0, 0.0, 1.0]]), np.array([1e9, 1e9, 0.3])
    step = complementary(gram, np.array([1e-12, -2e-12, 1.0]), np.zeros(3, bool), start)
    assert step[:2] == pytest.approx([-1e-12, 1e-12], rel=1e-9, abs=0)
    assert start[2] + step[2] == 0
