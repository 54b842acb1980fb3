"""Large tables of actions, beside one program for each action, in order of first-best profit and with pruning."""

from collections.abc import Callable, Iterator
from math import inf
from typing import Any

import numpy as np

from benchmarks.harness import Bench, Result, Row, beside, timed

FLOOR, OUTSIDE = 0.01, 1.0  # for the risk-averse agent, whose utility is the root of the wage


def rows(bench: Bench) -> Iterator[Row]:
    cases = (("risk-neutral", 400, 100, 3.0, "HiGHS", in_highs), ("risk-averse", 150, 60, 1.0, "Clarabel", in_clarabel))
    for agent, actions, outcomes, steepness, name, peer in cases:
        size = (actions // 10, outcomes // 10, steepness) if bench.quick else (actions, outcomes, steepness)
        ours, theirs = bench.measure(in_contract_lab, size, agent == "risk-averse"), bench.measure(peer, size)
        error = abs(ours["answers"] / theirs["answers"] - 1)
        yield beside(f"{size[0]} actions, {size[1]} outcomes, {agent}", ours, {name: theirs}, f"differ by {error:.0e}")


def _table(actions: int, outcomes: int, steepness: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Chances, rewards and costs. The ripple spoils the likelihood ratio's order, so that distant deviations bind."""
    effort, output = np.linspace(0, 1, actions)[:, None], np.linspace(0, 1, outcomes)
    ripple = 1 + 0.1 * np.sin(np.outer(np.arange(actions) + 1, np.arange(outcomes) + 1))
    weights = np.exp(-8 * (output - 0.2 - 0.6 * effort) ** 2) * ripple
    return weights / weights.sum(1, keepdims=True), 10 * output, steepness * effort[:, 0] ** 2


def in_contract_lab(size: tuple[int, int, float], averse: bool) -> Result:
    import torch

    import contract_lab as cl

    chances, reward, cost = map(torch.tensor, _table(*size))
    problem = cl.Problem(
        principal=lambda a, t, x: reward[x] - (t[0] if averse else t[x]),
        agent=lambda a, t, x: (t[0].sqrt() if averse else t[x]) - cost[a],
        noise=lambda a, t: torch.distributions.Categorical(chances[a]),
        action=cl.Choices(len(cost)),
        contract=cl.Box([FLOOR], [inf]) if averse else cl.Box(0.0, inf, shape=reward.shape),
        reservation_utility=OUTSIDE if averse else 0.0,
        free_schedule=averse,
    )
    return timed(lambda: cl.solve(problem).u1, 2)


def _best(revenue: np.ndarray, first_best_pay: np.ndarray, least_pay: Callable[[int], float]) -> float:
    best = -inf
    for action in np.argsort(first_best_pay - revenue):
        if revenue[action] - first_best_pay[action] < best:
            break
        best = max(best, revenue[action] - least_pay(action))
    return float(best)


def in_highs(size: tuple[int, int, float]) -> Result:
    from scipy.optimize import linprog

    chances, reward, cost = _table(*size)

    def least_pay(i: int) -> float:
        found = linprog(chances[i], np.vstack([chances - chances[i], -chances[i]]), np.append(cost - cost[i], -cost[i]))
        return found.fun if found.success else inf

    return timed(lambda: _best(chances @ reward, cost, least_pay), 1)


def in_clarabel(size: tuple[int, int, float]) -> Result:
    import importlib

    cvxpy: Any = importlib.import_module("cvxpy")
    chances, reward, cost = _table(*size)

    def least_pay(i: int) -> float:
        root = cvxpy.Variable(len(reward))
        rows = [(chances[i] - chances) @ root >= cost[i] - cost, chances[i] @ root >= OUTSIDE + cost[i]]
        program = cvxpy.Problem(cvxpy.Minimize(chances[i] @ cvxpy.square(root)), [*rows, root >= FLOOR**0.5])
        return program.solve(solver="CLARABEL")

    return timed(lambda: _best(chances @ reward, (OUTSIDE + cost) ** 2, least_pay), 1)
