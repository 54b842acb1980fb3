from math import inf

import numpy as np
import pytest
import torch
from helpers import model_of
from scipy import integrate, optimize, stats

import contract_lab as cl
from contract_lab import environments
from contract_lab.environments import outputs, wages
from contract_lab.forms.large.curvature import Curvature
from contract_lab.forms.large.lane import Lane, Programs
from contract_lab.forms.large.program import PrincipalAt, Stage
from contract_lab.kernels.oracle import CompiledOracle, Oracle, make_oracle
from contract_lab.numerics.cg import Operator, conjugate_gradient
from contract_lab.numerics.krylov import Krylov
from contract_lab.numerics.qp import Program, solve_program
from contract_lab.solvers.paper.eager import EagerLoop

COUPLING = torch.tensor([[2.0, 0.9, 0.3], [0.9, 1.0, 0.5], [0.3, 0.5, 3.0]], dtype=torch.float64)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def coupled_agent(a, t):
    return t @ a - a @ COUPLING @ a / 2 - (a**4).sum() / 10


def coupled_principal(a, t):
    return torch.sin(a).sum() + a[0] * a[2] - t @ t / 3


@pytest.mark.parametrize("upper", [inf, 0.3], ids=["interior", "at a bound"])
def test_hypergradients_and_their_slopes_match_finite_differences(upper):
    def response(t):
        def loss(a):
            a = tensor(a).requires_grad_()
            value = -coupled_agent(a, t)
            return value.item(), torch.autograd.grad(value, a)[0].numpy()

        bounds = [(None, None), (None, upper), (None, None)]
        return tensor(
            optimize.minimize(loss, np.zeros(3), jac=True, bounds=bounds, tol=1e-16, options={"gtol": 1e-14}).x
        )

    t, nudges = tensor([1.0, 2.0, -0.5]), 1e-3 * torch.eye(3, dtype=torch.float64)
    expected = [
        (coupled_principal(response(t + h), t + h) - coupled_principal(response(t - h), t - h)) / 2e-3 for h in nudges
    ]
    a, expected = response(t)[None], [float(slope) for slope in expected]
    assert (a[0, 1] == upper) == (upper < inf)
    boxes = cl.Box([-inf] * 3, [inf, upper, inf]), cl.Box(-inf, inf, shape=(3,))
    model = model_of(cl.Problem(coupled_principal, coupled_agent, *boxes))
    stage = Stage.of(Lane(model, cl.Newton(), 0, Programs(compile=False)))
    at = PrincipalAt(stage, stage.start(t, a[0]), 1e-12)
    paper = EagerLoop(model, cl.Paper(damping=0.0)).hypergradient(a, t[None], lambda call: model.nodes())
    assert at.gradient.tolist() == pytest.approx(expected, abs=2e-5)
    assert paper[0].tolist() == pytest.approx(expected, abs=2e-5)
    ahead, behind = (at.moved(t + sign * nudges[0], 1e-12).gradient for sign in (1, -1))
    assert torch.allclose(Curvature(at, 1e-12).times(nudges[0]), (ahead - behind) / 2, atol=1e-8)


def ill_conditioned(seed, lanes=3, size=30, condition=1e6):
    generator = torch.Generator().manual_seed(seed)
    basis = torch.linalg.qr(torch.randn(lanes, size, size, generator=generator, dtype=torch.float64)).Q
    matrices = basis * tensor(np.geomspace(1, condition, size)) @ basis.mT
    return matrices, torch.randn(lanes, size, generator=generator, dtype=torch.float64)


@pytest.mark.parametrize("seed", range(3))
def test_cg_matches_a_dense_solve(seed):
    matrices, rhs = ill_conditioned(seed)
    products = []

    def operator(v):
        products.append(v)
        return (matrices @ v[..., None])[..., 0]

    exact = torch.linalg.solve(matrices, rhs)
    plain = conjugate_gradient(operator, rhs, 2000, relative=1e-12)
    assert torch.allclose(plain.x, exact, atol=1e-8)
    assert (plain.residual <= 1e-12).all()
    alone = conjugate_gradient(lambda v: v @ matrices[0], rhs[:1], 2000, relative=1e-12)
    assert torch.allclose(alone.x, exact[:1], atol=1e-8)
    krylov, single = Krylov(2000, 1e-10), Operator(lambda v: operator(v.expand_as(rhs))[0])
    assert torch.allclose(krylov.solve(single, rhs[0], 1e-10).x, exact[0], atol=1e-8)
    products.clear()
    assert torch.allclose(krylov.solve(single, rhs[1], 1e-8).x, torch.linalg.solve(matrices[0], rhs[1]), atol=1e-7)
    assert len(products) <= 2


def test_cg_takes_one_step_for_each_eigenvalue_and_reports_indefinite_lanes():
    diagonals = tensor([[1.0, 1.0, 10.0, 100.0], [1.0, -5.0, 1.0, 1.0]])
    result = conjugate_gradient(lambda v: diagonals * v, torch.ones_like(diagonals), 3)
    assert torch.allclose(result.x[0], 1 / diagonals[0], atol=1e-12)
    assert result.indefinite.tolist() == [False, True]


@pytest.mark.parametrize("seed", range(3))
def test_quadratic_programs_meet_their_optimality_conditions(seed):
    curvature, gradient = ill_conditioned(seed, lanes=40, size=4, condition=1e3)
    rows = torch.randn(40, 5, 4, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    limit = torch.full((40, 9), 0.05, dtype=torch.float64)
    step, y = solve_program(Program(gradient, curvature / 1e3, rows, -limit, 2 * limit), torch.randn(40, 9).double())
    normals = torch.cat([torch.eye(4).expand(40, 4, 4), rows], 1)
    reached = (normals @ step[..., None])[..., 0]
    assert ((reached >= -limit - 1e-9) & (reached <= 2 * limit + 1e-9)).all()
    assert (y * (reached - torch.where(y > 0, -limit, 2 * limit))).abs().max() < 1e-9
    assert torch.allclose((curvature / 1e3 @ step[..., None] - normals.mT @ y[..., None])[..., 0], gradient, atol=1e-9)


@pytest.mark.parametrize("model", [environments.Logistic(), environments.Poisson()], ids=["logistic", "poisson"])
def test_score_and_pathwise_derivatives_agree_to_second_order(model):
    z, lanes = tensor([[0.4, 0.3, 0.9]]), torch.tensor([0])
    exact = Oracle(model_of(model)).jet(lanes, z)
    for gradient, tolerance in (("pathwise", 1e-4), ("score", 4e-3)):
        sampled = Oracle(model_of(model, method="sobol", gradient=gradient, samples=2**17)).jet(lanes, z)
        for found, expected in zip(sampled, exact, strict=True):
            assert 0 < (found - expected).abs().max() < tolerance


def test_common_random_numbers_lower_the_hypergradients_variance():
    problem = cl.Problem(
        lambda a, t, x: (a[0] - t[0] * a[0]) * x,
        lambda a, t, x: (t[0] * a[0] - a[0] ** 2 / 2) * x,
        cl.Box([-inf], [inf]),
        cl.Box([0], [1]),
        noise=lambda a, t: torch.distributions.LogNormal(0.0, 0.7),
    )

    def variance(problem, reuse):
        model = model_of(problem, range(200), method="monte_carlo", samples=32, antithetic=False, reuse=reuse)
        loop = EagerLoop(model, cl.Paper(inner_step_size=0.5, outer_step_size=1e-6))
        start = torch.full((200, 1), 0.5, dtype=torch.float64)
        return ((loop.advance(start, start, 0, 1)[1] - start) / 1e-6).var()

    assert variance(problem, True) < variance(problem, False) / 10


DENSITIES = {
    outputs.Normal(sigma=1.5): lambda a: stats.norm(a, 1.5),
    outputs.Logistic(scale=0.7): lambda a: stats.logistic(a, 0.7),
    outputs.Laplace(scale=0.7): lambda a: stats.laplace(a, 0.7),
    outputs.StudentT(df=4.0): lambda a: stats.t(4, a),
    outputs.Exponential(): lambda a: stats.expon(scale=a),
    outputs.Gamma(shape=2.5): lambda a: stats.gamma(2.5, scale=a / 2.5),
    outputs.Poisson(): stats.poisson,
    outputs.Binomial(trials=7): lambda a: stats.binom(7, a),
}


@pytest.mark.parametrize("output", DENSITIES, ids=lambda output: type(output).__name__)
def test_a_kinked_wage_has_the_right_value_and_second_derivatives(output):
    def utility(z):
        law, (a, base, slope, strike) = DENSITIES[output](z[0]), z

        def felt(x):
            return np.log1p(base + slope * np.maximum(x - strike, 0))

        if hasattr(law.dist, "pmf"):
            return law.pmf(np.arange(80)) @ felt(np.arange(80)) - 0.05 * a * a
        above = integrate.quad(lambda x: felt(x) * law.pdf(x), strike, inf, epsabs=1e-13, epsrel=1e-13)[0]
        return above + law.cdf(strike) * np.log1p(base) - 0.05 * a * a

    z = np.array([0.5, 0.2, 0.6, 1.3])
    model = model_of(environments.MoralHazard(output=output, wage=wages.CallOption()))
    jet = Oracle(model).at_level(1).agent_full_jet(model.batch.lanes, tensor(z)[None])
    assert jet.value.item() == pytest.approx(utility(z), abs=1e-9)
    for direction in np.array([[1, 0, 0, 0], [0, 0, 0, 1], [1, -1, 1, 1]]):
        ahead, behind = (utility(z + sign * 1e-3 * direction) for sign in (1, -1))
        assert jet.gradient[0].numpy() @ direction == pytest.approx((ahead - behind) / 2e-3, abs=1e-5)
        assert direction @ jet.hessian[0].numpy() @ direction == pytest.approx(
            (ahead + behind - 2 * utility(z)) / 1e-6, abs=1e-4
        )


def in_place(a, t):
    total = torch.zeros(3)
    total[0] = a[0]
    total[1:] += t
    return total.cumsum(0).square().sum()


OPERATIONS = {
    "powers": lambda a, t: (a**3 + a**0.5 + 2**a + a**t + a**-1.7 + a.rsqrt() + 1 / t).sum(),
    "special": lambda a, t: (
        a.erf() * t.tanh() + a.sin() * t.cos() + a.atan() + t.asinh() + a.sinh() + t.expm1() + t.logit()
    ).sum(),
    "branches": lambda a, t: (
        torch.where(a > t, a * t, a + t) + (a - t).abs() ** 3 + torch.maximum(a, t) * a.clamp(0.1, 0.5)
    ).sum(),
    "algebra": lambda a, t: (
        (torch.outer(a, t) @ a + COUPLING[:2, :2] @ t).norm() + a.softmax(0)[0] * t.prod() + a.mean() * t.max()
    ),
    "moves": lambda a, t: (
        torch.stack([a, t.flip(0)]).T.reshape(-1)[[3, 0]] * torch.cat([a, t]).sort().values[1:3]
    ).sum(),
    "in place": in_place,
    "softplus": lambda a, t: (torch.nn.functional.softplus(a * t) + torch.special.ndtr(a) * torch.xlogy(a, t)).sum(),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_compiled_derivatives_match_autograd(name):
    box = cl.Box(0.05, 0.95, shape=(2,))
    model = model_of(cl.Problem(OPERATIONS[name], OPERATIONS[name], box, box))
    z = 0.05 + 0.9 * torch.rand(50, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    lanes = model.batch.lanes.expand(50)
    for found, expected in zip(CompiledOracle(model).jet(lanes, z), Oracle(model).jet(lanes, z), strict=True):
        assert torch.allclose(found, expected, rtol=1e-10, atol=1e-10)


def test_a_custom_backward_is_not_compiled_away():
    class Doubled(torch.autograd.Function):
        generate_vmap_rule = True
        forward = staticmethod(lambda x: x.detach() * 2)
        setup_context = staticmethod(lambda ctx, inputs, output: None)
        backward = staticmethod(lambda ctx, gradient: 2 * gradient)

    box = cl.Box([0], [1])
    model = model_of(
        cl.Problem(lambda a, t: Doubled.apply(a)[0] - t[0] ** 2, lambda a, t: -((a - t) ** 2).sum(), box, box)
    )
    oracle = make_oracle(model, compile=True)
    assert oracle.jet(model.batch.lanes, tensor([[0.5, 0.5]])).gradient[0, 0].tolist() == [2, -1]
