"""The batched quadratic programs, against SciPy."""

from math import inf

import numpy as np
import pytest
import torch
from scipy import optimize

from contract_lab.numerics.qp import Program, solve_program

PROGRAMS, VARIABLES, ROWS = 12, 4, 3


def random_programs():
    """Each has a box, an equality, a row with two limits and a row with one."""
    rng = np.random.default_rng(0)
    root, rows = rng.normal(size=(PROGRAMS, VARIABLES, VARIABLES)), rng.normal(size=(PROGRAMS, ROWS, VARIABLES))
    lower, upper = (sign * rng.uniform(0.1, 1, (PROGRAMS, VARIABLES + ROWS)) for sign in (-1, 1))
    lower[:, VARIABLES], upper[:, VARIABLES], upper[:, -1] = 0.0, 0.0, inf
    curvature = root @ root.transpose(0, 2, 1) + 0.1 * np.eye(VARIABLES)
    return Program(*map(torch.from_numpy, (3 * rng.normal(size=(PROGRAMS, VARIABLES)), curvature, rows, lower, upper)))


def by_scipy(gradient, curvature, rows, lower, upper):
    limits = zip(rows, lower[VARIABLES:], upper[VARIABLES:], strict=True)
    return optimize.minimize(
        lambda d: (d @ curvature @ d / 2 - gradient @ d, curvature @ d - gradient),
        np.zeros(VARIABLES),
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(lower[:VARIABLES], upper[:VARIABLES]),
        constraints=[optimize.LinearConstraint(*limit) for limit in limits],
        tol=1e-14,
    ).x


@pytest.mark.parametrize("guess", [0.0, 1.0, -1.0])
def test_the_optimum_and_its_multipliers_are_found_from_any_guess(guess):
    program = random_programs()
    step, multipliers = solve_program(program, torch.full_like(program.lower, guess))
    expected = [by_scipy(*one) for one in zip(*(part.numpy() for part in program), strict=True)]
    assert step.numpy() == pytest.approx(np.array(expected), abs=1e-6)
    slope = program.gradient - torch.einsum("kij,kj->ki", program.curvature, step)
    held = multipliers[:, :VARIABLES] + torch.einsum("kp,kpi->ki", multipliers[:, VARIABLES:], program.rows)
    assert (slope + held).abs().max() < 1e-12


def test_rows_that_clash_are_met_in_least_squares():
    parts = [0.0], [[1.0]], [[1.0], [1.0]], [-inf, 0.6, -inf], [inf, inf, 0.2]
    program = Program(*(torch.tensor([part], dtype=torch.float64) for part in parts))
    assert solve_program(program, torch.zeros_like(program.lower))[0].item() == pytest.approx(0.4, abs=1e-3)
