"""Random small problems with scenarios or types, held to one linear program for each profile of choices."""

from __future__ import annotations

import itertools
from math import inf
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linprog

import contract_lab as cl
from audits.findings import WRONG, Finding

AGREEMENT = 1e-6  # in u1, which is of order 1 before its unit
LEFT_OUT = -1


class Drawn(NamedTuple):
    """A risk-neutral agent who cannot be fined, and whose chances and costs are not known."""

    kind: str
    chances: np.ndarray  # [variants, actions, outcomes]
    costs: np.ndarray  # [variants, actions]
    outside: np.ndarray  # [variants]
    rewards: np.ndarray  # [outcomes]
    weights: np.ndarray
    cap: float
    exclusion: bool
    unit: float

    def problem(self) -> cl.Problem:
        table = {"chances": self.chances, "costs": self.unit * self.costs, "outside": self.unit * self.outside}
        rewards = torch.from_numpy(self.unit * self.rewards)
        job = cl.Problem(
            principal=lambda a, t, chances: chances[a] @ (rewards - t),
            agent=lambda a, t, chances, costs: chances[a] @ t - costs[a],
            action=cl.Choices(self.costs.shape[1]),
            contract=cl.Box(0.0, self.unit * self.cap, shape=self.rewards.shape, scale=self.unit),
            params={name: column[0] for name, column in table.items()},
            reservation_utility=lambda outside: outside,
        )
        if self.kind == "robust":
            return cl.Robust(job, table)
        return cl.Screening(job, table, weights=self.weights, pooled=self.kind == "pooled", exclusion=self.exclusion)

    def best_u1(self) -> float:
        options = range(LEFT_OUT if self.exclusion else 0, self.costs.shape[1])
        return max(map(self._u1_of, itertools.product(options, repeat=len(self.costs))))

    def _u1_of(self, profile: tuple[int, ...]) -> float:
        """A linear function is its slopes in every item's wages and in the worst u1, followed by a constant."""
        count, size = len(profile), len(self.rewards)

        def pay(member: int, action: int, owner: int, constant: float) -> np.ndarray:
            wages = np.outer(np.arange(count) == owner * (self.kind == "menu"), self.chances[member, action])
            return np.append(wages, [0.0, constant])

        served = [(member, action) for member, action in enumerate(profile) if action != LEFT_OUT]
        if not served:
            return 0.0
        one, worst = np.eye(count * size + 2)[[-1, -2]]
        has = [
            pay(k, x, k, -self.costs[k, x]) if x != LEFT_OUT else self.outside[k] * one for k, x in enumerate(profile)
        ]
        u1 = [-pay(k, x, k, -self.chances[k, x] @ self.rewards) for k, x in served]
        rows = [has[k] - self.outside[k] * one for k, _ in served] + [x - worst for x in u1 if self.kind == "robust"]
        rows += [has[k] - pay(k, x, j, -self.costs[k, x]) for k, x in np.ndindex(self.costs.shape) for j, _ in served]
        objective = worst if self.kind == "robust" else self.weights[[k for k, _ in served]] @ np.array(u1)
        bounds = [(0, self.cap)] * (count * size) + [(None, None)]
        found = linprog(-objective[:-1], -np.array(rows)[:, :-1], np.array(rows)[:, -1], bounds=bounds)
        return objective[-1] - found.fun if found.status == 0 else -inf


def draw(random: np.random.Generator) -> Drawn:
    count, actions, outcomes = random.integers(2, [5, 4, 5])
    kind = str(random.choice(["robust", "menu", "pooled"]))
    chances = random.dirichlet(np.ones(outcomes), (count, actions))
    chances = np.take_along_axis(chances, (chances @ np.arange(outcomes)).argsort(1)[..., None], 1)
    return Drawn(
        kind=kind,
        chances=chances if random.random() < 0.7 else chances[[0] * count],
        costs=random.uniform(0, 0.5, (count, actions)).cumsum(1),
        outside=random.uniform(0, 2, count) * (random.random() < 0.6),
        rewards=np.sort(random.uniform(0, 6, outcomes)),
        weights=random.dirichlet(3 * np.ones(count)),
        cap=random.uniform(2, 5) if random.random() < 0.3 else inf,
        exclusion=kind != "robust" and random.random() < 0.4,
        unit=10 ** random.uniform(-2, 4),
    )


def check_variants(number: int, seed: int = 0) -> Finding:
    model = draw(np.random.default_rng([seed, number]))
    solution, best = cl.solve(model.problem(), raise_on_failure=False), model.best_u1()
    name = f"{model.kind}{', exclusion' * model.exclusion}, {model.chances.shape}"
    detail = f"u1 {solution.u1 / model.unit:.9g} against {best:.9g}"
    if not solution.converged:
        is_right = solution.status == cl.Status.INFEASIBLE and best == -inf
        return Finding(number, name, "converged" if is_right else str(solution.status), detail)
    return Finding(number, name, "converged" if abs(solution.u1 / model.unit - best) <= AGREEMENT else WRONG, detail)
