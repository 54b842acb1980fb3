"""Proofs for scenarios and types: where they are given, where they are withheld, and that a false claim gets none."""

import dataclasses
import itertools
from math import inf

import numpy as np
import pytest
import torch
from helpers import model_of
from scipy.optimize import minimize

import contract_lab as cl
from audits.variants import check_variants, draw
from contract_lab.core.monitor import Monitor
from contract_lab.environments import IncomeTax
from contract_lab.forms.claims import Assignment
from contract_lab.forms.variants.claim import Branch, Leaf
from contract_lab.solvers.variants.route import propose
from contract_lab.verify.judge import judge

TASTES = np.array([2.0, 2.5, 3.0])
VIRTUAL = TASTES - 0.5 * np.array([2, 1, 0])


def sale(principal, agent, **options):
    item = cl.Box([0.0, -inf], [inf, inf])
    problem = cl.Problem(principal, agent, None, item, params={"taste": 1.0}, reservation_utility=0.0)
    return cl.Screening(problem, {"taste": TASTES}, **options)


def proved(problem):
    solution = cl.solve(problem)
    assert solution.certificate.evidence == "proof", solution.notes
    return solution


@pytest.mark.parametrize(
    ("principal", "agent", "surplus"),
    [
        (lambda a, t: t[1] - t[0] ** 3 / 3, lambda a, t, taste: taste * t[0] - t[1], 2 / 3 * VIRTUAL**1.5),
        (lambda a, t: t[1] - t[0], lambda a, t, taste: 2 * taste * t[0].sqrt() - t[1], VIRTUAL**2),
        (
            lambda a, t: t[1] - t[0],
            lambda a, t, taste: taste * t[0].log1p() - t[1],
            VIRTUAL * (np.log(VIRTUAL) - 1) + 1,
        ),
        (lambda a, t: t[1], lambda a, t, taste: taste * t[0] - t[0] ** 2 / 2 - t[1], VIRTUAL**2 / 2),
        (lambda a, t: t[1] - 5 * torch.relu(t[0] - 1), lambda a, t, taste: taste * t[0] - t[1], VIRTUAL),
    ],
    ids=["a cubic cost", "a root", "a logarithm", "a curve that all types share", "a kink"],
)
def test_a_convex_menu_is_proved_to_earn_the_virtual_surplus(principal, agent, surplus):
    assert proved(sale(principal, agent)).certificate.upper_bound == pytest.approx(surplus.mean(), abs=1e-8)


def test_an_insurance_menu_is_convex_in_the_utilities_of_the_two_states():
    """Stiglitz's monopolist insures the high risk in full. The low risk's item lies on his indifference curve."""

    def utility(a, t, risk):
        return (1 - risk) * (10 - t[0]).log() + risk * (4 - t[0] + t[1]).log()

    def outside(risk):
        return (1 - risk) * np.log(10) + risk * np.log(4)

    policy, risks = cl.Box([0.0, 0.0], [8.0, 9.0]), np.array([0.2, 0.25])
    problem = cl.Problem(
        lambda a, t, risk: t[0] - risk * t[1], utility, None, policy, params={"risk": 0.2}, reservation_utility=outside
    )

    def profit(z):
        in_loss = z[0]
        safe = (outside(0.2) - 0.2 * in_loss) / 0.8
        kept = [0.8 * np.exp(safe) + 0.2 * np.exp(in_loss), np.exp(0.75 * safe + 0.25 * in_loss)]
        return np.mean(10 - 6 * risks - kept)

    best = -minimize(lambda z: -profit(z), [1.8], tol=1e-12).fun
    assert proved(cl.Screening(problem, {"risk": risks})).certificate.upper_bound == pytest.approx(best, abs=1e-8)


def test_a_bound_that_the_new_variables_lack_costs_only_the_proof():
    """The cap on the indemnity binds. A premium that leaves the high risk no rent then drives the low risk away."""
    problem = cl.Problem(
        lambda a, t, risk: t[0] - risk * t[1],
        lambda a, t, risk: (1 - risk) * (10 - t[0]).log() + risk * (4 - t[0] + t[1]).log(),
        None,
        cl.Box([0.0, 0.0], [8.0, 2.0]),
        params={"risk": 0.2},
        reservation_utility=lambda risk: (1 - risk) * np.log(10) + risk * np.log(4),
    )
    solution = cl.solve(cl.Screening(problem, {"risk": [0.1, 0.5]}, exclusion=True))
    premium = 8 - 44**0.5  # It solves (10 - p) (6 - p) = 40.
    assert (solution.u1, solution.certificate.evidence) == (pytest.approx((premium - 1) / 2), "search")


@pytest.mark.parametrize("elasticity", [0.5, 0.37])
def test_the_built_in_income_tax_is_proved_at_any_elasticity(elasticity):
    solution = proved(cl.Screening(IncomeTax(elasticity=elasticity).problem(), {"skill": [1.0, 2.0, 3.0]}))
    assert solution.certificate.upper_bound == pytest.approx(solution.u1, abs=1e-8)


def test_exclusion_is_proved():
    solution = proved(
        sale(lambda a, t: t[1] - t[0] ** 2 / 2 - 1, lambda a, t, taste: taste * t[0] - t[1], exclusion=True)
    )
    assert solution.certificate.upper_bound == pytest.approx((VIRTUAL**2 / 2 - 1).clip(0).mean(), abs=1e-8)


def test_an_income_tax_is_convex_in_the_utilities_of_consumption_and_income():
    wages = np.array([1.0, 2.0, 3.0])

    def utility(a, t, wage):
        return t[0].log() - (t[1] / wage) ** 2 / 2

    citizen = cl.Problem(utility, utility, None, cl.Box(1e-3, inf, shape=(2,)), params={"wage": 1.0})
    solution = proved(cl.Screening(citizen, {"wage": wages}, constraints={"budget": lambda a, t: t[1] - t[0]}))

    def offered(z):
        return np.log(z[:3]) - (z[3:] / wages[:, None]) ** 2 / 2

    def rows(z):
        lies = [offered(z)[i, i] - offered(z)[i, j] for i, j in itertools.permutations(range(3), 2)]
        return [z[3:].sum() - z[:3].sum(), *lies]

    limits = {"constraints": {"type": "ineq", "fun": rows}, "bounds": [(1e-3, None)] * 6}
    best = minimize(lambda z: -offered(z).trace() / 3, np.tile(wages, 2), tol=1e-13, **limits)
    assert solution.u1 == pytest.approx(-best.fun, abs=1e-7)


def test_a_narrow_bump_in_u1_voids_the_proof():
    def principal(a, t):
        return t[1] - t[0] ** 2 / 2 + 99 * torch.exp(-1e6 * (t[0] - 7) ** 2)

    solution = cl.solve(sale(principal, lambda a, t, taste: taste * t[0] - t[1]))
    assert solution.certificate.evidence == "search"
    assert "u1 is not seen to be concave" in solution.notes[-1]


def test_infeasibility_is_proved():
    menu = sale(lambda a, t: t[1] - t[0], lambda a, t, taste: taste * t[0].clamp(max=1) - t[1])
    greedy = dataclasses.replace(menu.base, constraints={"revenue": lambda a, t: t[1] - 2.4})
    solution = cl.solve(cl.Robust(greedy, menu.types), raise_on_failure=False)
    assert (solution.status, solution.certificate.evidence) == ("infeasible", "proof")


def test_a_profile_is_solved_where_a_root_stops_newtons_method():
    """In the wages themselves the best profile of this draw ends short of feasible."""
    assert check_variants(39).outcome == "converged"


def leaves(node):
    return [node] if isinstance(node, Leaf) else [leaf for child in node.children for leaf in leaves(child)]


def with_leaves(node, change):
    if isinstance(node, Leaf):
        return change(node)
    return node._replace(children=tuple(with_leaves(child, change) for child in node.children))


@pytest.fixture(scope="module")
def claim():
    drawn = draw(np.random.default_rng([0, 39]))._replace(risk_averse=False)
    return next(propose(Assignment(model_of(drawn.problem()), cl.Newton(), cl.Integration()), Monitor()))


@pytest.mark.parametrize(
    ("forge", "evidence"),
    [
        (lambda root: root, "proof"),
        (lambda root: Branch(root.member, root.children[1:]), "search"),
        (lambda root: Branch(root.member, root.children[::-1]), "search"),
        (lambda root: leaves(root)[0], "search"),
        (lambda root: with_leaves(root, lambda leaf: leaf._replace(is_infeasible=True)), "search"),
        (lambda root: with_leaves(root, lambda leaf: leaf._replace(multipliers=0.9 * leaf.multipliers)), "search"),
        (lambda root: with_leaves(root, lambda leaf: leaf._replace(multipliers=np.nan * leaf.multipliers)), "search"),
    ],
    ids=["as it is", "an option dropped", "options swapped", "one leaf for all", "called infeasible", "scaled", "NaN"],
)
def test_a_forged_tree_proves_nothing(claim, forge, evidence):
    forged = dataclasses.replace(claim, tree=claim.tree._replace(root=forge(claim.tree.root)))
    assert judge(forged)[0].solution.certificate.evidence == evidence


def test_a_better_u1_that_is_known_to_be_attainable_condemns_the_answer(claim):
    (candidate,) = claim.candidates
    beaten = dataclasses.replace(
        claim, tree=None, candidates=[dataclasses.replace(candidate, best_other=2 * candidate.u1)]
    )
    assert judge(beaten)[0].solution.status == "local_optimum"
