"""Several agents, against closed forms, published optima and independent scans."""

import dataclasses
from math import inf, pi, sqrt

import numpy as np
import pytest
import torch
from helpers import reference, slow
from scipy import optimize, stats
from torch import distributions as D

import contract_lab as cl

PAIR = cl.Box(0.0, 5.0, shape=(2,))


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def tournament(sigma, by_outputs=False):
    """t is the loser's prize and the winner's."""

    def utilities(a, t, first_wins):
        return t[0] + (t[1] - t[0]) * torch.stack([first_wins, 1 - first_wins]) - a**2 / 2

    return cl.Game(
        lambda a, t: a.sum() - t.sum(),
        (lambda a, t, x: utilities(a, t, 1.0 * (x[0] > x[1])))
        if by_outputs
        else (lambda a, t, sigma: utilities(a, t, torch.special.ndtr((a[0] - a[1]) / (sigma * sqrt(2))))),
        PAIR,
        cl.Box(-inf, inf, shape=(2,)),
        noise=(lambda a, t, sigma: D.Normal(a, sigma)) if by_outputs else None,
        params={"sigma": sigma},
        reservation_utility=0.0,
    )


def contest(costs, powers):
    def agents(a, t, own):
        total = (a ** t[1]).sum() - a ** t[1] + own ** t[1]
        return t[0] * torch.where(total > 0, own ** t[1] / total, 1 / len(costs)) - tensor(costs) * own

    action = cl.Box(0.0, 100.0, shape=(len(costs),))
    return cl.Game(lambda a, t: 4 * a.sum().sqrt() - t[0], agents, action, cl.Box([0.01, powers[0]], [100, powers[1]]))


def test_a_tournament_with_much_noise_attains_the_first_best_and_has_statics():
    solutions = cl.sweep(tournament(1.0), {"sigma": [1.0, 2.0]})
    for solution, sigma in zip(solutions, (1.0, 2.0), strict=True):
        assert solution.a.tolist() == pytest.approx([1, 1])
        assert solution.t.diff().item() == pytest.approx(2 * sigma * sqrt(pi))
        assert solution.u2.tolist() == pytest.approx([0, 0], abs=1e-9)
    assert solutions[0].statics("sigma").t.tolist() == pytest.approx([-sqrt(pi), sqrt(pi)])
    assert list(solutions.to_frame())[-2:] == ["u2[0]", "u2[1]"]
    best = cl.first_best(tournament(1.0))
    assert (best.u1, best.u2.shape) == (pytest.approx(1), (2,))


@pytest.mark.parametrize("by_outputs", [False, *slow(True)])
def test_with_little_noise_a_deviation_to_a_small_effort_binds(by_outputs):
    def temptation(effort):
        spread, others = effort * 0.4 * sqrt(pi), np.linspace(0, effort / 2, 20_001)
        gains = spread * (stats.norm.cdf(others, effort, 0.2 * sqrt(2)) - 0.5) - (others**2 - effort**2) / 2
        return gains.max()

    effort = optimize.brentq(temptation, 0.5, 1, xtol=1e-12)
    solution = cl.solve(tournament(0.2, by_outputs))
    assert solution.u1 == pytest.approx(2 * effort - effort**2, abs=1e-7)
    certificate = solution.certificate
    assert certificate.first_order_approach_holds is False
    assert 0 < certificate.deviation_action[certificate.deviation_agent] < effort / 2


@pytest.mark.parametrize(("cap", "elasticity", "published"), [(150, 1.0, 230.823), (20, 1.7, 6.11671)])
def test_macmpecs_leader_and_four_cournot_followers(cap, elasticity, published):
    costs, exponents = tensor([8, 6, 4, 2]), tensor([1.1, 1, 0.9, 0.8])

    def price(a, t):
        return (5000 / (t[0] + a.sum())) ** (1 / elasticity)

    game = cl.Game(
        lambda a, t: t[0] * (price(a, t) - 10) - 5 ** (-1 / 1.2) * t[0] ** (2.2 / 1.2) * 1.2 / 2.2,
        lambda a, t: a * (price(a, t) - costs) - 5 ** (-1 / exponents) * a**2 / 2,
        cl.Box(0.0, cap, shape=(4,)),
        cl.Box([0.0], [cap]),
    )
    assert cl.solve(game).u1 == pytest.approx(published, rel=3e-6)


@pytest.mark.slow
def test_contestants_drop_out():
    # Three stay in, and their total effort is 2 prize / 3.7.
    solution = cl.solve(contest([1, 1.2, 1.5, 3, 4], (1, 1)))
    assert solution.u1 == pytest.approx(8 / 3.7)
    assert solution.a[3:].tolist() == [0, 0]


def test_the_weaker_contestant_is_kept_from_quitting():
    power = optimize.brentq(lambda r: 1 + 1.5**-r - r, 1, 2)
    assert cl.solve(contest([1, 1.5], (0.2, 3))).t[1].item() == pytest.approx(power, rel=1e-7)


def test_a_game_with_no_pure_equilibrium_says_so():
    assert cl.solve(contest([1, 1.5], (3, 3)), raise_on_failure=False).status == "no_equilibrium"


def test_a_contract_that_also_supports_shirking_is_reported():
    def success(a):
        return torch.sigmoid((a.sum() - 1.5) / 0.15)

    game = cl.Game(
        lambda a, t: (6 - 2 * t[0]) * success(a), lambda a, t: t[0] * success(a) - a**2 / 2, PAIR, cl.Box([0], [3])
    )
    solution = cl.solve(game)
    (other,) = solution.certificate.other_equilibria
    assert solution.u1 > 3.5 > 0.001 > other["u1"] == solution.certificate.worst_u1
    assert "worse equilibrium" in solution.notes[0]


def test_agents_with_several_tasks_and_utilities_of_different_sizes():
    sizes, worth = tensor([1e-7, 1e4]), tensor([[1.0, 2.0], [3.0, 0.5]])
    game = cl.Game(
        lambda a, t: ((worth - t) * a).sum(),
        lambda a, t: sizes * ((t * a - a**2 / 2).sum(1) + a[:, 0] * a.flip(0)[:, 0] / 4),
        cl.Box(0.0, inf, shape=(2, 2)),
        cl.Box(-5.0, 5.0, shape=(2, 2)),
    )
    assert torch.allclose(cl.solve(game).t, worth / 2)


def test_a_balanced_budget():
    game = cl.Game(
        lambda a, t: (a - tensor([1, 2]) * a**2 / 2).sum(),
        lambda a, t: t * a.sum() - tensor([1, 2]) * a**2 / 2,
        PAIR,
        cl.Box(0, 1, shape=(2,)),
        constraints={"balance": cl.Constraint(lambda a, t: t.sum() - 1, equality=True)},
    )
    assert cl.solve(game).t.tolist() == pytest.approx([2 / 3, 1 / 3])


@pytest.mark.parametrize("agents", [1, *slow(2)])
@pytest.mark.parametrize("row", reference("bilevel_problems")[2:], ids=lambda row: row["name"])
def test_agents_who_ignore_each_other_give_the_answer_of_one(row, agents):
    def negated(source, a, t):
        return -eval(source, {"exp": torch.exp}, {"x": t, "y": a[None]})

    contract = cl.Box([row["x_bounds"][0][0] or -inf], [row["x_bounds"][0][1] or inf])
    game = cl.Game(
        lambda a, t: negated(row["F"], a, t).mean(),
        lambda a, t: negated(row["f"], a, t),
        cl.Box(*row["y_bounds"][0], shape=(agents,)),
        contract,
    )
    assert -cl.solve(game).u1 == pytest.approx(row["best_F"], abs=1e-6)


def test_agents_who_work_or_shirk():
    # Success needs both. With the other at work a bonus of 1 / 0.5 makes work pay; alone it does not.
    game = cl.Game(
        lambda a, t, x: (10 - t.sum()) * x,
        lambda a, t, x: t * x - tensor([0.0, 1.0])[a],
        [cl.Choices(2)] * 2,
        cl.Box(0.0, inf, shape=(2,)),
        noise=lambda a, t: D.Bernoulli(tensor([0.1, 0.3, 0.8])[a.sum()]),
        reservation_utility=[0.0, 1.0],
    )
    solution = cl.solve(game)
    assert (solution.a.tolist(), solution.t.tolist()) == ([1, 1], pytest.approx([2, 2.5]))
    assert solution.u2.tolist() == pytest.approx([0.6, 1])
    assert solution.certificate.evidence == "proof"
    assert solution.certificate.other_equilibria == [{"a": [0, 0], "u1": pytest.approx(0.55)}]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"agents": lambda a, t, own: t[0] * own / own.sum() - own}, r"own\[i\] alone"),
        ({"agents": lambda a, t, own: t[0] * a / a.sum() - own}, r"own\[i\] alone"),
        ({"agents": lambda a, t: a.sum()}, "2 utilities"),
        ({"reservation_utility": [0, 0, 0]}, "one number, or 2"),
        ({"action": cl.Choices(2)}, "a row for each agent"),
        ({"target_action": [1, 1]}, "a game has none"),
    ],
)
def test_a_mistake_is_named_before_the_solve(changes, message):
    with pytest.raises(cl.InputError, match=message):
        cl.solve(dataclasses.replace(tournament(1.0), **changes))


def test_the_papers_solver_refuses_a_game():
    with pytest.raises(cl.InputError, match="needs one agent"):
        cl.solve(tournament(1.0), "paper")


@dataclasses.dataclass(frozen=True)
class Spillover(cl.Environment):
    k: float = cl.setting(0.5, at_most=0.9)

    def principal(self, a, t):
        return (1 - t[0]) * a.sum()

    def agents(self, a, t, own):
        return own * (t[0] + self.k * a.flip(0)) - own**2 / 2

    def action(self):
        return cl.Box(0.0, inf, shape=(2,))

    def contract(self):
        return cl.Box([0.0], [1.0])


def test_a_game_as_an_environment():
    assert [x.u1 for x in cl.sweep(Spillover(), {"k": [0.0, 0.5]})] == pytest.approx([0.5, 1])
    with pytest.raises(cl.InputError, match=r"at most 0\.9"):
        cl.sweep(Spillover(), {"k": [1.0]})
