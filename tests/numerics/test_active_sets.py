import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

from contract_lab.numerics.active_sets import maximise
from contract_lab.numerics.newton_systems import NewtonSystems, Pattern
from contract_lab.numerics.programs import Derivatives, Limits, Programs, Sizes


def separable_program(gain, curvature, rows, lower, upper):
    """Maximise gain @ x - curvature @ x**2 / 2 over 0 <= x <= 1 and lower <= rows @ x <= upper."""
    size, entries = len(gain), np.stack(rows.nonzero())

    def values(runs, x):
        return np.column_stack([x @ gain - x**2 @ curvature / 2, x @ rows.T])

    def derivatives(runs, x, y):
        found = values(runs, x)
        return Derivatives(
            found[:, 0], found[:, 1:], gain - curvature * x, rows[tuple(entries)][None], -curvature[None]
        )

    systems = NewtonSystems(Pattern(size, len(rows), entries, np.tile(np.arange(size), (2, 1))))
    limits = Limits.between(np.r_[np.zeros(size), lower][None], np.r_[np.ones(size), upper][None])
    return Programs(systems, values, derivatives, limits, Sizes(np.ones((1, size)), np.ones((1, size))))


@pytest.mark.parametrize("size", [5, 120])
@pytest.mark.parametrize("seed", range(3))
def test_agrees_with_scipy_on_a_quadratic_program(size, seed):
    random = np.random.default_rng(seed)
    gain, curvature = random.normal(0.5, 1, size), random.uniform(0.5, 2, size)
    rows = np.vstack([np.ones(size), np.eye(size)[:2] - np.eye(size)[2:4]])
    lower, upper = np.array([-np.inf, 0.1, -0.2]), np.array([0.2 * size, 0.1, 0.3])
    found = maximise(separable_program(gain, curvature, rows, lower, upper), random.random((1, size)))
    expected = minimize(
        lambda x: (x**2 @ curvature / 2 - x @ gain, curvature * x - gain),
        np.zeros(size),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * size,
        constraints=[LinearConstraint(rows[[1]], 0.1, 0.1), LinearConstraint(rows[::2], lower[::2], upper[::2])],
        options={"ftol": 1e-14, "maxiter": 500},
    )
    assert found.residual[0] < 1e-12
    assert found.x[0] == pytest.approx(expected.x, abs=1e-6)


def test_rows_that_clash_end_at_the_least_violation():
    program = separable_program(np.ones(1), np.ones(1), np.ones((2, 1)), [0.8, -np.inf], [np.inf, 0.2])
    found = maximise(program, np.zeros((1, 1)))
    assert (found.x.item(), found.violation.item()) == pytest.approx((0.5, 0.3), abs=1e-3)


def test_a_stationary_start_leaves_a_minimum():
    program = separable_program(np.array([-0.5, 1]), np.array([-1.0, 1]), np.ones((1, 2)), [-np.inf], [5.0])
    assert maximise(program, np.array([[0.501, 0.5]])).x[0] == pytest.approx([1, 1], abs=1e-9)
