"""Constants that are float32, or were made in inference mode, give the answers of their float64 twins."""

import dataclasses
from math import inf

import numpy as np
import pytest
import torch
from helpers import LINE, follows, scalar_problem
from torch import distributions as D
from torch import nn

import contract_lab as cl
from contract_lab.api import ROUNDED_NOTE
from contract_lab.core.modes import IN_FLOAT64, entry_point, finding_promotions, promotions
from contract_lab.kernels.fused.functions import Fused
from contract_lab.model.batch import Batch
from contract_lab.model.preflight import build_model

QUICK = cl.Newton(global_search=False)
EAGER = cl.Newton(global_search=False, compile=False)
UNIT, WAGE = cl.Box([0.0], [1.0]), cl.Box([0.0], [inf])
CHANCES = [[0.7, 0.2, 0.1], [0.1, 0.2, 0.7]]  # in float32 neither row sums to 1


def twin(values):
    return torch.tensor(values).double()


def made_in_inference_mode(values):
    with torch.inference_mode():
        return twin(values)


def tasks(constant):
    values, costs = constant([0.7, 2.1]), constant([[2.1, 0.3], [0.3, 1.1]])
    return cl.Problem(
        lambda a, t: (values - t) @ a,
        lambda a, t: t @ a - 0.5 * a @ costs @ a,
        cl.Box(-inf, inf, shape=(2,)),
        cl.Box(0.0, 5.0, shape=(2,)),
    )


def finite(constant):
    chances, reward, cost = constant(CHANCES), constant([0.1, 10.1, 30.1]), constant([0.0, 0.3])
    return cl.Problem(
        lambda a, t: chances[a] @ (reward - t),
        lambda a, t: chances[a] @ t - cost[a],
        cl.Choices(2),
        cl.Box(0.0, inf, shape=(3,)),
    )


def free_wage(constant):
    chances, reward, cost = constant(CHANCES), constant([0.1, 10.1, 30.1]), constant([0.0, 0.3])
    return cl.Problem(
        lambda a, t, x: reward[x] - t[0],
        lambda a, t, x: t[0].sqrt() - cost[a],
        cl.Choices(2),
        WAGE,
        noise=lambda a, t: D.Categorical(chances[a]),
        free_schedule=True,
        reservation_utility=1.0,
    )


def repeated(constant):
    return cl.Repeated(free_wage(constant), discount=0.9, periods=2)


def schedule(constant):
    mixed = constant([1.1, 0.9])
    return cl.Problem(
        lambda a, t, x: x - t[0],
        lambda a, t, x: 2 * t[0].sqrt() - mixed[1] * a[0] ** 2,
        cl.Box([0.05], [2.0]),
        WAGE,
        noise=lambda a, t: D.Exponential(mixed[0] / a[0]),
        free_schedule=True,
        reservation_utility=0.75,
    )


def game(constant):
    values = constant([0.7, 1.3])
    return cl.Game(
        lambda a, t: (values - t) @ a,
        lambda a, t: t * a - 0.5 * values * a**2,
        cl.Box(0.0, 5.0, shape=(2,)),
        cl.Box(0.0, 2.0, shape=(2,)),
    )


def projected(constant):
    top = constant([0.3])
    return scalar_problem(lambda a, t: a, follows, contract=cl.Projected(lambda t: t.clamp(-top, top), (1,)))


@pytest.mark.parametrize("constant", [torch.tensor, made_in_inference_mode])
@pytest.mark.parametrize(
    ("model", "solver"),
    [
        (tasks, QUICK),
        (tasks, EAGER),
        (finite, QUICK),
        (free_wage, QUICK),
        (repeated, QUICK),
        (schedule, QUICK),
        (game, EAGER),
        (projected, EAGER),
    ],
)
def test_every_route_gives_the_answer_of_the_twin(model, solver, constant):
    found, expected = cl.solve(model(constant), solver), cl.solve(model(twin), solver)
    assert (found.u1, found.t.tolist()) == (expected.u1, expected.t.tolist())
    assert found.notes == (*expected.notes, *[ROUNDED_NOTE] * (constant is torch.tensor))
    assert (found.certificate.evidence, repr(found.certificate)) == (
        expected.certificate.evidence,
        repr(expected.certificate),
    )
    assert found.promotes and not expected.promotes


@entry_point
def test_a_long_float32_vector_is_fused():
    weights, x = torch.linspace(0.7, 2.1, 1000), torch.linspace(0, 1, 1000, dtype=torch.float64)

    def weighted(x):
        with IN_FLOAT64:
            return [x[0] * weights + x * weights / 3]

    with finding_promotions():
        fused = Fused(weighted, [x])
    assert fused.eager_because is None
    assert torch.allclose(fused(x + 1)[0], weights.double() * (1 + (x + 1) / 3), rtol=1e-15, atol=0)


def test_a_constant_is_found_in_a_branch_that_one_action_takes():
    reward = torch.tensor([0.1, 0.7])

    def principal(a, t):
        return (reward @ (1 - t) if a == 1 else -t.sum()) + 0 * a

    solution = cl.solve(cl.Problem(principal, lambda a, t: 0 * t.sum(), cl.Choices(9), cl.Box(0, 1, shape=(2,))))
    assert (solution.u1, solution.notes[-1]) == (pytest.approx(reward.double().sum().item(), abs=1e-12), ROUNDED_NOTE)


def test_what_is_worked_out_later_is_promoted_too():
    found, expected = cl.solve(finite(torch.tensor)), cl.solve(finite(twin))
    assert [x.u1 for x in found.by_action] == [x.u1 for x in expected.by_action]
    weights = torch.tensor([0.1, 0.6])
    problem = cl.Problem(
        lambda a, t, k: k * (weights @ a.expand(2)) - t[0] ** 2 / 2,
        lambda a, t: follows(a[0], t[0]),
        LINE,
        lambda cap: cl.Box([0.0], cap * weights[1:]),
        params={"k": 1.0, "cap": 2.0},
    )
    slack, tight = cl.sweep(problem, {"cap": [2.0, 0.5]}, EAGER)
    assert slack.statics("k").t.item() == pytest.approx(weights.double().sum().item(), abs=1e-10)
    assert tight.statics("cap").t.item() == pytest.approx(weights[1].item(), abs=1e-9)


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        (lambda: D.Normal(0.3, 0.1), 0.3),
        (lambda: D.Categorical(torch.tensor([0.1, 0.2, 0.7])), 1.6),
        (lambda: D.Categorical(logits=torch.tensor([0.1, 0.2, 0.7]).log()), 1.6),
        (lambda: (D.Beta(0.7, 2.1), D.Bernoulli(0.1)), 0.35),
        (lambda: D.Gumbel(0.1, 0.2), 0.1 + 0.2 * np.euler_gamma),
        (lambda: D.LogNormal(0.1, 0.2), np.exp(0.12)),
        (lambda: D.MultivariateNormal(torch.tensor([0.1, 0.2]), torch.tensor([[0.3, 0.1], [0.1, 0.7]])), 0.3),
        (lambda: cl.Mixture(torch.tensor([0.1, 0.2, 0.7]), [0.0, 1.0, D.Gamma(2.1, 0.7)]), 2.3),
        (lambda: cl.Empirical(torch.tensor([0.0, 1.0, 2.0]), torch.tensor([0.1, 0.2, 0.7])), 1.6),
    ],
)
def test_a_law_may_be_an_object_and_is_left_as_it_was(law, mean):
    noise = law()
    before = [dict(vars(part)) for part in (noise if isinstance(noise, tuple) else [noise])]
    problem = cl.Problem(
        lambda a, t, x: a[0] * x.sum() - t[0] ** 2 / 2, lambda a, t: follows(a[0], t[0]), LINE, LINE, noise=noise
    )
    solution = cl.solve(problem, EAGER)
    assert solution.t.item() == pytest.approx(mean, rel=3e-7)
    assert solution.notes == (ROUNDED_NOTE,)
    for part, held in zip(noise if isinstance(noise, tuple) else [noise], before, strict=True):
        assert vars(part).keys() == held.keys() and all(vars(part)[key] is held[key] for key in held)


def test_the_chances_of_a_float32_law_sum_to_one():
    law = D.Categorical(torch.tensor([0.1, 0.2, 0.7]))
    problem = cl.Problem(
        lambda a, t, x: 1e3 + 0 * x - t[0],
        lambda a, t, x: t[0].sqrt() - a,
        cl.Choices(2),
        WAGE,
        noise=law,
        free_schedule=True,
        reservation_utility=2.0,
    )
    assert cl.solve(problem).u1 == pytest.approx(996, abs=1e-8)
    assert cl.solve(cl.Repeated(problem, discount=0.9)).stage.chances.sum(1) == pytest.approx(1, abs=1e-15)


@pytest.mark.parametrize(
    "changes",
    [
        {"params": {"top": torch.tensor(0.3)}},
        {"params": {"top": np.float32(0.3)}},
        {"contract": cl.Box(torch.zeros(1), torch.tensor([0.3]))},
        {"action": cl.Choices(torch.tensor([[0.1], [0.3]])), "params": {"top": 0.7}},
        {"target_action": torch.tensor([0.3])},
    ],
)
def test_numbers_outside_the_functions_are_promoted(changes):
    parts = {"action": LINE, "contract": UNIT, "params": {"top": 1.0}} | changes
    problem = cl.Problem(lambda a, t, top: follows(a[0], top), lambda a, t: follows(a[0], t[0]), **parts)
    solution = cl.solve(problem, EAGER)
    assert solution.a.item() == pytest.approx(float(np.float32(0.3)), abs=1e-9)
    assert solution.notes.count(ROUNDED_NOTE) == 1


def test_only_the_rounded_points_of_a_sweep_get_the_note():
    problem = cl.Problem(
        lambda a, t, top: follows(a[0], top), lambda a, t: follows(a[0], t[0]), LINE, LINE, params={"top": 1.0}
    )
    assert [x.notes for x in cl.sweep(problem, {"top": [0.3, torch.tensor(0.3)]}, EAGER)] == [(), (ROUNDED_NOTE,)]


def test_a_float32_module_may_be_a_fixed_part_of_the_model():
    output = nn.Linear(1, 1, bias=False)
    nn.init.constant_(output.weight, 0.7)
    problem = cl.Problem(lambda a, t: output(a)[0] - t[0] ** 2 / 2, lambda a, t: follows(a[0], t[0]), LINE, LINE)
    assert cl.solve(problem, EAGER).t.item() == pytest.approx(output.weight.item(), abs=1e-10)
    assert output.weight.dtype == torch.float32 and output.weight.grad is None


def test_an_indicator_loses_no_digits_as_float32():
    def pay(t, x):
        return 0.1 * (x > 0.5).float() * t[0]

    problem = cl.Problem(
        lambda a, t, x: x - pay(t, x),
        lambda a, t, x: pay(t, x) - a[0] ** 2 / 2,
        UNIT,
        cl.Box([0.0], [10.0]),
        noise=lambda a, t: D.Bernoulli(a[0]),
    )
    solution = cl.solve(problem, EAGER)
    assert (solution.t.item(), solution.notes) == (pytest.approx(5, abs=1e-9), ())


@pytest.mark.parametrize(
    "cast",
    [lambda a: a.float(), lambda a: a.to(torch.float32), lambda a: a.half(), lambda a: a.type(torch.FloatTensor)],
)
def test_a_variable_may_not_be_cast_down(cast):
    with pytest.raises(cl.InputError, match=r"principal: it casts a variable to torch\.float"):
        cl.solve(scalar_problem(lambda a, t: cast(a).double() - t * t, follows))


def test_a_write_into_a_float32_constant_is_refused_and_not_made():
    scratch = torch.zeros(2)

    def principal(a, t):
        scratch[:1][0] = a
        return scratch.sum() - t * t

    with pytest.raises(cl.InputError, match="writes into a tensor that is float32"):
        cl.solve(scalar_problem(principal, follows))
    assert scratch.tolist() == [0, 0]


@entry_point
def needs_promotion(problem):
    build_model(Batch([problem], [0]), cl.Integration())
    return promotions().needed


def test_a_float64_model_is_spared_the_look_at_every_call():
    assert [needs_promotion(schedule(constant)) for constant in (torch.tensor, twin)] == [True, False]


def test_careers_are_simulated_with_the_constants_promoted():
    def model(constant):
        weights = constant([0.3, 0.8])
        stage = dataclasses.replace(free_wage(constant), agent=lambda a, t, x: weights @ t.sqrt().expand(2) - 0.3 * a)
        return cl.Repeated(stage, discount=0.9, periods=2)

    found, expected = cl.solve(model(torch.tensor)), cl.solve(model(twin)).simulate(5)
    with torch.inference_mode():
        assert found.simulate(5).equals(expected)
