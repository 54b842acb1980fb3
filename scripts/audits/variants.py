"""Random small problems with scenarios or types, held to one convex program for each profile of choices."""

from __future__ import annotations

import itertools
from math import inf
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linprog, minimize
from torch.distributions import Categorical

import contract_lab as cl
from audits.findings import WRONG, Finding

AGREEMENT = 1e-6  # in u1, which is of order 1 before its unit
BOUND_SLACK = 1e-8  # by which the enumeration's own tolerances may lift it above a true bound
LEFT_OUT = -1


class Drawn(NamedTuple):
    """An agent who cannot be fined, and whose chances and costs are not known."""

    kind: str
    chances: np.ndarray  # [variants, actions, outcomes]
    costs: np.ndarray  # [variants, actions]
    outside: np.ndarray  # [variants]
    rewards: np.ndarray  # [outcomes]
    weights: np.ndarray
    cap: float
    exclusion: bool
    unit: float
    risk_averse: bool  # He then has a free wage, and its square root is his utility.

    def problem(self) -> cl.Problem:
        table = {"chances": self.chances, "costs": self.unit * self.costs, "outside": self.unit * self.outside}
        rewards, cap = torch.from_numpy(self.unit * self.rewards), self.unit * self.cap
        if self.risk_averse:
            parts = {
                "principal": lambda a, t, x: rewards[x] - t[0],
                "agent": lambda a, t, x, costs: (self.unit * t[0]).sqrt() - costs[a],
                "noise": lambda a, t, chances: Categorical(chances[a]),
                "contract": cl.Box([0.0], [cap], scale=self.unit),
            }
        else:
            parts = {
                "principal": lambda a, t, chances: chances[a] @ (rewards - t),
                "agent": lambda a, t, chances, costs: chances[a] @ t - costs[a],
                "contract": cl.Box(0.0, cap, shape=self.rewards.shape, scale=self.unit),
            }
        job = cl.Problem(
            **parts,
            action=cl.Choices(self.costs.shape[1]),
            params={name: column[0] for name, column in table.items()},
            reservation_utility=lambda outside: outside,
            free_schedule=self.risk_averse,
        )
        if self.kind == "robust":
            return cl.Robust(job, table)
        return cl.Screening(job, table, weights=self.weights, pooled=self.kind == "pooled", exclusion=self.exclusion)

    def best_u1(self) -> float:
        options = range(LEFT_OUT if self.exclusion else 0, self.costs.shape[1])
        return max(map(self._u1_of, itertools.product(options, repeat=len(self.costs))))

    def _u1_of(self, profile: tuple[int, ...]) -> float:
        """A linear function is its slopes in the utility of each wage and in the worst u1, and then a constant."""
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
        u1 = np.array([-pay(k, x, k, -self.chances[k, x] @ self.rewards) for k, x in served])
        rows = [has[k] - self.outside[k] * one for k, _ in served]
        rows += [has[k] - pay(k, x, j, -self.costs[k, x]) for k, x in np.ndindex(self.costs.shape) for j, _ in served]
        floors = u1 - worst if self.kind == "robust" else u1[:0]
        objective = worst if self.kind == "robust" else self.weights[[k for k, _ in served]] @ u1
        bounds = [(0, self.cap ** (0.5 if self.risk_averse else 1))] * (count * size) + [(None, None)]
        every = np.vstack([rows, floors])
        found = linprog(-objective[:-1], -every[:, :-1], every[:, -1], bounds=bounds)
        if found.status != 0:
            return -inf
        return (
            _with_squared_wages(objective, np.array(rows), floors, bounds, found.x)
            if self.risk_averse
            else objective[-1] - found.fun
        )


def _with_squared_wages(
    objective: np.ndarray, rows: np.ndarray, floors: np.ndarray, bounds: list, feasible: np.ndarray
) -> float:
    """The optimum where the objective and the floors pay the square of each utility, and the rows are linear."""

    def in_money(z: np.ndarray) -> np.ndarray:
        return np.append(z[:-1] ** 2, [z[-1], 1.0])

    def slopes(z: np.ndarray) -> np.ndarray:
        return np.append(2 * z[:-1], 1.0)

    def value(z: np.ndarray) -> float:
        """The worst u1 is worked out afresh. A run that gives up may end outside the rows."""
        u1 = (floors @ in_money(z)).min() + z[-1] if len(floors) else objective @ in_money(z)
        return float(u1) if (rows @ np.append(z, 1.0)).min() >= -BOUND_SLACK / 10 else -inf

    constraints = [
        {"type": "ineq", "fun": lambda z: rows @ np.append(z, 1.0), "jac": lambda z: rows[:, :-1]},
        {"type": "ineq", "fun": lambda z: floors @ in_money(z), "jac": lambda z: floors[:, :-1] * slopes(z)},
    ]
    ends = [feasible]
    for offset in (0.0, 0.1, 0.0, 1e-3):  # SLSQP often stops early at a degenerate vertex.
        found = minimize(
            lambda z: -objective @ in_money(z),
            ends[-1] + offset,
            jac=lambda z: -objective[:-1] * slopes(z),
            bounds=bounds,
            constraints=constraints,
            method="SLSQP",
            options={"ftol": 1e-12, "maxiter": 300},
        )
        ends.append(found.x)
    return max(map(value, ends))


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
        risk_averse=random.random() < 0.4,
    )


def check_variants(number: int, seed: int = 0) -> Finding:
    model = draw(np.random.default_rng([seed, number]))
    solution, best = cl.solve(model.problem(), raise_on_failure=False), model.best_u1()
    name = f"{model.kind}{', exclusion' * model.exclusion}{', risk averse' * model.risk_averse}, {model.chances.shape}"
    u1, bound = solution.u1 / model.unit, solution.certificate.upper_bound / model.unit
    detail = f"u1 {u1:.9g} and bound {bound:.9g} against {best:.9g}"
    if bound < best - BOUND_SLACK * max(1, abs(best)) or (
        solution.converged and abs(u1 - best) > AGREEMENT * max(1, abs(best))
    ):
        return Finding(number, name, WRONG, detail)
    if not solution.converged and not (solution.status == cl.Status.INFEASIBLE and best == -inf):
        return Finding(number, name, str(solution.status), detail)
    return Finding(number, name, "converged" if solution.certificate.evidence == "proof" else "unproved", detail)
