"""Where a contract leaves the agent indifferent along some direction, the principal picks. Each optimum is by hand."""

from math import e, inf, sqrt

import pytest
import torch
from helpers import slow
from torch import distributions as D

import contract_lab as cl

pytestmark = pytest.mark.usefixtures("unread_kinks")


def unit(count):
    return cl.Box(0.0, 1.0, shape=(count,))


def bump(x, at):
    return torch.exp(-30 * (x - at) ** 2)


def linear_in_one_task():
    """At the rate 0.4 any second effort will do, and the first earns (1 - t) t."""
    return cl.Problem(
        lambda a, t: (1 - t[0]) * a[0] + bump(a[1], 0.6) - t[1],
        lambda a, t: t[0] * a[0] - a[0] ** 2 / 2 + (t[1] - 0.4) * a[1],
        unit(2),
        unit(2),
    ), 0.25 + 1 - 0.4


def linear_in_two_tasks_of_three():
    return cl.Problem(
        lambda a, t: bump(a[0], 0.3) + bump(a[1], 0.7) + a[2] - 0.2 * t.sum(),
        lambda a, t: (t - torch.tensor([0.2, 0.5, 0.1], dtype=torch.float64)) @ a + 0.3 * a[2],
        unit(3),
        unit(3),
    ), 3 - 0.2 * 0.7


def linear_in_five_tasks():
    cost = torch.linspace(0.2, 0.6, 5, dtype=torch.float64)
    return cl.Problem(
        lambda a, t: bump(a[:4], 0.5).sum() + a[4] - 0.1 * t.sum(),
        lambda a, t: (t - cost) @ a + a[4],
        unit(5),
        unit(5),
    ), 5 - 0.1 * 1.4


def split_of_a_total():
    """The total is t[0]. Any tilt sends it all to one task, and with none she splits it as she likes."""
    return cl.Problem(
        lambda a, t: bump(a[0], 0.2) * bump(a[1], 0.3) - 0.1 * t[1],
        lambda a, t: -((a.sum() - t[0]) ** 2) + (t[1] - 0.6) * (a[0] - a[1]),
        unit(2),
        unit(2),
    ), 1 - 0.06


def split_under_an_equality():
    """With a[0] = 2 a[1] and no tilt, u1 is 2 s^2 / 9 - s^3 / 5 for the total s, which is best at 20 / 27."""
    return cl.Problem(
        lambda a, t: a[0] * a[1] - t[0] ** 3 / 5 + 0.01 * (t[1] - 0.3),
        lambda a, t: -((a.sum() - t[0]) ** 2) + (t[1] - 0.3) * (a[0] - a[1]),
        unit(2),
        unit(2),
        constraints={"ratio": cl.Constraint(lambda a, t: a[0] - 2 * a[1], equality=True)},
    ), (20 / 27) ** 2 * 2 / 27


def round_a_circle():
    """With no tilt he likes the whole circle of radius t[0], and with any he goes to the first axis."""
    return cl.Problem(
        lambda a, t: a[0] + 2 * a[1] - t[0] ** 2 - 0.1 * t[1],
        lambda a, t: -((a @ a - t[0] ** 2) ** 2) + (t[1] - 0.5) * a[0],
        cl.Box(-2.0, 2.0, shape=(2,)),
        cl.Box([0.5, 0.0], [1.5, 1.0]),
    ), 1.25 - 0.05


def on_a_curve_of_contracts():
    """He is indifferent to a[1] where t[0] t[1] = 1, which costs least at (2, 1/2)."""
    return cl.Problem(
        lambda a, t: a[0] + 3 * bump(a[1], 0.75) - 0.1 * (t[0] + 4 * t[1]),
        lambda a, t: a[0] - a[0] ** 2 + (1 - t.prod()) * (a[1] - 0.1) ** 2,
        unit(2),
        cl.Box(0.1, 4.0, shape=(2,)),
    ), 3.5 - 0.4


def limited_by_her_constraint():
    """Convex in each task, so he goes to an end unless t[0] = t[1]. Her budget then leaves a[1] = sqrt(1/2)."""
    return cl.Problem(
        lambda a, t: a[0] + a[1] ** 3 - (t[0] - 1.5) ** 2 - (t[1] - 1.3) ** 2,
        lambda a, t: t[0] * a[0] ** 2 + (t[0] - t[1]) * a[1] ** 2,
        cl.Box(-1.0, 1.0, shape=(2,)),
        cl.Box(1.0, 2.0, shape=(2,)),
        constraints={"budget": lambda a, t: 1.5 - a @ a},
    ), 1 + sqrt(0.125) - 0.02


def substitutes_under_noise():
    """Equal rates b leave the split to her. His certainty equivalent is nil, so u1 = b - b^2 / 2 - b^2 / 4."""
    return cl.Problem(
        lambda a, t, x: x.sum() - t[0] - t[1:] @ x - (a[0] - 3 * a[1]) ** 2,
        lambda a, t, x: -torch.exp(-(t[0] + t[1:] @ x - a.sum() ** 2 / 2)),
        cl.Box(0.0, 2.0, shape=(2,)),
        cl.Box([-inf, 0.0, 0.0], [inf, 1.0, 1.0]),
        noise=lambda a, t: D.Normal(a, 0.5),
        reservation_utility=-1.0,
    ), 1 / 3


def chance_of_success():
    """A bonus of e - 1 just pays for a[0], whose chance is linear. She wants 1/2, as she bears 4 a[0]^2."""
    return cl.Problem(
        lambda a, t, x: (e + 3 - t[0]) * x - 4 * a[0] ** 2 + (1 - t[1]) * a[1],
        lambda a, t, x: torch.log1p(t[0] * x) - a[0] + t[1] * a[1] - a[1] ** 2 / 2,
        cl.Box([0.01, 0.0], [0.99, 1.0]),
        cl.Box(0.0, 5.0, shape=(2,)),
        noise=lambda a, t: D.Bernoulli(a[0]),
    ), 1.25


def always_indifferent():
    """No contract bears on the split, and her two bumps lie on the line of the total 1."""
    return cl.Problem(
        lambda a, t: bump(a[0], 0.1) + 2 * torch.exp(-3000 * (a[0] - 0.83) ** 2) - (t[0] - 1) ** 2,
        lambda a, t: -((a.sum() - t[0]) ** 2),
        unit(2),
        cl.Box([0.0], [2.0]),
    ), 2.0


MODELS = [
    linear_in_one_task,
    linear_in_two_tasks_of_three,
    linear_in_five_tasks,
    split_of_a_total,
    split_under_an_equality,
    on_a_curve_of_contracts,
    limited_by_her_constraint,
    chance_of_success,
    always_indifferent,
]


@pytest.mark.parametrize("model", [*MODELS, *slow(round_a_circle, substitutes_under_noise)])
def test_the_principal_picks_among_the_actions_that_the_agent_likes_equally(model):
    problem, best = model()
    assert cl.solve(problem).u1 == pytest.approx(best, abs=1e-6)


def test_a_flat_on_a_kink_in_the_contract_is_not_passed_over():
    """The agent's utility is strictly concave under every contract but t = 0.4."""
    problem = cl.Problem(
        lambda a, t: bump(a[0], 0.8) + 0.1 * t[0], lambda a, t: -(t[0] - 0.4).abs() * a[0] ** 2, unit(1), unit(1)
    )
    solution = cl.solve(problem, raise_on_failure=False)
    assert solution.u1 + solution.certificate.contract_gain == pytest.approx(1.04, abs=0.01)
    assert not solution.converged or solution.u1 == pytest.approx(1.04, abs=1e-6)
