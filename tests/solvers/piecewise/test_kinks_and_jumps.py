from math import inf

import numpy as np
import pytest
import torch
from torch import distributions as D

import contract_lab as cl
from contract_lab.environments import MoralHazard, outputs, utilities, wages

RATE = cl.Box([0.0], [3.0])
EFFORT = cl.Box([0.0], [inf])


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def tasks(count, most=inf):
    return cl.Box(0.0, most, shape=(count,))


def solved(problem, solver="newton"):
    solution = cl.solve(problem, solver)
    assert solution.route.name == "piecewise"
    return solution


LESSER = {
    "minimum": lambda a: torch.minimum(a[0], a[1]),
    "min": lambda a: a.min(),
    "abs": lambda a: (a.sum() - (a[0] - a[1]).abs()) / 2,
    "root of a square": lambda a: (a.sum() - ((a[0] - a[1]) ** 2).sqrt()) / 2,
    "norm": lambda a: (a.sum() - torch.linalg.norm(a[:1] - a[1:], 1)) / 2,
    "copysign": lambda a: (a.sum() - torch.copysign(a[0] - a[1], tensor(1.0))) / 2,
    "clamp": lambda a: torch.clamp(input=a[0], max=a[1]),
    "where": lambda a: torch.where(a[0] < a[1], a[0], a[1]),
    "sort": lambda a: a.sort().values[0],
    "argsort": lambda a: a[a.argsort()][0],
}


@pytest.mark.parametrize("spelling", LESSER)
def test_pay_for_the_lesser_of_two_efforts(spelling):
    """Both efforts are t / 5, so she sets t = 1.5."""
    lesser, cost = LESSER[spelling], tensor([1.0, 4.0])
    problem = cl.Problem(
        lambda a, t: (3 - t[0]) * lesser(a), lambda a, t: t[0] * lesser(a) - cost @ a**2 / 2, tasks(2), RATE
    )
    solution = solved(problem, cl.Newton(starts=2, contract_scan=16))
    assert solution.a.tolist() == pytest.approx([0.3, 0.3], abs=1e-9)
    assert solution.t.item() == pytest.approx(1.5, abs=1e-9)


@pytest.mark.parametrize("whole", [lambda x: x.floor(), lambda x: x.long(), lambda x: x // 1, lambda x: x - x % 1])
def test_pay_for_whole_units(whole):
    """The k-th unit takes a rate of k - 1/2, and two units earn her most."""
    problem = cl.Problem(
        lambda a, t: (3 - t[0]) * whole(a[0]), lambda a, t: t[0] * whole(a[0]) - a[0] ** 2 / 2, tasks(1, 6.0), RATE
    )
    solution = solved(problem, cl.Newton(starts=2, contract_scan=32))
    assert (solution.a.item(), solution.t.item()) == pytest.approx((2.0, 1.5), abs=1e-9)


def quota(met, **more):
    return cl.Problem(
        lambda a, t, value: value * a[0] - t[0] * met(a[0], t[1]),
        lambda a, t: t[0] * met(a[0], t[1]) - a[0] ** 2 / 2,
        EFFORT,
        cl.Box(0.0, 6.0, shape=(2,)),
        params={"value": 2.0},
        **more,
    )


def test_a_quota_leaves_him_tied_with_doing_nothing():
    solution = solved(quota(torch.ge))
    assert [*solution.t.tolist(), solution.a.item(), solution.u1] == pytest.approx([2.0, 2.0, 2.0, 2.0], abs=1e-9)
    assert solution.certificate.tied_actions == [[0.0]]
    assert solution.certificate.first_order_approach_holds is False
    assert not solution.notes
    statics = solution.statics("value")
    assert [*statics.t.tolist(), statics.u1.item()] == pytest.approx([2.0, 1.0, 2.0], abs=1e-6)


def test_a_quota_that_must_be_passed_is_only_approached():
    solution = solved(quota(torch.gt))
    assert solution.a.item() > solution.t[1].item()
    assert solution.u1 == pytest.approx(2.0, abs=1e-7)


def test_a_best_contract_just_short_of_a_jump_says_so():
    solution = solved(
        cl.Problem(lambda a, t: a[0] - 4.0 * (t[0] >= 0.25), lambda a, t: -((a[0] - t[0]) ** 2), EFFORT, RATE)
    )
    assert 0.25 - 1e-8 < solution.t.item() < 0.25
    assert "no contract reaches" in solution.notes[0]


def test_the_cheapest_quota_for_a_target():
    assert solved(quota(torch.ge, target_action=[1.2])).t.tolist() == pytest.approx([0.72, 1.2], abs=1e-9)


def test_a_sweep_follows_him_onto_a_kink_and_off_it():
    """The rate is a below the kink at 1, and a + 2 above it."""
    problem = cl.Problem(
        lambda a, t, value: (value - t[0]) * a[0],
        lambda a, t: t[0] * a[0] - a[0] ** 2 / 2 - 2 * torch.relu(a[0] - 1),
        EFFORT,
        cl.Box([0.0], [9.0]),
        params={"value": 1.0},
    )
    solutions = list(cl.sweep(problem, {"value": [1.0, 3.0, 9.0]}))
    assert [x.a.item() for x in solutions] == pytest.approx([0.5, 1.0, 3.5], abs=1e-9)
    assert [x.statics("value").a.item() for x in solutions] == pytest.approx([0.5, 0.0, 0.5], abs=1e-6)


def test_each_of_many_tasks_is_started_only_if_it_covers_its_fixed_cost():
    i = torch.arange(24).double()
    value, fixed = 2 + i.sin(), 0.6 + 0.5 * (2 * i).cos()
    problem = cl.Problem(
        lambda a, t: (value - t) @ a, lambda a, t: t @ a - a @ a / 2 - fixed @ (a > 0).double(), tasks(24), tasks(24, 4)
    )
    rate = torch.maximum(value / 2, (2 * fixed).sqrt())
    assert solved(problem).u1 == pytest.approx(((value - rate) * rate).clamp(min=0).sum().item(), rel=1e-9)


def test_each_of_many_tasks_is_raised_held_or_left_to_fall():
    i = torch.arange(80).double()
    value, old = 2 + i.sin(), 0.8 + 0.6 * (2 * i).cos()
    problem = cl.Problem(
        lambda a, t: (value - t) @ a, lambda a, t: t @ a - a @ a / 2 - 0.3 * (a - old).abs().sum(), tasks(80), tasks(80)
    )
    rates = torch.stack([0 * old, (value - 0.3) / 2, (value + 0.3) / 2, (old - 0.3).clamp(min=0)])
    best = ((value - rates) * old.clamp(rates - 0.3, rates + 0.3)).amax(0).sum().item()
    assert solved(problem).u1 == pytest.approx(best, rel=1e-9)


def test_he_may_drop_one_task_and_take_up_another():
    """Tasks crowd each other out. Each set of them has a closed form, and she stops where he would change sets."""
    value, fixed = np.linspace(1.5, 3, 6), np.array([0.1, 0.3, 0.15, 0.5, 0.2, 0.25])
    sets = np.arange(64)[:, None] >> np.arange(6) & 1
    output = sets @ value**2 - 0.2 * (sets @ value) ** 2 / (1 + 0.2 * sets.sum(1))
    rates = np.linspace(0, 1, 50001)
    scanned = ((1 - rates) * rates * output[(rates[:, None] ** 2 * output / 2 - sets @ fixed).argmax(1)]).max()
    v, f = tensor(value), tensor(fixed)
    problem = cl.Problem(
        lambda a, t: (1 - t[0]) * (v @ a),
        lambda a, t: t[0] * (v @ a) - a @ a / 2 - 0.1 * a.sum() ** 2 - f @ (a > 0).double(),
        tasks(6),
        cl.Box([0.0], [1.0]),
    )
    solution = solved(problem)
    assert solution.u1 == pytest.approx(scanned, abs=1e-4)
    assert solution.u2 == pytest.approx((solution.t.item() ** 2 * output / 2 - sets @ fixed).max(), abs=1e-9)


def test_a_penalty_on_changing_each_of_many_rates():
    i = torch.arange(60).double()
    value, old = 2 + i.cos(), 1 + 0.4 * i.sin()
    problem = cl.Problem(
        lambda a, t: (value - t) @ a - 0.5 * (t - old).abs().sum(), lambda a, t: t @ a - a @ a / 2, tasks(60), tasks(60)
    )
    assert solved(problem).t.tolist() == pytest.approx(old.clamp(value / 2 - 0.25, value / 2 + 0.25).tolist(), abs=1e-9)


def test_she_needs_every_task():
    cost = torch.linspace(1, 2, 12).double()
    problem = cl.Problem(lambda a, t: 36 * a.min() - t @ a, lambda a, t: t @ a - cost @ a**2 / 2, tasks(12), tasks(12))
    assert solved(problem).a.tolist() == pytest.approx([1.0] * 12, abs=1e-6)


def test_overtime_under_noise():
    """He stops at 0.6, where the share that buys that effort costs her a risk premium."""
    problem = cl.Problem(
        lambda a, t, x: x - t[0] - t[1] * x,
        lambda a, t, x: -torch.exp(a[0] ** 2 / 2 + 0.5 * torch.relu(a[0] - 0.6) - t[0] - t[1] * x),
        cl.Box([0.0], [3.0]),
        cl.Box([-2.0, 0.0], [2.0, 2.0]),
        noise=lambda a, t: D.Normal(a[0], 0.5),
        reservation_utility=-1.0,
    )
    assert solved(problem).u1 == pytest.approx(0.6 - 0.6**2 / 2 - 0.6**2 / 8, abs=1e-8)


def test_numpy_evaluates_the_model_when_nothing_may_be_compiled():
    assert solved(quota(torch.ge), cl.Newton(compile=False, starts=1, contract_scan=8)).u1 == pytest.approx(2.0)


def test_a_smooth_join_is_left_to_the_smooth_route():
    def agent(a, t):
        return t[0] * a[0] - a[0] ** 2 / 2 - torch.nn.functional.huber_loss(a[0], tensor(0.0), delta=0.2)

    solution = cl.solve(cl.Problem(lambda a, t: (2 - t[0]) * a[0], agent, EFFORT, RATE))
    assert (solution.route.name, solution.u1) == ("dense", pytest.approx(0.81))


@pytest.mark.parametrize(
    ("principal", "agent", "status"),
    [
        (lambda a, t: -a[0], lambda a, t: (1 + t[0]) * torch.relu(a[0] - 1), "unbounded_agent"),
        (lambda a, t: t[0] + a[0], lambda a, t: -(a[0] - 1).abs(), "unbounded_principal"),
    ],
)
def test_a_model_with_no_optimum_is_named(principal, agent, status):
    assert cl.solve(cl.Problem(principal, agent, EFFORT, EFFORT), raise_on_failure=False).status == status


def test_a_quota_without_noise_is_a_part_of_moral_hazard():
    """With no rent to give away she buys the efficient output, 1 / c, at its cost."""
    model = MoralHazard(output=outputs.Exact(), utility=utilities.RiskNeutral(), wage=wages.Quota(), c=0.25)
    assert solved(model).t.tolist() == pytest.approx([0.0, 2.0, 4.0], abs=1e-8)
