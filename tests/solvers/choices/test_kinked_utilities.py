"""Utilities of money with kinks and jumps, under finitely many actions."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import pytest
import scipy
import torch
from finite_models import free_wage, table, tensor
from torch import distributions as D

import contract_lab as cl
from contract_lab.solvers.choices.lotteries import Lotteries

OUTCOMES, ACTIONS, CAP = 3, 3, 16.0


class Brackets(NamedTuple):
    """In each bracket of v = wage ** (1 / power), the utility is linear in v and the principal gets a subsidy."""

    power: int
    edges: np.ndarray  # [brackets + 1] of v
    slopes: np.ndarray
    levels: np.ndarray  # the utility at each bracket's lower edge
    subsidies: np.ndarray
    chances: np.ndarray
    costs: np.ndarray
    outside: float

    def problem(self, free):
        edges, slopes, levels, subsidies = map(tensor, self[1:5])

        def by_bracket(w, parts):
            v = w.sqrt() if self.power == 2 else w
            return torch.where(v < edges[1], parts(0, v), torch.where(v < edges[2], parts(1, v), parts(2, v)))

        def principal(a, t, x):
            w = t[0] if free else t[x]
            return 8.0 * x - w + (by_bracket(w, lambda k, v: subsidies[k]) if self.subsidies.any() else 0.0)

        return table(
            lambda w: by_bracket(w, lambda k, v: levels[k] + slopes[k] * (v - edges[k])),
            tensor(self.chances),
            cost=tensor(self.costs),
            free=free,
            cap=CAP,
            principal=principal,
            reservation_utility=self.outside,
        )

    def best(self):
        """By a convex program for each action and each way to put the wages in brackets."""
        ways = itertools.product(range(ACTIONS), itertools.product(range(3), repeat=OUTCOMES))
        return max(self._best_within(action, np.array(k)) for action, k in ways)

    def _best_within(self, action, k):
        own, others = self.chances[action], np.arange(ACTIONS) != action
        weights = np.vstack([own - self.chances[others], own])
        needed = np.append(self.costs[action] - self.costs[others], self.costs[action] + self.outside)
        needed = needed - weights @ (self.levels[k] - self.slopes[k] * self.edges[k])
        weights, limits = weights * self.slopes[k], np.column_stack([self.edges[k], self.edges[k + 1]])
        found = scipy.optimize.linprog(own, -weights, -needed, bounds=limits)
        if found.success and self.power == 2:
            rows = scipy.optimize.LinearConstraint(weights, needed)
            found = scipy.optimize.minimize(
                lambda v: own @ v**2, found.x, jac=lambda v: 2 * own * v, bounds=limits, constraints=rows, tol=1e-13
            )
        return -math.inf if found.x is None else own @ (8.0 * np.arange(OUTCOMES) + self.subsidies[k]) - found.fun


def random_brackets(seed, kind):
    draws, power = np.random.default_rng(seed), 1 + seed % 2
    edges = np.concatenate([[0], np.cumsum(draws.uniform(0.5, 3, 2)), [CAP]]) ** (1 / power)
    slopes = draws.uniform(0.3, 2, 3) * power / 2
    slopes = np.sort(slopes)[::-1].copy() if kind == "concave" else slopes
    jumps = draws.uniform(0, 0.4, 2) * (kind == "jumps")
    levels = np.append(0, np.cumsum(slopes[:2] * np.diff(edges)[:2] + jumps))
    subsidies = np.cumsum(draws.uniform(0, 1.5, 3)) * (kind == "jumps")
    chances = scipy.stats.binom.pmf(np.arange(OUTCOMES), 2, np.sort(draws.uniform(0.1, 0.9, (ACTIONS, 1)), 0))
    costs = np.append(0, np.cumsum(draws.uniform(0.03, 0.3, ACTIONS - 1)))
    return Brackets(power, edges, slopes, levels, subsidies, chances, costs, draws.uniform(0.3, 1.1) * levels[2])


@pytest.fixture
def ranges(monkeypatch):
    """A list with an entry for each range of wages that is relaxed."""
    seen, relax = [], Lotteries.relax
    monkeypatch.setattr(Lotteries, "relax", lambda *args: seen.append(args) or relax(*args))
    return seen


@pytest.mark.parametrize("kind", ["concave", "kinks", "jumps"])
@pytest.mark.parametrize("seed", range(3))
def test_random_brackets_against_an_enumeration_of_them(kind, seed, ranges):
    brackets = random_brackets(seed, kind)
    solution = cl.solve(brackets.problem(free=seed % 3 == 0))
    assert solution.u1 == pytest.approx(brackets.best(), rel=1e-7)
    assert kind != "concave" or solution.certificate.evidence == "proof"
    assert kind != "jumps" or solution.certificate.evidence == "search"
    assert len(ranges) < 40  # A range is cut at its jump. Halving it takes up to 200.


def loss_averse(reference=2.25, **more):
    def agent(a, t, x, reference):
        root = (t[0] if more.get("free") else t[x]).sqrt()
        return root - 1.5 * torch.relu(reference**0.5 - root) - tensor([0, 0.15, 0.4])[a]

    chances = tensor([[0.4, 0.3, 0.2, 0.1], [0.25] * 4, [0.1, 0.2, 0.3, 0.4]])
    return table(chances=chances, reward=4 * torch.arange(4), agent=agent, params={"reference": reference}, **more)


@pytest.mark.parametrize("free", [False, True])
def test_wages_bunch_at_the_reference_and_move_with_it(free):
    below, here, above = (cl.solve(loss_averse(2.25 + step, free=free)) for step in (-1e-5, 0, 1e-5))
    assert here.t.tolist() == pytest.approx([0.786177778, 2.25, 2.25, 2.66777778])
    assert here.certificate.evidence == "proof"
    assert here.statics("reference").t.tolist() == pytest.approx(((above.t - below.t) / 2e-5).tolist(), abs=1e-4)


def test_a_band_of_wages_made_by_comparisons_is_found():
    def principal(w, x):
        return 40 * x - w + 15.0 * ((w >= 10) & (w <= 10.001))

    solution = cl.solve(free_wage(principal=principal, noise=lambda a, t: D.Bernoulli(0.3 + 0.5 * a)))
    assert solution.t.tolist() == pytest.approx([0, 10], rel=1e-14)
    assert solution.u1 == pytest.approx(0.8 * 45)


def test_a_root_on_its_floor_is_no_flat_direction():
    solution = cl.solve(table(lambda w: (w - 0.5 * (w > 2)).sqrt(), reservation_utility=0.0))
    assert solution.t[0] == 0
    assert solution.certificate.identified


def binomial_table(utility, outcomes, **more):
    chances = scipy.stats.binom.pmf(np.arange(outcomes), outcomes - 1, [[0.35], [0.5], [0.6]])
    return chances, table(utility, tensor(chances), 2.0 * torch.arange(outcomes), tensor([0, 0.2, 0.45]), **more)


def test_a_linear_tail_without_a_cap():
    """The variables of the program by hand are each wage's parts below and above the kink."""
    chances, problem = binomial_table(lambda w: 0.3 * w + 0.7 * w.clamp(max=2), 8, cap=math.inf, target_action=2)
    rows = np.kron([1.0, 0.3], np.vstack([chances[2] - chances[:2], chances[2]]))
    limits = [(0, 2)] * 8 + [(0, None)] * 8
    pay = scipy.optimize.linprog(np.tile(chances[2], 2), -rows, [-0.45, -0.25, -1.45], bounds=limits).fun
    solution = cl.solve(problem)
    assert (solution.u1, solution.certificate.evidence) == (pytest.approx(2 * 7 * 0.6 - pay), "proof")


@pytest.mark.parametrize("outcomes", [14, pytest.param(30, marks=pytest.mark.slow)])
def test_many_wages_that_each_meet_several_jumps(outcomes, ranges):
    """No contract of wages on a grid does better, by a mixed-integer program."""

    def utility(w):
        return w.sqrt() + 0.15 * (w >= 1) + 0.15 * (w >= 2) + 0.15 * (w >= 3)

    (chances, problem), wages = binomial_table(utility, outcomes, target_action=2), np.arange(41) / 10
    rows = np.kron(np.vstack([chances[2] - chances[:2], chances[2]]), utility(tensor(wages)).numpy())
    rules = [(rows, [0.45, 0.25, 1.45], np.inf), (np.kron(np.eye(outcomes), np.ones(41)), 1, 1)]
    found = scipy.optimize.milp(
        np.kron(chances[2], wages), integrality=1, constraints=rules, options={"node_limit": 20}
    )
    assert 0 <= cl.solve(problem).u1 - (2 * (outcomes - 1) * 0.6 - found.fun) < 0.01
    assert len(ranges) < 1.5 * outcomes  # It takes twice as many if a cut may lie beside a prize.
