"""Repeated contracts against independent answers."""

from math import inf

import numpy as np
import pytest
import torch
from repeated_models import THREE_BY_THREE, WORK_OR_SHIRK, over_the_tree, random_tables, root, stage
from torch import distributions as D

import contract_lab as cl
from contract_lab.core.monitor import Monitor

PHELAN_TOWNSEND = (
    [[0.9, 0.1], [0.6, 0.4], [0.4, 0.6], [0.25, 0.75]],
    [1, 2],
    -2 * np.sqrt(1 - np.array([0, 0.2, 0.4, 0.6])),
)
THREE_EFFORTS = [[0.8, 0.2], [0.5, 0.5], [0.25, 0.75]], [0, 5], [0, 0.3, 0.8]
KNOWN = {  # the stage, discount, periods, promise and u1
    "floor slack": (stage(cap=None), 0.9, 2, 5.0, 1.36472368421),
    "log": (stage(THREE_BY_THREE, torch.log, 0.1, None), 0.95, 2, 1.0, 5.09020530977),
    "lottery": (stage(cap=None), 0.9, 2, 2.4, 4.45628771929),
    "endless near the floor": (stage(), 0.9, None, 12.0, 24.7095321707),
    "Phelan and Townsend": (stage(PHELAN_TOWNSEND, root, 0, 2.25), 0.8, None, 15.0, 5.2955172364042005),
    "patient": (stage(PHELAN_TOWNSEND, root, 0, 2.25), 0.95, None, 60.0, 21.394942318954165),
    "twelve periods": (stage(THREE_EFFORTS, root, 0.1, 8), 0.92, 12, 9.0, 21.661497523479206),
}


@pytest.fixture(scope="module")
def endless():
    return cl.solve(cl.Repeated(stage(), discount=0.8, promise=10.0))


@pytest.mark.parametrize("name", KNOWN)
def test_the_bounds_hold_the_known_value(name):
    one, discount, periods, promise, u1 = KNOWN[name]
    solution = cl.solve(cl.Repeated(one, discount=discount, periods=periods, promise=promise))
    lower, upper = solution.certificate.lower_bound, solution.certificate.upper_bound
    assert (solution.u1, solution.u2, solution.certificate.evidence) == (lower, promise, "proof")
    assert lower - 1e-6 * u1 <= u1 <= upper + 1e-6 * u1  # the known values are themselves this good
    assert upper - lower <= 1e-5 * u1
    if name == "lottery":  # after a failure, the agent is sometimes stood down
        assert {plan.action for plan in solution.policy(solution.policy()[0].next_promises[0], date=1)} == {0, 1}


@pytest.mark.parametrize(("tables", "utility", "least"), [(WORK_OR_SHIRK, root, 2.0), (THREE_BY_THREE, torch.log, 0.3)])
def test_one_period_is_the_static_problem(tables, utility, least):
    one = stage(tables, utility, cap=None, reservation_utility=least)
    static, repeated = cl.solve(one), cl.solve(cl.Repeated(one, discount=0.9, periods=1))
    assert (repeated.u1, repeated.u2) == pytest.approx((static.u1, static.u2), rel=1e-7)
    assert repeated.a == static.a
    assert repeated.t.tolist() == pytest.approx(static.t.tolist(), rel=1e-3)


@pytest.mark.parametrize(
    ("seed", "actions", "outcomes", "periods"), [(0, 3, 3, 2), (1, 4, 4, 2), (2, 6, 3, 2), (3, 3, 3, 3), (4, 2, 4, 3)]
)
def test_short_horizons_match_one_convex_program_over_the_history_tree(seed, actions, outcomes, periods):
    tables = random_tables(seed, actions, outcomes)
    promise = (1.1 + 0.5 * seed - tables[2][0]) * (1 - 0.9**periods) / 0.1
    solution = cl.solve(cl.Repeated(stage(tables), discount=0.9, periods=periods, promise=promise))
    best = over_the_tree(tables, 0.25, 9.0, 0.9, periods, promise)
    assert solution.u1 == pytest.approx(best, rel=1e-5)
    assert solution.u1 <= best + 1e-6 and solution.certificate.upper_bound >= best - 1e-6


def test_a_later_date_is_the_shorter_problem():
    tables = random_tables(0, 3, 3)
    solution = cl.solve(cl.Repeated(stage(tables), discount=0.9, periods=4, promise=8.0))
    for promise in (2.0, 6.0):
        lower, upper = solution.bounds(promise, date=2)
        assert lower - 1e-6 <= over_the_tree(tables, 0.25, 9.0, 0.9, 2, promise) <= upper + 1e-6
        assert upper - lower < 1e-3


@pytest.mark.parametrize(("periods", "promise"), [(None, 10.0), (3, 2.8)])
def test_careers_deliver_the_promise_and_u1(periods, promise):
    solution = cl.solve(cl.Repeated(stage(), discount=0.8, periods=periods, promise=promise))
    careers = solution.simulate(2000, seed=1)
    reward, cost = np.array(WORK_OR_SHIRK[1]), np.array(WORK_OR_SHIRK[2])
    flows = {"u1": reward[careers.outcome] - careers.wage, "u2": root(careers.wage) - cost[careers.action]}
    for name, flow in flows.items():
        assert np.allclose(flow, careers[name])
        sums = (flow * careers.weight).groupby(careers.career).sum()
        assert abs(sums.mean() - getattr(solution, name)) <= 3 * sums.sem() < 0.05 * getattr(solution, name)
    assert solution.simulate(20, 3, seed=5).equals(solution.simulate(20, 3, seed=5))
    assert not solution.simulate(20, 3, seed=5).equals(solution.simulate(20, 3, seed=6))


def test_the_policy_keeps_any_promise_and_earns_its_value(endless):
    chances, reward, cost = map(np.array, WORK_OR_SHIRK)
    assert endless.promises() == pytest.approx((5, 30))
    for promise in np.linspace(5, 30, 23):
        kept = earned = 0.0
        for plan in endless.policy(promise):
            utilities = chances @ (root(plan.wages) + 0.8 * plan.next_promises) - cost
            assert utilities[plan.action] >= utilities.max() - 1e-10
            kept += plan.chance * utilities[plan.action]
            earned += (
                plan.chance * chances[plan.action] @ (reward - plan.wages + 0.8 * endless.value(plan.next_promises))
            )
        lower, upper = endless.bounds(promise)
        assert kept == pytest.approx(promise, abs=1e-9)
        assert lower - 1e-8 <= earned <= upper + 1e-8 <= lower + 1e-3
    assert endless.policy_frame([6.0, 10.0]).eval("chance * probability").sum() == pytest.approx(2)


def test_the_inverse_of_marginal_utility_is_a_martingale():
    solution = cl.solve(cl.Repeated(stage(THREE_BY_THREE, torch.log, 0, None), discount=0.8, promise=2.0))
    chances, (first,) = np.array(THREE_BY_THREE[0]), solution.policy()
    following = [solution.policy(promise)[0] for promise in first.next_promises]
    assert [chances[plan.action] @ plan.wages for plan in following] == pytest.approx(first.wages, rel=5e-3)


def test_a_risk_neutral_agent_who_is_owed_enough_works_for_no_rent():
    solution = cl.solve(cl.Repeated(stage(utility=lambda c: c, floor=0, cap=None), discount=0.9, promise=8.0))
    assert solution.u1 == pytest.approx((3.2 - 0.5) / 0.1 - 8, rel=1e-5)


@pytest.mark.parametrize(("seed", "discount", "periods"), [(9, 0.5, 3), (20, 0.95, None)])
def test_a_risk_neutral_agent_who_is_owed_a_lump_sum_gets_the_efficient_action(seed, discount, periods):
    chances, reward, cost = tables = random_tables(seed, 3, 4)
    problem = cl.Repeated(stage(tables, lambda c: c, 0, None), discount=discount, periods=periods, promise=40.0)
    surplus = problem.terms.annuity() * (chances @ reward - cost).max()
    assert cl.solve(problem).u1 == pytest.approx(surplus - 40, rel=1e-5)


def test_the_first_best_is_a_flat_wage(endless):
    flat = (0.2 * 10 + 0.5) ** 2 / 4
    assert cl.agency_cost(endless) == pytest.approx((3.2 - flat) / 0.2 - endless.u1, abs=1e-4)


@pytest.mark.parametrize(
    "one",
    [
        stage(utility=lambda c: torch.minimum(2 * c, 1 + c), floor=0),
        stage(utility=lambda c: 1 - torch.exp(-c), floor=-inf, cap=None),
        stage(([[0.8, 0.2], [0.5, 0.5], [0.2, 0.8]], [0, 6], [0, 0.45, 0.5]), torch.log, 0, None),
        stage(([[0.8, 0.2], [0.5, 0.5], [0.2, 0.8]], [0, 6], [0, 0.25, 0.5]), floor=0),
        stage(([[0.5, 0.5, 0], [0.2, 0.5, 0.3], [0, 0.4, 0.6]], [0, 3, 8], [0, 0.3, 0.8]), torch.log, 0, None),
        stage((*WORK_OR_SHIRK[:2], [0.3, 0.1 + 0.2]), floor=0),
        stage((WORK_OR_SHIRK[0], [0, 4e4], [0, 0.5]), lambda c: 1 - (1e4 / c) ** 2, 0, 1e5),
        stage(([[0.7, 0.2, 0.1], [0, 0.3, 0.7]], [0, 1, 4], [0, 0.5]), lambda c: 1.0 * c, 0, None),
    ],
    ids=["kink", "no floor", "impossible action", "indifference", "impossible outcomes", "tie", "dollars", "linear"],
)
def test_awkward_stages_are_proved(one):
    assert cl.solve(cl.Repeated(one, discount=0.7, promise=1.0), cl.Newton(gap=1e-4)).converged


def test_a_promise_near_the_limit_of_a_bounded_utility_is_proved():
    one = stage(THREE_BY_THREE, lambda c: (1 - c**-2) / 2, 0.3, None)
    assert cl.solve(cl.Repeated(one, discount=0.95, promise=9.3)).converged


def test_a_sweep_moves_the_terms_and_the_parameters():
    one = stage(agent=lambda a, t, x, c: root(t[0]) - c * a, params={"c": 0.5})
    problem = cl.Repeated(one, discount=0.9, periods=2, promise=5.0)
    frame = cl.sweep(problem, {"promise": [2.4, 5.0], "c": [0.5]}).to_frame()
    assert frame.promise.tolist() == [2.4, 5.0]
    assert frame.u1.tolist() == pytest.approx([KNOWN["lottery"][-1], KNOWN["floor slack"][-1]], rel=1e-6)


def test_a_long_solve_shows_progress():
    shares, monitor = [], Monitor()
    monitor.progress = shares.append
    cl.solve_many([cl.Repeated(stage(), discount=0.9, periods=2)], monitor=monitor)
    assert shares == sorted(shares) and len(set(shares)) > 3 and shares[-1] == 1


def test_a_spent_budget_still_gives_true_bounds():
    one, discount, periods, promise, u1 = KNOWN["Phelan and Townsend"]
    problem = cl.Repeated(one, discount=discount, periods=periods, promise=promise)
    solution = cl.solve(problem, cl.Newton(outer_steps=3), raise_on_failure=False)
    assert solution.status == "budget_spent" and "solver.gap" in solution.remedy
    assert solution.u1 < u1 < solution.certificate.upper_bound < inf


@pytest.mark.parametrize(
    ("one", "terms", "message"),
    [
        (stage(), {"promise": 61.0}, "promise=61.0: only promises from 10 to 60 can be kept"),
        (stage(cap=None), {"promise": 1.0, "periods": 2}, "from 1.9 to inf"),
        (stage(utility=lambda c: -1 / c, cap=None), {"promise": 1.0}, "from -40 to"),
        (stage(reservation_utility=7.0), {}, "adds up to 70"),
        (stage(utility=torch.log, floor=0), {}, "no promise is best"),
        (stage(), {"discount": 1.0}, "give periods"),
        (stage(), {"discount": 1.5}, "at most 1"),
        (stage(), {"periods": 2.5}, "whole number"),
        (stage(utility=lambda c: c**2), {}, "not concave"),
        (stage(utility=lambda c: root(c) + (c > 2)), {}, "not concave"),
        (stage(utility=lambda c: c - c**2 / 8), {}, "falls as the wage rises"),
        (stage(floor=-1), {}, "undefined at a wage"),
        (stage(utility=lambda c: c, floor=-inf, cap=None), {"promise": 1.0}, "buys the firm"),
        (stage(agent=lambda a, t, x: -torch.exp(0.3 * a - t[0])), {}, "separable utility"),
        (stage(principal=lambda a, t, x: torch.log(10 + x - t[0])), {}, "risk-neutral principal"),
        (
            stage(noise=lambda a, t: D.Normal(1.0 * a, 1.0), principal=lambda a, t, x: x - t[0]),
            {},
            "finitely many outcomes",
        ),
        (
            stage(noise=lambda a, t: D.Poisson(1.0 + a), principal=lambda a, t, x: x - t[0]),
            {},
            "finitely many outcomes",
        ),
        (stage(action=cl.Box([0.0], [1.0])), {}, "finitely many actions"),
        (stage(free_schedule=False), {}, "free_schedule=True"),
        (stage(target_action=1), {}, "target_action"),
        (stage(constraints={"budget": lambda a, t, x: 3 - t[0]}), {}, "no other limit"),
    ],
)
def test_refusals_give_the_reason(one, terms, message):
    with pytest.raises(cl.InputError, match=message):
        cl.solve(cl.Repeated(one, **{"discount": 0.9} | terms))


def test_the_solution_refuses_what_it_does_not_cover(endless):
    with pytest.raises(cl.InputError, match="covers 5 to 30"):
        endless.value(31.0)
    with pytest.raises(cl.InputError, match="date=-1"):
        endless.policy(10.0, date=-1)
    with pytest.raises(cl.InputError, match="careers=0"):
        endless.simulate(0)
    with pytest.raises(cl.InputError, match="one period"):
        cl.Repeated(endless.problem, discount=0.9)
    assert "Bounds on the best u1" in repr(endless)
