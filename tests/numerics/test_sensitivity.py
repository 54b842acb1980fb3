"""Both forms of the implicit function theorem, against a linear system that is written out by hand."""

import numpy as np
import pytest
import torch

from contract_lab.numerics.boxes import Bounds
from contract_lab.numerics.faces import face_of
from contract_lab.numerics.krylov import Krylov
from contract_lab.numerics.sensitivity import Products, solve_dense, solve_matrix_free
from contract_lab.numerics.spaces import Space

# Maximise x'Hx / 2 + theta pull'x under J x + theta shift = 0. The first entry of x is held on a bound.
SIZE, ROWS, RNG = 7, 2, np.random.default_rng(0)
ROOT, JACOBIAN, PULL, SHIFT = (torch.from_numpy(RNG.normal(size=x)) for x in ((SIZE, SIZE), (ROWS, SIZE), SIZE, ROWS))
HESSIAN = -ROOT @ ROOT.T


def by_hand(bound_rate):
    matrix = np.block([[HESSIAN.numpy(), JACOBIAN.numpy().T], [JACOBIAN.numpy(), np.zeros((ROWS, ROWS))]])
    rhs = -np.append(PULL, SHIFT) - bound_rate * matrix[:, 0]
    return np.append(bound_rate, np.linalg.solve(matrix[1:, 1:], rhs[1:]))


@pytest.mark.parametrize("unit", [1.0, 1e12])
def test_the_dense_form_in_any_units(unit):
    z, theta = (torch.zeros(size, dtype=torch.float64, requires_grad=True) for size in (SIZE + ROWS, 1))
    x, y = z[:SIZE], z[SIZE:] / unit
    conditions = torch.cat([HESSIAN @ x + theta * PULL + y @ JACOBIAN, (JACOBIAN @ x + theta * SHIFT) / unit])
    held = torch.arange(SIZE + ROWS) == 0
    found = solve_dense(conditions, z, theta, held, 0.5 * held.double()[:, None])
    assert found[:SIZE, 0].numpy() == pytest.approx(by_hand(0.5)[:SIZE], abs=1e-10)


def test_the_matrix_free_form():
    zero, penalties = torch.zeros_like(PULL), torch.full_like(SHIFT, 1e3)
    first = (torch.arange(SIZE) == 0).double()
    space = Space(Bounds(first - 1, zero + 1, zero + 1, zero))
    stiff = HESSIAN - JACOBIAN.T * penalties @ JACOBIAN
    face = face_of(space, zero, -first, stiff.mv, Krylov(100, 1.0), None)
    found, _ = solve_matrix_free(Products(HESSIAN.mv, JACOBIAN.mv, JACOBIAN.T.mv, penalties, face), PULL, SHIFT)
    assert found.numpy() == pytest.approx(by_hand(0.0)[:SIZE], abs=1e-7)
