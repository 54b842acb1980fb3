"""Constraints that repeat each other are solved, and `infeasible` is said only of those that cannot be met."""

from math import inf

import pytest
import torch

import contract_lab as cl

# Each set says that the mean action is 1/2, and no more.
REDUNDANT = {
    "twice": lambda gap: [gap, gap],
    "scaled": lambda gap: [gap, -1e3 * gap, 1e-3 * gap],
    "curved": lambda gap: [gap, gap.expm1()],
    "with an identity": lambda gap: [gap, 0 * gap],
}
SIZES = {"dense": 2, "matrix-free": 40}


def tasks(count, rows, equality=True):
    """The agent does a = t, so she earns (v - a) a from each task."""
    v = torch.linspace(1.5, 2.5, count, dtype=torch.float64)
    box = cl.Box(-inf, inf, shape=(count,))
    stated = cl.Constraint(lambda a, t: torch.stack(rows(a.mean() - 0.5)), equality=equality)
    problem = cl.Problem(lambda a, t: (v - t) @ a, lambda a, t: t @ a - a @ a / 2, box, box, constraints={"c": stated})
    return problem, v / 2 - 0.5


def partners(rows):
    v = torch.tensor([1.5, 2.5], dtype=torch.float64)
    box = cl.Box(-3.0, 3.0, shape=(2,))
    stated = cl.Constraint(lambda a, t: torch.stack(rows(a.mean() - 0.5)), equality=True)
    return cl.Game(lambda a, t: (v - t) @ a, lambda a, t: t * a - a * a / 2, box, box, constraints={"c": stated})


@pytest.mark.parametrize("count", SIZES.values(), ids=SIZES)
@pytest.mark.parametrize("rows", REDUNDANT.values(), ids=REDUNDANT)
def test_redundant_equalities_change_nothing(count, rows):
    problem, best = tasks(count, rows)
    assert cl.solve(problem).a.tolist() == pytest.approx(best.tolist(), abs=1e-6)


@pytest.mark.parametrize("count", SIZES.values(), ids=SIZES)
def test_an_equality_written_as_two_inequalities(count):
    problem, best = tasks(count, lambda gap: [gap, -gap], equality=False)
    assert cl.solve(problem).a.tolist() == pytest.approx(best.tolist(), abs=1e-6)


def test_a_repeated_equality_in_a_game():
    assert cl.solve(partners(REDUNDANT["scaled"])).a.tolist() == pytest.approx([0.25, 0.75], abs=1e-6)


@pytest.mark.parametrize("count", SIZES.values(), ids=SIZES)
@pytest.mark.parametrize("rows", [lambda gap: [gap, gap - 0.1], lambda gap: [gap**2 + 0.1]], ids=["clash", "no root"])
def test_constraints_that_cannot_be_met_are_infeasible(count, rows):
    assert cl.solve(tasks(count, rows)[0], raise_on_failure=False).status == "infeasible"


def test_a_method_that_stalls_short_of_a_constraint_has_not_shown_it_infeasible(unread_kinks):
    """The constraint jumps over zero where its slope points, and holds further on, at a gap of 3."""
    problem = tasks(2, lambda gap: [torch.where(gap < 1, gap - 2, 30 - 10 * gap)])[0]
    assert cl.solve(problem, cl.Newton(global_search=False), raise_on_failure=False).status == "stalled"


def test_a_peak_on_a_kink_is_not_taken_for_infeasibility(unread_kinks):
    box = cl.Box(0.0, 2.0, shape=(2,))
    problem = cl.Problem(lambda a, t: (1 - t) @ a, lambda a, t: t @ a - a @ a / 2 - (a[0] - 2 * a[1]).abs(), box, box)
    solution = cl.solve(problem, raise_on_failure=False)
    assert solution.status == "stalled"
    assert "kink" in solution.remedy
