import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from helpers import LINE, follows, model_of, scalar_problem
from scipy import stats
from torch import distributions as D

import contract_lab as cl
from contract_lab.kernels.oracle import Oracle


def fine(a, t):
    return -((a - t) ** 2).sum() - t[0] ** 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"agent": lambda a, t: torch.cat([a, t])}, r"agent: it returns shape \(2,\)"),
        ({"agent": lambda a, t: fine(a.detach(), t)}, "agent: its value changes with a"),
        ({"principal": lambda a, t: fine(a, t) + t[0].item()}, "principal: its value changes with t"),
        ({"principal": lambda a, t: fine(a, t) + math.exp(a[0].item())}, "principal: its value changes with a"),
        ({"principal": lambda a, t: fine(a, t).float()}, "principal: it returns torch.float32"),
        ({"principal": lambda a, t: 1.0}, "principal: it returns a float"),
        ({"principal": lambda a, t: fine(a, t) + torch.randn(())}, "state randomness with noise="),
        ({"agent": lambda a, t: a[3]}, "agent: it fails on a of shape"),
        ({"agent": lambda a, t, c: fine(a, t)}, "list the rest in params"),
        ({"noise": lambda a, t: D.Normal(a[0], -1.0)}, "noise.scale=-1"),
        ({"action": [0, 1]}, "give a Box"),
        ({"target_action": [1.0, 2.0]}, "target_action"),
        ({"free_schedule": True}, "needs noise, and a contract of one entry"),
    ],
)
def test_a_mistake_is_named_at_the_start(changes, message):
    with pytest.raises(cl.InputError, match=message):
        cl.solve(cl.Problem(**{"principal": fine, "agent": fine, "action": LINE, "contract": LINE, **changes}))


def test_bad_boxes_settings_and_sizes_are_refused():
    with pytest.raises(cl.InputError, match="no larger than"):
        cl.Box([1.0], [0.0])
    for values in (10**9, 10**400, range(10**12)):
        with pytest.raises(cl.InputError, match="at most 1,000,000 actions"):
            cl.Choices(values)
    with pytest.raises(cl.InputError, match="over 4,096 profiles"):
        cl.solve(cl.Game(fine, fine, [cl.Choices(1000)] * 3, LINE))
    with pytest.raises(cl.InputError, match="starts=0"):
        cl.Newton(starts=0)
    with pytest.raises(cl.InputError, match="device"):
        cl.solve(cl.Problem(fine, fine, LINE, LINE), device="nowhere")
    wide = cl.Problem(fine, fine, LINE, LINE, noise=lambda a, t: D.Normal(torch.zeros(20_000), 1.0))
    with pytest.raises(cl.InputError, match="GB and the limit here"):
        cl.solve(wide, crn=cl.Integration(samples=2**22))


def test_a_model_that_branches_still_runs_with_a_note():
    solution = cl.solve(scalar_problem(lambda a, t: a - t * t if t > 0 else a, follows, contract=cl.Box([-1], [1])))
    assert solution.t.item() == pytest.approx(0.5)
    assert "cannot be batched" in solution.notes[0]


def test_an_operation_without_a_compiled_form_still_runs_with_a_note():
    solution = cl.solve(scalar_problem(lambda a, t: torch.sinc(a - 1.4), follows, contract=cl.Box([0.5], [3])))
    assert solution.t.item() == pytest.approx(1.4)
    assert "eagerly" in solution.notes[0]


@pytest.mark.parametrize(
    ("law", "same"),
    [
        (lambda a: D.LogNormal(a, 0.5), lambda a: stats.lognorm(0.5, scale=np.exp(a))),
        (lambda a: D.Gumbel(a, 2.0), lambda a: stats.gumbel_r(a, 2)),
        (lambda a: D.Uniform(a - 1, 3 * a), lambda a: stats.uniform(a - 1, 2 * a + 1)),
        (lambda a: D.Weibull(a, 2.0), lambda a: stats.weibull_min(2, scale=a)),
        (lambda a: D.Beta(1 + a, 2.0), lambda a: stats.beta(1 + a, 2)),
        (lambda a: D.Bernoulli(a), stats.bernoulli),
        (lambda a: D.NegativeBinomial(3, probs=a), lambda a: stats.nbinom(3, 1 - a)),
        (lambda a: D.Categorical(torch.stack([1 - a, a])), stats.bernoulli),
    ],
    ids=["lognormal", "gumbel", "uniform", "weibull", "beta", "bernoulli", "negative binomial", "categorical"],
)
def test_torch_distributions_with_an_undeclared_kink(law, same):
    def option(a, t, x):
        return torch.relu(x - t[0])

    def expected(a):
        return same(a).expect(lambda x: x - 0.3, lb=1 if hasattr(same(a).dist, "pmf") else 0.3)

    model = model_of(cl.Problem(option, option, cl.Box([0.1], [0.9]), cl.Box([0], [1]), noise=lambda a, t: law(a[0])))
    jet = Oracle(model).at_level(1).agent_full_jet(model.batch.lanes, torch.tensor([[0.6, 0.3]], dtype=torch.float64))
    ahead, here, behind = map(expected, (0.603, 0.6, 0.597))
    assert jet.value.item() == pytest.approx(here, abs=1e-7)
    assert jet.hessian[0, 0, 0].item() == pytest.approx((ahead + behind - 2 * here) / 9e-6, rel=2e-3, abs=2e-3)


def test_vector_noise_that_depends_on_the_action():
    covariance = torch.tensor([[1.0, 0.5], [0.5, 2.0]], dtype=torch.float64)
    plane = cl.Box(-math.inf, math.inf, shape=(2,))
    problem = cl.Problem(
        lambda a, t, x: x.sum() - a @ a / 2 - (t @ (x - a)) ** 2 / 2,
        lambda a, t, x: t @ x - a @ a / 2,
        plane,
        plane,
        noise=lambda a, t: D.MultivariateNormal(a, covariance),
    )
    expected = np.linalg.solve(np.eye(2) + covariance.numpy(), np.ones(2))
    assert cl.solve(problem, crn=cl.Integration(samples=8192)).t.tolist() == pytest.approx(expected, abs=1e-3)


def test_a_free_schedule_from_python_with_a_utility_outside_the_usual_families():
    problem = cl.Problem(
        lambda a, t, x: x - t[0],
        lambda a, t, x: torch.log1p(t[0]) + torch.sqrt(1 + t[0]) - 0.3 * a[0] ** 2,
        cl.Box([0], [4]),
        cl.Box([0], [math.inf]),
        noise=lambda a, t: D.Normal(a[0], 1.0),
        reservation_utility=2.0,
        free_schedule=True,
    )
    solution = cl.solve(problem)
    paid = (solution.t > 0) & (solution.outcomes < 6)
    x, w = solution.outcomes[paid].numpy(), solution.t[paid].numpy()
    index = 1 / (1 / (1 + w) + 0.5 / np.sqrt(1 + w))  # Holmström's condition makes this linear in the normal's score
    assert solution.certificate.first_order_approach_holds
    assert np.abs(np.polyval(np.polyfit(x, index, 1), x) - index).max() < 1e-8


@dataclass(frozen=True)
class Derived(cl.Environment):
    k: float = 1.0

    def __post_init__(self):
        object.__setattr__(self, "twice", 2 * self.k)

    def principal(self, a, t):
        return self.twice * a[0] - t[0] ** 2

    def agent(self, a, t):
        return follows(a[0], t[0])

    def action(self):
        return LINE

    def contract(self):
        return LINE


def test_an_attribute_derived_from_a_field_follows_a_sweep_and_is_not_silently_held_fixed():
    solutions = cl.sweep(Derived(), {"k": [1.0, 3.0]})
    assert solutions.to_frame()["t"].tolist() == pytest.approx([1, 3])
    with pytest.raises(cl.InputError, match="property"):
        solutions[0].statics("k")


def test_a_solve_leaves_torchs_defaults_alone():
    cl.solve(cl.Problem(fine, fine, LINE, LINE)).t.requires_grad_()
    assert torch.get_default_dtype() == torch.float32
    with pytest.raises(ValueError, match="scale"):
        D.Normal(0.0, -1.0)
