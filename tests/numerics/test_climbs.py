"""The matrix-free methods of ascent and of least squares, against SciPy and closed forms."""

import numpy as np
import pytest
import torch
from scipy import optimize

from contract_lab.numerics.attribution import attributed
from contract_lab.numerics.boxes import Bounds
from contract_lab.numerics.faces import face_of
from contract_lab.numerics.krylov import Krylov
from contract_lab.numerics.lbfgs import Memory, quasi_newton_climb
from contract_lab.numerics.least_squares import Equations, gauss_newton
from contract_lab.numerics.line_search import Stop, Trial, backtrack, line_search
from contract_lab.numerics.newton_cg import newton_climb
from contract_lab.numerics.spaces import Space


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def box(lower, upper, size):
    return Space(Bounds(*(tensor([value] * size) for value in (lower, upper, 1.0, 0.0))))


class Rosenbrock:
    """Upside down, so that it has a peak."""

    accuracy = 0.0

    def __init__(self, space, x):
        self.space, self.x = space, x
        self.value, self.gradient = -optimize.rosen(x.numpy()), -tensor(optimize.rosen_der(x.numpy()))
        self.face = face_of(space, x, self.gradient, self.curve, Krylov(50, 1e-10), None)

    def curve(self, vector):
        return -tensor(optimize.rosen_hess_prod(self.x.numpy(), vector.numpy()))

    def rounding(self):
        return 1e-15 * abs(self.value)

    def moved(self, x, accuracy):
        return Rosenbrock(self.space, x)


def by_newton(at):
    return newton_climb(at.space, at, 200, 1e-9)


def by_lbfgs(at):
    return quasi_newton_climb(at.space, at, Memory(torch.ones_like(at.x), None), 500, 1e-9, lambda at: False)


@pytest.mark.parametrize("climb", [by_newton, by_lbfgs])
@pytest.mark.parametrize("upper", [2.0, 0.7], ids=["inside", "on a bound"])
def test_a_climb_ends_where_scipy_does(climb, upper):
    start, bounds = np.full(5, 0.2), [(0.0, upper)] * 5
    best = optimize.minimize(optimize.rosen, start, jac=optimize.rosen_der, bounds=bounds, tol=1e-15)
    at, stop, _ = climb(Rosenbrock(box(0.0, upper, 5), tensor(start)))
    assert stop == Stop.STATIONARY
    assert at.x.tolist() == pytest.approx(best.x.tolist(), abs=1e-6)


def test_the_compact_form_of_lbfgs_is_scipys_recursion():
    rng = np.random.default_rng(0)
    steps, vector, memory = rng.normal(size=(4, 9)), rng.normal(size=9), Memory(tensor([1.0] * 9), None)
    falls = steps * np.arange(1, 10)
    for step, fall in zip(steps, falls, strict=True):
        memory.add(tensor(step), tensor(fall))
    expected = memory.stride * optimize.LbfgsInvHessProduct(steps, memory.stride * falls).matvec(vector)
    assert memory.times(tensor(vector)[None])[0].tolist() == pytest.approx(expected.tolist())


def test_backtracking_returns_the_first_share_that_is_accepted():
    def attempt(share):
        return Trial(share, share < 0.2, 0.5)

    assert (backtrack(attempt), backtrack(attempt, tries=3)) == (0.125, None)


def test_a_line_search_gains_uphill_and_fails_downhill():
    at = Rosenbrock(box(-2.0, 2.0, 3), tensor([0.3, -0.4, 0.5]))
    assert line_search(at.space, at, at.gradient, 0.0).at.value > at.value
    assert line_search(at.space, at, -at.gradient, 0.0) is None


def test_gauss_newton_meets_its_equations_by_the_shortest_move():
    rng = np.random.default_rng(0)
    matrix, aim, start = (tensor(rng.normal(size=shape)) for shape in ((3, 8), 3, 8))

    def equations(x):
        return Equations(matrix @ x - aim, matrix.mv, matrix.T.mv)

    found = gauss_newton(box(-np.inf, np.inf, 8), start, torch.ones_like(start), equations)
    assert torch.allclose(found, start + matrix.pinverse() @ (aim - matrix @ start), atol=1e-8)


@pytest.mark.parametrize(
    ("term", "slope"), [(torch.sin, torch.cos), (torch.floor, torch.zeros_like)], ids=["smooth", "with jumps"]
)
def test_a_sum_is_attributed_to_its_terms(term, slope):
    start, end = tensor([0.1, 1.5, -2.2]), tensor([3.3, 1.5, 0.4])
    parts = attributed(lambda x: float(term(x).sum()), slope, start, end, 1e-12)
    assert parts.tolist() == pytest.approx((term(end) - term(start)).tolist(), abs=1e-6)
