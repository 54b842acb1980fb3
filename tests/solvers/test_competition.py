"""Equilibria among principals, against closed forms."""

import dataclasses
from math import inf
from pathlib import Path

import pytest
import torch
from helpers import model_of, records
from torch import distributions as D

import contract_lab as cl
from contract_lab.core.monitor import Monitor
from contract_lab.environments import Managers
from contract_lab.forms.claims import Assignment
from contract_lab.solvers.competition import route
from contract_lab.verify.judge import judge


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def firms(costs=(3.0, 4.0), **more):
    parts = {
        "principal": lambda a, t, c: (10 - a.sum() - c) * a,
        "agents": lambda a, t, c: (10 - a.sum() - t * c) * a,
        "action": cl.Box(0.0, 10.0, shape=(2,)),
        "contract": cl.Box(0.0, 2.0, shape=(2,)),
        "params": {"c": costs},
    }
    return cl.Game(**parts | more)


def leaders(pulls, ideals):
    """Of Pang and Fukushima. The follower takes max(0, 1 - t.sum())."""
    return cl.Problem(
        lambda a, t: tensor([-1, 1]) * (t / 2 + a[0]) - tensor(pulls) * (t - tensor(ideals)) ** 2 / 2,
        lambda a, t: a[0] * (1 - t.sum()) - a[0] ** 2 / 2,
        cl.Box([0.0], [inf]),
        cl.Box(0.0, 1.0, shape=(2,)),
    )


def proposed(problem):
    with torch.no_grad():
        return next(
            route.propose(Assignment(model_of(cl.Competition(problem)), cl.Newton(), cl.Integration()), Monitor())
        )


def judged(proposal, **changes):
    with torch.no_grad():
        return judge(dataclasses.replace(proposal, **changes))[0].solution


def test_a_sweep_of_owners_and_what_they_would_earn_together():
    unequal, equal = solutions = cl.sweep(cl.Competition(firms()), {"c": [[3.0, 4.0], [4.0, 4.0]]})
    assert unequal.t.tolist() == pytest.approx([0.4, 0.8]) and unequal.u1.tolist() == pytest.approx([6.48, 1.28])
    assert equal.a.tolist() == pytest.approx([2.4, 2.4]) and solutions.to_frame()["u1[1]"][1] == pytest.approx(2.88)
    assert [x.collusion.u1 for x in solutions] == pytest.approx([12.25, 9.0]) and "If they colluded" in repr(equal)
    with pytest.raises(cl.InputError, match="sweep the parameter"):
        equal.statics("c")


def test_many_firms_with_rising_costs():
    model = Managers(size=8, demand=30.0, c=(4.0, 4.5, 5.0, 5.5, 6.0, 6.5, 7.0, 7.5), steepness=2.0)
    solution, (a, t) = judged(proposed(model.problem().stated)), model.optimum()
    assert solution.converged and solution.a.numpy() == pytest.approx(a) and solution.t.numpy() == pytest.approx(t)


def test_a_limit_price_sits_on_the_kink_at_which_the_rival_shuts():
    solution = judged(proposed(firms((2.0, 5.0), contract=cl.Box([0.0, 1.1], 2.0))))
    assert solution.converged and solution.t.tolist() == pytest.approx([0.5, 1.1])
    assert solution.u1.tolist() == pytest.approx([15.75, 0], abs=1e-7)


def test_a_constraint_binds_its_own_principal_alone():
    """The first may not go below 0.6, and the second then leads him as a Stackelberg leader would."""
    solution = judged(proposed(firms(constraints={"floor": lambda a, t: t - tensor([0.6, 0.1])})))
    assert solution.converged and list(solution.certificate.active) == ["floor[0]"]
    first_cost = 0.6 * 3
    assert solution.t.tolist() == pytest.approx([0.6, (6 * 4 - 10 - first_cost) / (4 * 4)])


@pytest.mark.slow
def test_each_agent_takes_part_under_noise():
    """The firms do not meet, so each pays the slope of Holmström and Milgrom, 1 / (1 + r sigma^2)."""
    game = cl.Game(
        lambda a, t, x: (1 - t[:, 1]) * (a + x) - t[:, 0],
        lambda a, t, x: -torch.exp(-tensor([1, 2]) * (t[:, 0] + t[:, 1] * (a + x) - a**2 / 2)),
        cl.Box(0.0, 3.0, shape=(2,)),
        cl.Box([[-2.0, 0.0]] * 2, [[2.0, 1.0]] * 2),
        noise=D.Normal(tensor(0.0), tensor(0.5)),
        reservation_utility=-1.0,
    )
    solution = judged(proposed(game))
    assert solution.converged and solution.t[:, 1].tolist() == pytest.approx([0.8, 2 / 3])
    assert solution.u2.tolist() == pytest.approx([-1, -1])


def test_a_common_agent_with_a_root_and_open_boxes():
    """His output is half the sum of the rates, so each principal keeps as much of a unit as that sum."""
    problem = cl.Problem(
        lambda a, t: (tensor([2, 3]) - t) * a[0].sqrt(),
        lambda a, t: t.sum() * a[0].sqrt() - a[0],
        cl.Box([0.0], [inf]),
        cl.Box(0.0, inf, shape=(2,)),
    )
    solution = judged(proposed(problem))
    assert solution.converged and solution.t.tolist() == pytest.approx([1 / 3, 4 / 3])


def test_other_equilibria_are_listed_after_the_best():
    problem = cl.Problem(
        lambda a, t: a[0] ** 2 - 1.5 * t,
        lambda a, t: t.sum() * a[0] - a[0] ** 2 / 2,
        cl.Box([0.0], [5.0]),
        cl.Box(0.0, 1.0, shape=(2,)),
    )
    solution = judged(proposed(problem))
    assert solution.t.tolist() == [1, 1] and [x["t"] for x in solution.certificate.other_equilibria] == [[0, 0]]


def test_no_equilibrium_is_a_status():
    solution = cl.solve(cl.Competition(leaders([0, 0], [0, 0])), raise_on_failure=False)
    assert solution.status == "no_equilibrium" and "no proof" in solution.remedy
    assert solution.certificate.contract_gain > 0.1 and solution.collusion is None


def test_the_judge_refuses_a_point_that_is_only_locally_best_or_is_off():
    proposal = proposed(leaders([10, 2], [0.6, 0.5]))
    assert judged(proposal).t.tolist() == pytest.approx([0.55, 0.75])
    local = judged(
        proposal, t=tensor([[0.65, 0.25]]), a=tensor([[0.1]]), others=[(tensor([0.1]), tensor([0.65, 0.25]))]
    )
    assert local.status == "local_optimum" and not local.certificate.other_equilibria
    assert (local.certificate.deviation_principal, local.certificate.deviation_contract) == (
        1,
        [pytest.approx(0.75, abs=1e-5)],
    )
    assert judged(proposal, t=proposal.t + 1e-5).status == "stalled"
    assert not judged(proposal, a=proposal.a + 1e-3).converged


def test_a_second_response_of_the_agents_is_reported():
    game = firms(principal=lambda a, t: a - t**2, agents=lambda a, t: a * (2 * a.flip(0) - 1 + t / 10) - a**2 / 2)
    solution = judged(proposed(game))
    assert not solution.converged and "more than one response" in solution.remedy


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"principal": lambda a, t: a.sum()}, "one for each principal"),
        ({"constraints": {"shared": lambda a, t: 3 - t.sum()}}, "constraints.shared"),
        ({"constraints": {"equal": cl.Constraint(lambda a, t: t - 1, True)}}, "no equality"),
        ({"action": [cl.Choices(2)] * 2}, "plain cl.Box"),
        ({"contract": cl.Box([0.0], [1.0])}, "a row for each principal"),
        ({"equilibrium": "worst"}, "equilibrium='worst'"),
        ({"action": cl.Box(0.0, 1.0, shape=(3,)), "reservation_utility": 0.0}, "bind every principal"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(change, message):
    with pytest.raises(cl.InputError, match=message):
        cl.solve(cl.Competition(firms(**change)))


def test_other_solvers_and_the_first_best_are_refused():
    competition = cl.Competition(firms())
    for solver in ("paper", cl.Newton(global_search=False)):
        with pytest.raises(cl.InputError, match="a competition"):
            cl.solve(competition, solver)
    limited = dataclasses.replace(leaders([1, 1], [0, 0]), agent_constraints={"cap": lambda a, t: 1 - a})
    with pytest.raises(cl.InputError, match="agent_constraints"):
        cl.Competition(limited)
    with pytest.raises(cl.InputError, match="colluding"):
        cl.first_best(competition)
    assert cl.solve(competition, cl.Newton(time_limit=1e-6), raise_on_failure=False).status == "budget_spent"


@pytest.mark.slow
def test_a_sweep_is_stored_drawn_and_resumed(cli):
    job = ["environment=managers", "+sweep.grid.c=[3.0,4.0]", "hydra.run.dir=out"]
    assert cli(*job)[0] == 0
    last = records("out")[1]
    assert (last["each_u1"], last["collusion"]["u1"], last["notes"]) == (
        pytest.approx([2.88] * 2),
        pytest.approx(9),
        [],
    )
    report = Path("out/report.html").read_text()
    assert ': principals" src=' in report and "If they colluded" in report
    results = Path("out/results.jsonl")
    results.write_text(results.read_text().splitlines(keepends=True)[0])
    assert "1 of 2 run(s) to solve" in cli(*job)[1]
