"""Games whose agents play the equilibrium that the principal likes least, against closed forms and brute force."""

import dataclasses
import itertools
from math import inf

import numpy as np
import pytest
import torch
from helpers import model_of
from scipy.optimize import brentq, minimize_scalar
from scipy.special import expit
from worst_models import chain, complements, tensor, threshold

import contract_lab as cl
from contract_lab.core.monitor import Monitor
from contract_lab.forms.claims import Assignment
from contract_lab.solvers.choices import worst as worst_profile
from contract_lab.solvers.games import small
from contract_lab.solvers.games import worst as worst_game
from contract_lab.verify.judge import judge

EXACT = {"xatol": 1e-12}


def proposed(route, game):
    with torch.no_grad():
        return list(route.propose(Assignment(model_of(game), cl.Newton(), cl.Integration()), Monitor()))[-1]


def judged(proposal, **changes):
    with torch.no_grad():
        return judge(dataclasses.replace(proposal, **changes))[0].solution


def test_like_agents_get_unlike_bonuses_just_above_the_limit():
    solution = cl.solve(chain([1.0] * 4, value=200.0))
    bonuses, certificate = solution.t.sort().values.numpy(), solution.certificate
    assert bonuses == pytest.approx([2, 4, 8, 16], rel=1e-7) and (bonuses > [2, 4, 8, 16]).all()
    assert certificate.evidence == "proof" and certificate.upper_bound == pytest.approx(170, rel=1e-12)
    assert certificate.is_limit and "only a limit" in solution.notes[0] and not certificate.other_equilibria
    with pytest.raises(cl.InputError, match="sweep the parameter"):
        solution.statics("value")


def test_a_sweep_gives_up_where_the_bonuses_cost_too_much():
    idle, busy = cl.sweep(chain([1.0] * 3), {"value": [10.0, 30.0]})
    assert (idle.u1, idle.certificate.is_limit, idle.notes) == (pytest.approx(10 / 8), False, ())
    assert busy.u1 == pytest.approx(16, rel=1e-6)


def test_the_note_on_a_worse_equilibrium_names_the_option():
    assert 'equilibrium="worst"' in cl.solve(chain([1.0] * 2, equilibrium="best")).notes[0]


def test_participation_holds_in_the_equilibrium_that_is_played():
    game = chain([1.0] * 3, reservation_utility=2.0)
    assert cl.solve(game).t.sort().values.tolist() == pytest.approx([3, 4, 8], rel=1e-7)
    assert cl.first_best(game).u1 == pytest.approx(21)


def test_risk_averse_agents_are_searched():
    solution = cl.solve(chain([1.0, 1.2], value=100.0, utility=torch.sqrt))
    assert solution.t.tolist() == pytest.approx([4**2, 2.4**2], rel=1e-6) and solution.certificate.evidence == "search"


def test_constraints_that_cannot_hold_are_proved_to():
    solution = cl.solve(chain([1.0] * 2, constraints={"debt": lambda a, t: -1 - t[0]}), raise_on_failure=False)
    assert (solution.status, solution.certificate.evidence) == ("infeasible", "proof")


@pytest.mark.parametrize("seed", range(6))
def test_random_tables_match_a_grid_of_contracts(seed):
    generator = np.random.default_rng(seed)
    revenue, cost, share = generator.uniform(0, 8, (3, 3)), generator.random((3, 3, 2)), generator.random((3, 3, 2))

    def worst_of(t):
        each = share * t[:, None, None] - cost
        stable = (each[..., 0] >= each[..., 0].max(1, keepdims=True)) & (
            each[..., 1] >= each[..., 1].max(2, keepdims=True)
        )
        u1 = np.where(stable, revenue - (share * t[:, None, None]).sum(3), inf).min((1, 2))
        return np.where(u1 < inf, u1, -inf)

    game = cl.Game(
        lambda a, t: tensor(revenue)[a[0], a[1]] - tensor(share)[a[0], a[1]] @ t,
        lambda a, t: tensor(share)[a[0], a[1]] * t - tensor(cost)[a[0], a[1]],
        [cl.Choices(3)] * 2,
        cl.Box(0.0, 3.0, shape=(2,)),
        equilibrium="worst",
    )
    solution = cl.solve(game, raise_on_failure=False)
    best = worst_of(np.array(list(itertools.product(np.linspace(0, 3, 301), repeat=2)))).max()
    if best == -inf:
        assert solution.status == "no_equilibrium"
        return
    assert solution.converged
    assert best - 1e-6 <= solution.u1 <= best + 0.03 and solution.certificate.upper_bound >= best - 1e-12


def test_a_tree_that_is_cut_short_proves_nothing():
    proposal = proposed(worst_profile, chain([1.0] * 3))
    root = dataclasses.replace(proposal.trees[proposal.chosen], threat=None, children=[])
    hopeful = dataclasses.replace(proposal.candidates[0], t=tensor(root.attempt.t))
    found = judged(
        proposal, trees=proposal.trees | {proposal.chosen: root}, path=(), t=hopeful.t[None], candidates=[hopeful]
    )
    assert found.status == "stalled" and found.certificate.worst_u1 == pytest.approx(3) and "still play" in found.remedy
    other = next(profile for profile, tree in proposal.trees.items() if profile != proposal.chosen)
    unproved = dataclasses.replace(root, attempt=root.attempt._replace(y=np.full(3, np.nan)))
    assert not judged(proposal, trees=proposal.trees | {other: unproved}).converged


def test_a_spent_budget_says_so():
    assert (
        cl.solve(chain([1.0] * 5, value=400.0), cl.Newton(outer_steps=1), raise_on_failure=False).status
        == "budget_spent"
    )


@pytest.fixture(scope="module")
def guarded():
    return proposed(worst_game, threshold())


def test_the_bonus_lies_just_past_the_one_at_which_a_lone_agent_would_do_it_all(guarded):
    def gain(bonus):
        """To an agent who leaves the equilibrium of low effort."""
        low = brentq(lambda effort: _bonus_for(effort, 0.15) - bonus, 0, 0.07)
        alone = minimize_scalar(
            lambda x: x**2 / 2 - bonus * expit((x + low - 1.5) / 0.15), bounds=(1.4, 3), options=EXACT
        )
        return -alone.fun - bonus * expit((2 * low - 1.5) / 0.15) + low**2 / 2

    solution, limit = judged(guarded), brentq(gain, 1, 3, xtol=1e-14)
    assert solution.converged and limit < solution.t.item() < limit * (1 + 1e-6)


def test_the_bonus_lies_just_past_the_fold_at_which_low_effort_ends():
    fold = -minimize_scalar(lambda effort: -_bonus_for(effort, 0.3, 3), bounds=(0.01, 0.5), options=EXACT).fun
    solution = cl.solve(threshold(9.0, 3, width=0.3, action=cl.Box(0.0, 0.6, shape=(3,))))
    assert fold < solution.t.item() < fold * (1 + 1e-6) and solution.certificate.is_limit


def _bonus_for(effort, width, players=2):
    """At which all agents' conditions hold at this effort."""
    chance = expit((players * effort - 1.5) / width)
    return effort * width / (chance * (1 - chance))


def test_one_agent_is_paid_to_start_and_the_other_follows():
    """With a start of a, the bonuses are 2 + 2a and 0.6 / (a + 1/4), whose least sum is 1.5 + 4 sqrt(0.3)."""
    solution, limit = cl.solve(complements()), 1.5 * (8.5 - 4 * 0.3**0.5)
    assert limit * (1 - 1e-6) < solution.u1 < limit and solution.certificate.is_limit
    first, second = solution.t.tolist()
    assert second * (first / 2 - 0.75) > 0.6


def test_a_unique_equilibrium_is_the_best_one_and_has_statics():
    game = cl.Game(
        lambda a, t, v: (v - t) @ a,
        lambda a, t: t * a - a**2 / 2 + 0.2 * a.prod(),
        cl.Box(0.0, 5.0, shape=(2,)),
        cl.Box(0.0, 1.0, shape=(2,)),
        params={"v": 1.0},
        equilibrium="worst",
    )
    solution = cl.solve(game)
    assert solution.u1 == pytest.approx(0.625) and not solution.certificate.is_limit
    assert solution.statics("v").t.tolist() == pytest.approx([0.5, 0.5])


def test_the_judge_finds_the_worse_equilibrium_and_the_better_contract(guarded):
    assert judged(guarded).certificate.is_limit
    hopeful = proposed(small, threshold())
    found = judged(hopeful, equilibria=[hopeful.a[:0]])
    assert found.status == "stalled" and found.certificate.worst_u1 < 0.01
    generous = proposed(small, threshold(contract=cl.Box([2.0], [3.0])))
    found = judged(guarded, a=generous.a, t=generous.t, candidates=generous.candidates)
    assert found.status == "local_optimum"


@pytest.mark.parametrize(
    ("game", "solver", "message"),
    [
        (lambda: threshold(equilibrium="any"), "newton", "equilibrium='any'"),
        (threshold, "paper", 'equilibrium="worst"'),
        (threshold, cl.Newton(global_search=False), "global_search=False"),
        (lambda: threshold(players=1), "newton", "needs several agents"),
        (lambda: threshold(players=17), "newton", "few enough actions"),
        (lambda: threshold(contract=cl.Box(0.0, 3.0, shape=(9,))), "newton", "at most 8 entries"),
        (lambda: threshold(constraints={"c": cl.Constraint(lambda a, t: t - 1, True)}), "newton", "no equality"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(game, solver, message):
    with pytest.raises(cl.InputError, match=message):
        cl.solve(game(), solver)
