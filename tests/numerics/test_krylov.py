"""Linear systems known by their products, and the faces on which they are solved, against dense linear algebra."""

import numpy as np
import pytest
import torch

from contract_lab.numerics.boxes import Bounds
from contract_lab.numerics.cg import Operator
from contract_lab.numerics.faces import face_of
from contract_lab.numerics.krylov import Krylov, gmres
from contract_lab.numerics.spaces import Space


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def normals(*shape):
    return torch.from_numpy(np.random.default_rng(0).normal(size=shape))


def box(lower, upper, size):
    return Bounds(*(tensor([value] * size) for value in (lower, upper, 1.0, 0.0)))


def test_a_preconditioner_undoes_uneven_units():
    units, rhs = tensor(np.geomspace(1e-4, 1e4, 40)), normals(40)
    matrix = units[:, None] * (torch.eye(40) + 0.01) * units
    solved = Operator(matrix.mv).solve(rhs, 4, 1e-12, units**-2)
    assert solved.x.tolist() == pytest.approx(torch.linalg.solve(matrix, rhs).tolist(), rel=1e-6)


def test_cg_returns_the_direction_that_has_no_curvature():
    diagonal = tensor([1.0, -5.0, 2.0])
    solved = Operator(diagonal.mul).solve(torch.ones_like(diagonal), 3, 1e-12)
    assert solved.indefinite
    assert diagonal @ solved.direction**2 < 0


def test_a_long_uneven_system_is_scaled_by_its_rows():
    diagonal, rhs = tensor(np.geomspace(1, 1e10, 1000)), normals(1000)
    solved = Krylov(100, 1e-10).solve(Operator(diagonal.mul), rhs, 1e-10)
    assert solved.x.tolist() == pytest.approx((rhs / diagonal).tolist(), rel=1e-8)


def test_gmres_solves_an_unsymmetric_system_from_any_start():
    matrix, rhs = torch.eye(100) + normals(100, 100) / 15, normals(100)
    for start in (None, 5 * rhs):
        assert torch.allclose(gmres(matrix.mv, rhs, 400, 1e-12, start), torch.linalg.solve(matrix, rhs), atol=1e-9)


def test_a_face_leaves_out_the_entries_that_a_bound_holds():
    curvature, x, gradient = tensor([2.0, 4.0, -1.0]), tensor([0.5, 0.0, 1.0]), tensor([1.0, 2.0, 3.0])
    face = face_of(Space(box(0.0, 1.0, 3)), x, gradient, (-curvature).mul, Krylov(10, 1e-12), None)
    assert face.newton_step(1e-12).x.tolist() == pytest.approx([0.5, 0.5, 0.0])
    assert face.shape().definite
    pulled_in = face_of(Space(box(0.0, 1.0, 3)), x, -gradient, (-curvature).mul, Krylov(10, 1e-12), None)
    assert pulled_in.shape().indefinite


def test_a_curved_boundary_gives_a_linear_function_its_curvature():
    """On the unit ball v'x is greatest at v / |v|, which a push moves by its tangent part over |v|."""
    ball = Space(box(-np.inf, np.inf, 2), lambda x: x / x.norm().clamp_min(1))
    v, push = tensor([3.0, 4.0]), tensor([1.0, 0.0])
    face = face_of(ball, v / 5, v, torch.zeros_like, Krylov(10, 1e-12), None)
    assert face.solve(push, 1e-12).x.tolist() == pytest.approx(((push - v * (v @ push) / 25) / 5).tolist())
