from dataclasses import dataclass
from math import inf

import numpy as np
import pytest
import torch
from scipy.optimize import brentq, linprog

import contract_lab as cl


def budget(income=10.0, **more):
    """He spends 0.3 of his income on the taxed good, and she maximises revenue less t**2 / 2."""
    return cl.Problem(
        lambda a, t: t[0] * a[0] - t[0] ** 2 / 2,
        lambda a, t: 0.3 * a[0].log() + 0.7 * a[1].log(),
        cl.Box(0.0, inf, shape=(2,)),
        cl.Box([0.0], [5.0]),
        params={"income": income},
        **{"agent_constraints": {"budget": lambda a, t, income: income - (1 + t[0]) * a[0] - a[1]}, **more},
    )


def best_tax(income):
    return brentq(lambda t: 0.3 * income / (1 + t) ** 2 - t, 0, 5, xtol=1e-14)


def test_a_budget_has_a_multiplier_and_statics():
    solution = cl.solve(budget())
    assert solution.t.item() == pytest.approx(best_tax(10.0), abs=1e-9)
    assert solution.certificate.agent_multipliers == {"budget": pytest.approx(0.1)}
    assert "Agent's multipliers" in str(solution.certificate)
    statics = solution.statics("income")
    assert statics.t.item() == pytest.approx((best_tax(10.001) - best_tax(9.999)) / 0.002, rel=1e-6)
    assert statics.a[1].item() == pytest.approx(0.7, rel=1e-6)


def test_a_budget_may_be_an_equality():
    spent = cl.Constraint(lambda a, t, income: (1 + t[0]) * a[0] + a[1] - income, equality=True)
    solution = cl.solve(budget(agent_constraints={"spent": spent}))
    assert solution.t.item() == pytest.approx(best_tax(10.0), abs=1e-9)
    assert solution.certificate.agent_multipliers == {"spent": pytest.approx(-0.1)}


def test_hours_are_shared_among_many_tasks():
    """She pays just enough that he wants no more than his hours, and fills them by her own price of an hour."""
    value = torch.linspace(1, 3, 80).double()
    problem = cl.Problem(
        lambda a, t: (value - t) @ a,
        lambda a, t: t @ a - a @ a / 2,
        cl.Box(0.0, inf, shape=(80,)),
        cl.Box(0.0, 3.0, shape=(80,)),
        agent_constraints={"hours": lambda a, t: 15 - a.sum()},
    )
    price = brentq(lambda x: ((value - x) / 2).clamp(min=0).sum().item() - 15, 0, 3, xtol=1e-14)
    assert cl.solve(problem).a.tolist() == pytest.approx(((value - price) / 2).clamp(min=0).tolist(), abs=1e-8)


def test_the_best_contract_may_be_the_last_that_leaves_him_an_action():
    problem = cl.Problem(
        lambda a, t: t[0] + a[0],
        lambda a, t: -a[0],
        cl.Box([0.0], [inf]),
        cl.Box([0.0], [inf]),
        agent_constraints={"wedge": lambda a, t: torch.stack([a[0] - 2 * t[0] + 6, 9 - t[0] - a[0]])},
    )
    solution = cl.solve(problem)
    assert (solution.t.item(), solution.a.item()) == pytest.approx((5.0, 4.0), abs=1e-8)


def test_the_best_piece_may_be_too_small_for_the_first_scan():
    """A linear agent under six limits, many of which meet in each corner. The first scan alone ends at u1 = 1.3."""
    draws = np.random.default_rng(210)
    n, m = int(draws.integers(2, 5)), int(draws.integers(2, 4))
    shapes = (6, n), (6, m), 6, n, m, n
    uses, takes, room, of_a, of_t, his = (torch.tensor(draws.integers(-3, 4, shape)).double() for shape in shapes)
    problem = cl.Problem(
        lambda a, t: of_a @ a + of_t @ t,
        lambda a, t: his @ a,
        cl.Box(0.0, 4.0, shape=(n,)),
        cl.Box(0.0, 4.0, shape=(m,)),
        agent_constraints={"room": lambda a, t: room.abs() - uses @ a - takes @ t},
    )
    solution = cl.solve(problem)
    response = linprog(-his.numpy(), uses.numpy(), (room.abs() - takes @ solution.t).numpy(), bounds=(0, 4))
    assert (solution.u1, solution.u2) == pytest.approx((3.0, -response.fun), abs=1e-7)


def test_a_limit_with_no_multiplier():
    problem = cl.Problem(
        lambda a, t: -((t[0] - 2) ** 2) - a[0] ** 2,
        lambda a, t: t[0] * a[0],
        cl.Box([-3.0], [3.0]),
        cl.Box([-3.0], [3.0]),
        agent_constraints={"point": lambda a, t: -(a[0] ** 2)},
    )
    assert cl.solve(problem).t.item() == pytest.approx(2.0, abs=1e-6)


def test_she_may_move_a_limit_until_a_temptation_is_out_of_reach():
    """Any action above 1 earns him a prize, and the cap costs her more the lower it is."""
    problem = cl.Problem(
        lambda a, t: -((a[0] - 0.2) ** 2) - 0.1 * (t[0] - 2) ** 2,
        lambda a, t: 3.0 * (a[0] >= 1) - (a[0] - 0.2) ** 2,
        cl.Box([0.0], [3.0]),
        cl.Box([0.0], [3.0]),
        agent_constraints={"cap": lambda a, t: t[0] - a[0]},
    )
    solution = cl.solve(problem)
    assert 1 - 1e-7 < solution.t.item() < 1
    assert solution.a.item() == pytest.approx(0.2)


def test_limits_that_leave_no_action_are_infeasible():
    problem = budget(agent_constraints={"impossible": lambda a, t: -1 - t[0] - a.sum()})
    assert cl.solve(problem, raise_on_failure=False).status != "converged"
    line = cl.Box([0.0], [1.0])
    problem = cl.Problem(lambda a, t: a[0], lambda a, t: -a[0], line, line, agent_constraints={"x": lambda a, t: a - 2})
    assert cl.solve(problem, raise_on_failure=False).status == "infeasible"


def test_the_first_best_keeps_his_limits():
    line = cl.Box([0.0], [3.0])
    cap = {"cap": lambda a, t: 0.5 - a[0]}
    problem = cl.Problem(
        lambda a, t: 2 * a[0] - t[0],
        lambda a, t: t[0] - a[0] ** 2 / 2,
        line,
        line,
        reservation_utility=0.0,
        agent_constraints=cap,
    )
    assert cl.first_best(problem).u1 == pytest.approx(0.875, abs=1e-7)


@pytest.mark.parametrize(
    ("action", "agent", "reason"),
    [
        (cl.Choices(2), lambda a, t: a * t[0], "continuous actions"),
        (cl.Box([0.0], [1.0]), lambda a, t: a[0] if a[0] > 0.5 else -a[0], "branches on tensor values"),
    ],
)
def test_what_limits_cannot_be_combined_with_is_refused(action, agent, reason):
    limits = {"cap": lambda a, t: t[0] - a}
    problem = cl.Problem(lambda a, t: -t[0], agent, action, cl.Box([0.0], [1.0]), agent_constraints=limits)
    with pytest.raises(cl.InputError, match=f"agent_constraints.*{reason}"):
        cl.solve(problem)


def test_a_game_refuses_them():
    pair = cl.Box(0.0, 1.0, shape=(2,))
    with pytest.raises(cl.InputError, match="agent_constraints"):
        cl.Game(lambda a, t: a.sum(), lambda a, t: t * a, pair, pair, agent_constraints={"cap": lambda a, t: t - a})


def test_an_environment_states_them_as_methods():
    @dataclass(frozen=True)
    class Capped(cl.Environment):
        cap: float = 0.4

        def principal(self, a, t):
            return (2 - t[0]) * a[0]

        def agent(self, a, t):
            return t[0] * a[0] - a[0] ** 2 / 2

        def room(self, a, t):
            return self.cap - a[0]

        def agent_constraints(self):
            return {"room": self.room}

        def action(self):
            return cl.Box([0.0], [3.0])

        contract = action

    assert [x.u1 for x in cl.sweep(Capped(), {"cap": [0.4, 2.0]})] == pytest.approx([0.64, 1.0])


def test_a_box_that_names_the_contract_points_to_agent_constraints():
    with pytest.raises(cl.InputError, match="agent_constraints"):
        cl.solve(cl.Problem(lambda a, t: a[0], lambda a, t: a[0], lambda t: cl.Box([0.0], t), cl.Box([0.0], [1.0])))
