"""The judge's test of stationarity, on quadratic programs whose optima are known in closed form."""

from math import inf

import pytest
import torch

from contract_lab.verify import stationarity
from contract_lab.verify.stationarity import LocalProgram, measure_curvatures, measure_stationarity

TOLERANCE = 1e-8


def tensor(*values):
    return torch.tensor([values], dtype=torch.float64)


def on_a_disc(x, gradient, bends=(0.0, 0.0), radius=1.0, most=inf, units=1.0):
    """f has this gradient and these curvatures at x, which must lie in a disc and have x[0] <= most."""
    x = tensor(*x)
    return LocalProgram(
        value=x.new_ones(1),
        rounding=x.new_full((1,), 1e-15),
        gradient=units * tensor(*gradient),
        hessian=units * torch.diag_embed(tensor(*bends)),
        rows=x.square().sum(1, keepdim=True),
        row_rounding=tensor(1e-15),
        row_gradients=2 * x[:, None],
        row_hessians=lambda y: 2 * y[..., None, None] * torch.eye(2),
        lower=tensor(-inf),
        upper=tensor(radius**2),
        to_lower=tensor(-inf, -inf),
        to_upper=tensor(most, inf) - x,
        size=tensor(1.0, 1.0),
    )


@pytest.mark.parametrize("units", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("hint", [-1.0, 0.0, 1.0])
def test_an_optimum_passes_with_its_multiplier_whatever_the_hint(units, hint):
    found = measure_stationarity(on_a_disc((0.6, 0.8), (3.0, 4.0), units=units), tensor(0, 0, hint), TOLERANCE)
    assert found.distance < 1e-11
    assert found.of_rows.item() == pytest.approx(-2.5 * units)


def test_the_distance_is_that_to_the_optimum():
    angle = torch.tensor(1e-4, dtype=torch.float64)
    found = measure_stationarity(on_a_disc((angle.cos(), angle.sin()), (1.0, 0.0)), tensor(0, 0, -1), TOLERANCE)
    assert found.distance.item() == pytest.approx(1e-4, rel=1e-3)


def test_a_bound_and_a_row_share_the_gradient():
    found = measure_stationarity(on_a_disc((0.6, 0.8), (5.0, 4.0), most=0.6), tensor(0, 0, 0), TOLERANCE)
    assert found.active.tolist() == [[True, False, True]]
    assert [found.of_bounds[0, 0].item(), found.of_rows.item()] == pytest.approx([-2.0, -2.5])


def test_a_multiplier_of_the_wrong_sign_does_not_pass():
    assert measure_stationarity(on_a_disc((0.6, 0.8), (-3.0, -4.0)), tensor(0, 0, -1), TOLERANCE).distance > 0.1


def test_a_violation_is_a_distance():
    found = measure_stationarity(on_a_disc((1.001, 0.0), (1.0, 0.0)), tensor(0, 0, -1), TOLERANCE)
    assert (found.violation.item(), found.least_infeasible.item()) == (pytest.approx(1e-3, rel=1e-2), False)


@pytest.mark.parametrize(("bend", "flat", "upward"), [(-1.0, 0, 0), (0.0, 1, 0), (1.0, 0, 1)])
def test_flat_and_upward_directions_are_found(bend, flat, upward):
    program = on_a_disc((0.1, 0.2), (0.0, 0.0), bends=(-2.0, bend))
    shape = measure_curvatures(program, measure_stationarity(program, tensor(0, 0, 0), TOLERANCE))
    assert (shape.flat.sum(), shape.upward.sum()) == (flat, upward)


@pytest.mark.parametrize("multipliers", [(0.0, 0.0, 0.0), (-1.0, 0.0, 0.0)], ids=["unbalanced", "on no limit"])
def test_a_wrong_answer_from_the_shared_routine_does_not_pass(monkeypatch, multipliers):
    monkeypatch.setattr(stationarity, "solve_program", lambda *_: (tensor(0.0, 0.0), tensor(*multipliers)))
    assert measure_stationarity(on_a_disc((0.1, 0.2), (1.0, 0.0)), tensor(0, 0, 0), TOLERANCE).distance > 0.1
