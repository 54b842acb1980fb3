"""A proof is claimed where its premise holds, and only there."""

import dataclasses
import math
from math import inf

import numpy as np
import pytest
import torch
from finite_models import TWO_CHANCES, TWO_REWARDS, free_wage, tensor
from scipy import optimize
from torch import distributions as D

import contract_lab as cl
from contract_lab.environments import Finite, MoralHazard, outputs, utilities, wages
from contract_lab.kernels.analysis.terms import read_terms
from contract_lab.kernels.graph import UntraceableError


def two_wages(principal=lambda a, t: TWO_CHANCES[a] @ (TWO_REWARDS - t), cap=inf, **more):
    """The same for a risk-neutral agent, whose bonus is 2."""
    return cl.Problem(
        principal, lambda a, t: TWO_CHANCES[a] @ t - a, cl.Choices(2), cl.Box(0.0, cap, shape=(2,)), **more
    )


def target(cost=lambda a: a * a, principal=lambda w: -w):
    return cl.Problem(
        lambda a, t, x: 10 * x + principal(t[0]),
        lambda a, t, x: t[0].sqrt() - cost(a[0]),
        action=cl.Box([0.05], [0.95]),
        contract=cl.Box([0.0], [inf]),
        noise=lambda a, t: D.Bernoulli(a[0]),
        reservation_utility=2.0,
        target_action=[0.5],
        free_schedule=True,
    )


def solved(problem):
    return cl.solve(problem, raise_on_failure=False)


def in_place(t):
    z = t.clone()
    z[1] *= 2
    z += 1
    return z.log().sum()


@pytest.mark.parametrize(
    ("function", "curves"),
    [
        (lambda t: (3 * t.flip(0) - t.mean()).cumsum(0) / 2, {"identity"}),
        (lambda t: torch.where(tensor([1, 0, 1]) > 0, t, -t) @ tensor([1, 2, 3]), {"identity"}),
        (lambda t: t.clamp(max=1e9).sum(), {"other"}),
        (lambda t: (t * tensor([0, 1, 0])).sum().sqrt() + t[0], {"identity", "other"}),
        (lambda t: torch.exp(tensor([1, 2, 3]) - t), {"other"}),
        (lambda t: torch.log(tensor([4, 5, 6]) - t), {"family"}),
        (in_place, {"family"}),
    ],
)
def test_the_curves_are_read_from_the_operations(function, curves):
    reading = read_terms(function, tensor([1, 2, 3]), torch.arange(1, 4))
    kinds = {x: "family" if reading.curves.is_family(x) else "other" for x in reading.terms}
    assert {"identity" if x == reading.curves.identity else kind for x, kind in kinds.items()} == curves


@pytest.mark.parametrize(
    "function",
    [
        lambda t: (t[0] + 1e-30 * t[1]).sqrt(),
        lambda t: torch.where(t[0] > 1e9, t[1], 0.0),
        lambda t: t.max(),
        lambda t: t[0] if t[1] > 0 else t[2],
        lambda t: t[0] * t.tolist()[1],
        lambda t: t[0] + float(t.detach().numpy()[1]),
        lambda t: t[0] + math.exp(t.data[1]),
        lambda t: t[0] + np.asarray(t.detach()[1:]).sum(),
    ],
)
def test_what_is_no_sum_over_entries_is_not_read_as_one(function):
    with pytest.raises(UntraceableError):
        read_terms(function, tensor([1, 2, 3]), torch.arange(1, 4))


@pytest.mark.parametrize(
    ("problem", "witness"),
    [
        (free_wage(principal=lambda w, x: TWO_REWARDS[x] - w + 20.0 * ((w >= 9) & (w <= 9.01))), 0.8 * 51),
        (free_wage(lambda w: w.sqrt() + 3 * torch.exp(-(((w - 0.5) / 0.001) ** 2))), 0.8 * 39.5),
        (two_wages(lambda a, t: TWO_CHANCES[a] @ (TWO_REWARDS - t) + 9.0 * (5 < t.tolist()[1] < 7)), 0.8 * 35 + 9),
        (target(principal=lambda w: -w + 20.0 * ((w - 16).abs() < 0.01)), 5 - 12.5 + 10),
        (free_wage(lambda w: w.clamp(min=1.0).sqrt()), 0.8 * (40 - 9)),
        (free_wage(lambda w: (w.clamp(max=1.0) + (w - 2).relu()).sqrt()), 0.8 * (40 - 5)),
    ],
    ids=["band", "bump", "list", "target", "guarantee", "plateau"],
)
def test_an_irregular_utility_gets_no_proof_and_no_worse_contract_converges(problem, witness):
    solution = solved(problem)
    assert solution.certificate.evidence == "search" and math.isnan(solution.certificate.upper_bound)
    assert any("has no proof" in note for note in solution.notes)
    assert solution.u1 >= witness - 1e-6 or not solution.converged
    assert all(math.isnan(x.upper_bound) for x in getattr(solution, "considered", ()))


def test_a_smooth_bump_is_found():
    """The bump gives 2 at a wage of 1 and is steep on its flank, so work is bought for a little less than that."""
    solution = cl.solve(free_wage(lambda w: w.sqrt() + 2 * torch.exp(-(((w - 1) / 0.1) ** 2))))
    bonus = optimize.brentq(lambda w: w**0.5 + 2 * math.exp(-(((w - 1) / 0.1) ** 2)) - 2, 0.5, 1)
    assert solution.u1 == pytest.approx(0.8 * (40 - bonus))


def test_a_repeated_band_is_refused_and_an_unread_utility_is_only_searched():
    with pytest.raises(cl.InputError, match=r"risk-neutral|concave"):
        cl.solve(cl.Repeated(free_wage(principal=lambda w, x: TWO_REWARDS[x] - w + 9.0 * (w == 3)), discount=0.9))
    solution = cl.solve(cl.Repeated(free_wage(lambda w: w.sqrt() if w >= 0 else w), discount=0.9, periods=1))
    assert (solution.u1, solution.certificate.evidence) == (pytest.approx(28.8, rel=1e-5), "search")
    assert solution.bounds(solution.u2)[1] == inf and "Python reads" in solution.notes[-1]


@pytest.mark.parametrize("utility", [lambda w: torch.log(1 + w), lambda w: 3 - 3 * torch.exp(-w / 3)])
def test_a_repeated_utility_that_cancels_near_zero_is_proved(utility):
    stage = free_wage(utility, cap=25.0)
    solution = cl.solve(cl.Repeated(stage, discount=0.9, periods=1))
    assert (solution.u1, solution.certificate.evidence) == (pytest.approx(cl.solve(stage).u1, rel=1e-5), "proof")


def test_a_narrow_dip_in_the_cost_of_effort_is_found():
    solution = solved(target(lambda a: a * a - 0.5 * torch.exp(-(((a - 0.7771) / 1e-4) ** 2))))
    assert (solution.status, solution.certificate.evidence) == ("agent_deviates", "search")
    assert solution.certificate.deviation_action == pytest.approx([0.7771], abs=2e-4)


def test_a_target_whose_deviations_cannot_be_bounded_keeps_only_its_bound():
    solution = cl.solve(target(lambda a: a * a + 0 * torch.sin(a) + 1e-3 * torch.cos(a - 0.5)))
    assert solution.certificate.evidence == "search" and "cos" in solution.notes[-1]
    assert solution.certificate.upper_bound == pytest.approx(solution.u1, abs=1e-7)


@pytest.mark.parametrize(
    "problem",
    [
        Finite(utility=utilities.Crra(gamma=0.5), contracts="rising"),
        Finite(utility=utilities.Cara(rho=0.2), contracts="linear", c=0.1),
        MoralHazard(wage=wages.Free(), output=outputs.Logistic(), u_res=0.5, target_action=1.5),
        MoralHazard(wage=wages.Free(), output=outputs.Poisson(), u_res=0.5, target_action=1.5),
        free_wage(principal=lambda w, x: torch.log(30 + TWO_REWARDS[x] - w), cap=25.0),
        free_wage(lambda w: 4 * w / (1 + w), cap=50.0),
        target(),
    ],
)
def test_an_ordinary_model_is_proved(problem):
    solution = cl.solve(problem)
    assert (solution.certificate.evidence, solution.notes) == ("proof", ())


def test_an_if_on_a_free_wage():
    solution = cl.solve(
        free_wage(lambda w: w.sqrt() if w < 81 else 4.5 + w / 18), cl.Newton(starts=2, contract_scan=16)
    )
    assert (solution.u1, solution.certificate.evidence) == (pytest.approx(28.8), "search")


@pytest.mark.parametrize("cap", [1e15, 1e25, 1e200])
def test_a_remote_cap(cap):
    for problem, u1 in ((two_wages(cap=cap), 30.4), (free_wage(cap=cap), 28.8)):
        solution = cl.solve(problem)
        assert (solution.u1, solution.certificate.evidence) == (pytest.approx(u1), "proof")
    assert cl.solve(cl.Repeated(free_wage(cap=cap), discount=0.9, periods=1)).u1 == pytest.approx(28.8, rel=1e-5)
    assert cl.solve(two_wages(lambda a, t: t[1] - t[0], cap=cap)).u1 == pytest.approx(cap)


@pytest.mark.parametrize("utility", [lambda w: w, torch.sqrt], ids=["linear", "convex"])
@pytest.mark.parametrize("huge", [1e9, 1e14, 1e30])
def test_an_action_that_is_priced_out(utility, huge):
    chances, cost = torch.cat([TWO_CHANCES, tensor([[0.1, 0.9]])]), tensor([0, 1, huge])
    problem = free_wage(action=cl.Choices(3), noise=lambda a, t: D.Categorical(chances[a]))
    problem = dataclasses.replace(problem, agent=lambda a, t, x: utility(t[0]) - cost[a])
    for solution in map(cl.solve, (problem, cl.Repeated(problem, discount=0.9, periods=1))):
        assert solution.u1 == pytest.approx(28.8 if utility is torch.sqrt else 30.4, rel=1e-5)
        assert solution.certificate.evidence == "proof"


def test_repeated_equalities_are_met_and_contradictory_ones_are_infeasible():
    def with_base_pay(*levels):
        rows = {
            f"base {i}": cl.Constraint(lambda a, t, x=x, i=i: (i + 1) * (t[0] - x), True) for i, x in enumerate(levels)
        }
        return two_wages(lambda a, t: TWO_CHANCES[a] @ (TWO_REWARDS - t) - 0.01 * t.prod(), cap=9.0, constraints=rows)

    assert cl.solve(with_base_pay(1.0, 1.0)).t.tolist() == pytest.approx([1, 3])
    solution = solved(with_base_pay(1.0, 2.0))
    assert (solution.status, solution.certificate.evidence) == ("infeasible", "search")


def test_infeasibility_is_the_only_failure_with_a_proof():
    impossible = solved(two_wages(cap=1.0, target_action=1))
    assert (impossible.status, impossible.certificate.evidence) == ("infeasible", "proof")
    assert "no contract meets the constraints" in str(impossible.certificate)
    short = cl.solve(cl.Repeated(free_wage(), discount=0.9), cl.Newton(outer_steps=1), raise_on_failure=False)
    assert (short.status, short.certificate.evidence) == ("budget_spent", "search")


def test_a_ruinous_action_does_not_widen_a_repeated_contracts_gap():
    chances, reward = tensor([[0.7, 0.3, 0], [0.2, 0.8, 0], [0, 0, 1]]), tensor([0, 40, -1e9])
    noise, principal = lambda a, t: D.Categorical(chances[a]), lambda w, x: reward[x] - w
    solution = cl.solve(cl.Repeated(free_wage(principal=principal, action=cl.Choices(3), noise=noise), discount=0.9))
    assert [solution.u1, solution.certificate.upper_bound] == pytest.approx([303.4545] * 2, rel=1e-5)


def test_a_band_that_pays_only_with_another_wage_changed_is_not_missed():
    """A subsidy of 9 on a failure wage near 1 is worth having, though the bonus must then rise from 2 to 3."""
    problem = two_wages(lambda a, t: TWO_CHANCES[a] @ (TWO_REWARDS - t) + 9.0 * ((t[0] - 1).abs() < 1e-3))
    assert solved(problem).u1 == pytest.approx(32 - 0.2 - 0.8 * 3 + 9, abs=2e-3)


def test_in_a_sweep_only_the_lane_with_a_band_loses_its_proof():
    def principal(a, t, x, subsidy):
        return 10 * x - t[0] + subsidy * ((t[0] - 0.3).abs() < 0.01)

    problem = dataclasses.replace(target(), principal=principal, params={"subsidy": 0.0})
    solutions = cl.sweep(problem, {"subsidy": [0.0, 0.0, 1e-3, 0.0]})
    assert [x.certificate.evidence for x in solutions] == ["proof", "proof", "search", "proof"]
