"""Random draws of the five nonlinear models, far beyond the paper's ranges, solved and checked by brute force."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from contract_lab import environments
from contract_lab.api import solve_many
from contract_lab.core.settings import Integration
from contract_lab.core.solution import Solution
from contract_lab.evaluation.references import searched_optima
from contract_lab.kernels.oracle import make_oracle
from contract_lab.model.batch import Batch, group_by_structure
from contract_lab.model.expectations import AGENT, PRINCIPAL
from contract_lab.model.preflight import build_model

MARGIN = 1e-6  # relative to max(1, the utility)


def draw_environments(count: int, seed: int) -> list[Any]:
    rng = np.random.default_rng(seed)

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def draw(index: int) -> Any:
        shared = {"c": between(0.02, 3), "s": between(0.15, 4), "a0": rng.uniform(-3, 7), "w_min": between(0.03, 1.5)}
        return (
            lambda: environments.Logistic(**shared),
            lambda: environments.LogisticSqrt(**shared),
            lambda: environments.LogisticCrra(**shared, gamma=between(0.3, 4)),
            lambda: environments.LaplaceThreshold(**shared, rho=between(0.3, 6), theta=rng.uniform(-1, 3)),
            lambda: environments.Poisson(**shared, rho=between(0.2, 4)),
        )[index % 5]()

    return [draw(index) for index in range(count)]


def findings(solutions: list[Solution]) -> list[str]:
    """For each solution of one model: its status, or what the brute-force check found wrong with it."""
    batch = Batch([solution.problem for solution in solutions], [0] * len(solutions))
    oracle = make_oracle(build_model(batch, Integration()), compile=True)
    a, t = (torch.stack([getattr(solution, name) for solution in solutions]) for name in "at")
    found = searched_optima(oracle, batch.lanes)
    rival_a, rival_t = (torch.stack([getattr(found[lane], name) for lane in range(len(batch))]) for name in "at")
    fine = oracle.at_level(4)
    own, rival = fine.values(batch.lanes, a, t), fine.values(batch.lanes, rival_a, rival_t)
    scan = torch.linspace(-10, 40, 5001, dtype=torch.float64)[:, None].expand(len(a), -1, -1)
    gain = fine.agent_values(batch.lanes, scan, t).nan_to_num(-torch.inf).amax(1) - own[:, AGENT]
    margin = MARGIN * own.abs().clamp_min(1)
    beaten = (rival[:, PRINCIPAL] - own[:, PRINCIPAL] > margin[:, PRINCIPAL]).tolist()
    deviates = (gain > margin[:, AGENT] / 100).tolist()
    return [
        str(s.status)
        if not s.converged
        else "WRONG: beaten"
        if lost
        else "WRONG: deviation"
        if tempted
        else "converged"
        for s, lost, tempted in zip(solutions, beaten, deviates, strict=True)
    ]


def audit(count: int, seed: int) -> list[tuple[Any, Solution, str]]:
    drawn = draw_environments(count, seed)
    solutions = solve_many(drawn)
    rows: list[tuple[Any, Solution, str]] = []
    for group in group_by_structure([solution.problem for solution in solutions]):
        own = [solutions[i] for i in group]
        rows += zip([drawn[i] for i in group], own, findings(own), strict=True)
    return rows
