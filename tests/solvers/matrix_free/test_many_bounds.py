"""Many actions that can rest on a bound, against closed forms, and the judge of such problems."""

import dataclasses
import itertools
from math import inf

import numpy as np
import pytest
import torch
from helpers import error, model_of
from scipy import optimize

import contract_lab as cl
from contract_lab.core.monitor import Monitor
from contract_lab.forms.claims import Assignment
from contract_lab.solvers.matrix_free import route
from contract_lab.solvers.matrix_free.search import Search
from contract_lab.verify.judge import Retry, judge

LOCAL, TWO_STARTS = cl.Newton(global_search=False), cl.Newton(starts=2)


def uniforms(size, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).uniform(size=(3, size)))


def box(lower, upper, size):
    return cl.Box(lower, upper, shape=(size,))


def piece_rates(value, threshold, cap=inf, band=0.0, **more):
    def agent(a, t):
        return (t - threshold) @ a - a @ a / 2 - band * a[1:] @ a[:-1]

    return cl.Problem(lambda a, t: (value - t) @ a, agent, box(0, cap, len(value)), box(0, 5, len(value)), **more)


@pytest.mark.parametrize(("size", "settings"), [(4, "newton"), (12, "newton"), (50, "newton"), (3000, LOCAL)])
def test_every_task_worth_doing_is_done(size, settings):
    value, threshold, _ = uniforms(size)
    solution = cl.solve(piece_rates(2 * value, threshold), settings)
    assert error(solution.a, (value - threshold / 2).clamp_min(0).numpy()) < 1e-7


@pytest.mark.parametrize("seed", range(2))
def test_coupled_tasks_between_two_bounds(seed):
    value, threshold, _ = uniforms(60, seed)
    cost = np.eye(60) + 0.3 * (np.eye(60, k=1) + np.eye(60, k=-1))
    factor = np.linalg.cholesky(2 * cost)  # paying marginal cost leaves (v - f) a - a'Ca, a least-squares problem
    best = optimize.lsq_linear(factor.T, np.linalg.solve(factor, 4 * value - threshold), (0, 1), method="bvls").x
    solution = cl.solve(piece_rates(4 * value, threshold, cap=1.0, band=0.3), LOCAL)
    assert {0.0, 1.0} < set(best)
    assert error(solution.a, best) < 1e-7


def test_a_budget_shuts_the_weakest_tasks():
    value, threshold, _ = uniforms(80)

    def effort(price):
        return (2 * value / price - threshold).clamp_min(0) / 2

    price = optimize.brentq(lambda price: float((effort(price) + threshold) @ effort(price)) - 4, 1, 100)
    solution = cl.solve(piece_rates(2 * value, threshold, constraints={"budget": lambda a, t: 4 - t @ a}), LOCAL)
    assert error(solution.a, effort(price).numpy()) < 1e-7
    assert solution.certificate.active["budget"] == pytest.approx(price - 1)


def test_a_task_is_shut_when_it_does_not_repay_its_risk():
    """Each task has two local optima: no pay, and the rate v / (1 + r)."""
    value, threshold, risk = uniforms(40)
    problem = cl.Problem(
        lambda a, t: (3 * value - t[1:]) @ a - t[0],
        lambda a, t: t[0] + (t[1:] - threshold) @ a - a @ a / 2 - risk @ t[1:] ** 2 / 2,
        box(0, inf, 40),
        box(-inf, inf, 41),
        reservation_utility=0.0,
    )
    rate = torch.maximum(3 * value / (1 + risk), threshold)
    surplus = (3 * value - threshold) * (rate - threshold) - (rate - threshold) ** 2 / 2 - risk * rate**2 / 2
    assert ((surplus < 0) & (rate > threshold)).any()
    assert cl.solve(problem, TWO_STARTS).u1 == pytest.approx(float(surplus.clamp_min(0).sum()), rel=1e-8)


def test_one_rate_for_many_thresholds():
    value, threshold, _ = uniforms(60)
    problem = dataclasses.replace(piece_rates(1 + value, threshold), contract=cl.Box([0], [2]))
    rates = torch.linspace(0, 2, 40_001, dtype=torch.float64)[:, None]
    best = ((1 + value - rates) * (rates - threshold).clamp_min(0)).sum(1).max()
    assert cl.solve(problem).u1 == pytest.approx(float(best), rel=1e-8)


def test_statics_at_kinks():
    value = torch.linspace(1, 4, 16, dtype=torch.float64)
    problem = cl.Problem(
        lambda a, t: (value - t) @ a,
        lambda a, t, c: t @ a - c * a @ a / 2,
        box(0, 1, 16),
        box(0, 5, 16),
        params={"c": 1.05},
    )
    assert error(cl.solve(problem, LOCAL).statics("c").t, (value > 2.1).double().numpy()) < 1e-6


def proposed(problem, settings=LOCAL):
    with torch.no_grad():
        (proposal,) = route.propose(Assignment(model_of(problem), settings, cl.Integration()), Monitor())
    return proposal


def judged(proposal, **changes):
    with torch.no_grad():
        return judge(dataclasses.replace(proposal, **changes))[0]


def test_the_judge_catches_planted_faults():
    value, threshold, _ = uniforms(30)
    proposal = proposed(piece_rates(2 * value, threshold))
    busiest = torch.arange(30) == proposal.a[0].argmax()
    assert judged(proposal).solution.status == "converged"
    assert judged(proposal, a=proposal.a + 1e-5 * busiest, t=proposal.t + 1e-5 * busiest).solution.status == "stalled"
    assert judged(proposal, a=proposal.a + 1e-5 * busiest).solution.status == "stalled"
    if proposal.kernel is not None:
        right = proposal.kernel.first_order
        wrong = proposal.kernel._replace(first_order=lambda *point: (None, 1.001 * right(*point)[1]))
        assert judged(proposal, kernel=wrong).retry == Retry.EAGERLY


def test_a_search_that_ends_with_a_good_task_shut_is_condemned(monkeypatch):
    value, threshold, _ = uniforms(30)
    effort = (value - threshold / 2).clamp_min(0)
    kept = torch.arange(30) != effort.argmax()

    def stuck(search):
        start = search.stage.start((effort + threshold) * kept * (effort > 0), effort * kept)
        return search.solve_exactly(start)

    monkeypatch.setattr(Search, "best", stuck)
    solution = judged(proposed(piece_rates(2 * value, threshold))).solution
    assert solution.status == "local_optimum"
    assert solution.certificate.contract_gain == pytest.approx(float(effort.max()) ** 2)


def test_the_judge_finds_one_tempting_task_among_many():
    depth = torch.where(torch.arange(40) == 7, 0.02, -0.2).double()
    problem = cl.Problem(
        lambda a, t: -t @ t, lambda a, t: (t + depth) @ a - ((a * a - 1) ** 2).sum(), box(-inf, inf, 40), box(0, 0, 40)
    )
    proposal = proposed(problem, cl.Newton(starts=1))
    stuck = torch.tensor([[min(np.roots([-4, 0, 4, float(x)]).real) for x in depth]])
    assert proposal.a[0, 7] > 0 or not judged(proposal).solution.converged
    assert judged(proposal, a=stuck).solution.status == "agent_deviates"


def test_no_pay_leaves_a_costless_agent_indifferent():
    """Any pay makes the agent go to 1; with none it can be asked for 1/2."""
    problem = cl.Problem(
        lambda a, t: -((a - 0.5) ** 2).sum() + 0.1 * (t * (2 - t)).sum(),
        lambda a, t: t @ a,
        box(0, 1, 12),
        box(0, 2, 12),
    )
    solution = cl.solve(problem, TWO_STARTS, raise_on_failure=False)
    assert not solution.converged or solution.u1 == pytest.approx(0, abs=1e-9)


def test_tasks_that_are_done_fully_or_not_at_all():
    value, threshold, _ = uniforms(20)
    problem = dataclasses.replace(piece_rates(value, threshold, cap=1.0), agent=lambda a, t: (t - threshold) @ a)
    assert cl.solve(problem, TWO_STARTS).a.tolist() == (value > threshold).double().tolist()


@pytest.mark.slow
def test_the_best_set_of_competing_tasks_with_fixed_costs():
    """Against all 1,024 sets. The runner-up differs from the best in three tasks."""
    value, threshold, risk = (np.random.default_rng(seed).uniform(size=10) for seed in (6, 56, 106))
    value, risk, cost = 1 + 2 * value, 0.3 + risk, np.eye(10) + 0.4 * (np.eye(10, k=1) + np.eye(10, k=-1))

    def surplus(done):
        c, r, net, f = cost[np.ix_(done, done)], np.diag(risk[done]), (value - threshold)[done], threshold[done]
        a = np.linalg.solve(c + c @ r @ c, net - c @ r @ f)
        return net @ a - a @ c @ a / 2 - (c @ a + f) @ r @ (c @ a + f) / 2 if (a > 0).all() else 0

    v, f, r = map(torch.from_numpy, (value, threshold, risk))

    def burden(a):
        return f @ a + a @ a / 2 + 0.4 * a[1:] @ a[:-1]

    boxes = box(0, inf, 10), box(0, 5, 10)
    problem = cl.Problem(lambda a, t: v @ a - burden(a) - r @ t**2 / 2, lambda a, t: t @ a - burden(a), *boxes)
    best = max(surplus(np.array(done)) for done in itertools.product((False, True), repeat=10))
    assert cl.solve(problem).u1 == pytest.approx(best, rel=1e-9)


def test_tasks_whose_output_is_a_root_of_effort():
    """With output a^p at a cost of a, the best rate is p v. A task of no value stays at 0."""
    v, p, _ = uniforms(40)
    v, p = 3 * v - 1, 0.3 + 0.4 * p
    problem = cl.Problem(
        lambda a, t, k: (k * v - t) @ a**p,
        lambda a, t: t @ a**p - a.sum(),
        box(0, inf, 40),
        box(0, 3, 40),
        params={"k": 1.0},
    )
    solution, best = cl.solve(problem, TWO_STARTS), (p * p * v.clamp_min(0)) ** (1 / (1 - p))
    assert solution.a.tolist() == pytest.approx(best.tolist(), abs=1e-7)
    assert solution.statics("k").a.tolist() == pytest.approx((best / (1 - p)).tolist(), abs=1e-5)


def test_a_sharp_fixed_cost_is_weighed_task_by_task():
    v, fixed = 0.5 + 2.5 * uniforms(80)[0], 0.6 * uniforms(80, 1)[0]
    problem = cl.Problem(
        lambda a, t: (v - t) @ a - fixed @ torch.tanh(20 * a),
        lambda a, t: t @ a - a @ a / 2,
        box(0, 1, 80),
        box(0, 3, 80),
    )
    a = torch.linspace(0, 1, 20_001, dtype=torch.float64)[:, None]
    best = ((v - a) * a - fixed * torch.tanh(20 * a)).amax(0).sum()
    assert cl.solve(problem, TWO_STARTS).u1 == pytest.approx(best.item(), rel=1e-7)


def test_a_narrow_second_peak_is_found_in_every_task():
    v = 0.5 + 0.5 * uniforms(30)[0]

    def worth(a, t):
        return (v - t) * a + 0.3 * torch.sigmoid(40 * (a - 0.8))

    problem = cl.Problem(lambda a, t: worth(a, t).sum(), lambda a, t: t @ a - a @ a / 2, box(0, 2, 30), box(0, 2, 30))
    a = torch.linspace(0, 2, 100_001, dtype=torch.float64)[:, None]
    assert cl.solve(problem, TWO_STARTS).u1 == pytest.approx(worth(a, a).amax(0).sum().item(), rel=1e-7)


def test_a_fixed_cost_that_jumps_is_weighed_task_by_task():
    v = 1 + 2 * uniforms(10)[0]
    problem = cl.Problem(
        lambda a, t: (v - t) @ a - 0.8 * (a > 0).sum(),
        lambda a, t: (t - 0.1) @ a - a @ a / 2,
        box(0, 5, 10),
        box(0, 3, 10),
    )
    assert cl.solve(problem, TWO_STARTS).u1 == pytest.approx(((v - 0.1) ** 2 / 4 - 0.8).clamp_min(0).sum().item())


@pytest.mark.slow
def test_tasks_that_are_done_in_full_or_not_at_all():
    """A whole task costs 1.5, though its first bit costs 2 a unit."""
    v = 1 + 2 * uniforms(6)[0]
    problem = cl.Problem(lambda a, t: (v - t) @ a, lambda a, t: (t - 2 + a / 2) @ a, box(0, 1, 6), box(0, 3, 6))
    assert cl.solve(problem).u1 == pytest.approx((v - 1.5).clamp_min(0).sum().item())
