"""The optimum against which a run is scored."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from contract_lab.api import solve_many
from contract_lab.core.settings import Integration, Newton
from contract_lab.core.solution import Solution
from contract_lab.evaluation.brute_force import can_search, paper_grid, refined_search
from contract_lab.evaluation.reference_choice import Reference
from contract_lab.kernels.oracle import Oracle

REFERENCE_LEVEL = 5


class Optimum(NamedTuple):
    kind: str  # closed_form, search, paper_grid or certificate
    a: Tensor
    t: Tensor


def find_references(
    oracle: Oracle, environments: Sequence[Any], solutions: Sequence[Solution], settings: Reference
) -> list[Optimum | None]:
    """One for each lane, or None where nothing can stand in. `oracle` takes expectations as exactly as it can."""
    batch = oracle.batch
    found: dict[int, Optimum] = {}
    searchable = can_search(oracle.model)
    for lane, environment in enumerate(environments):
        known = environment.optimum() if hasattr(environment, "optimum") else None
        if known is not None:
            found[lane] = Optimum("closed_form", *(batch.tensor(part).flatten() for part in known))
        elif settings.method == "paper_grid" and searchable and hasattr(environment, "grid_window"):
            found[lane] = Optimum("paper_grid", *paper_grid(oracle, lane, environment.grid_window(), settings))
    rest = [lane for lane in range(len(batch)) if lane not in found]
    if rest and settings.method != "none" and searchable and oracle.compiled:
        found |= searched_optima(oracle, batch.lanes[rest])
    certified = certified_optima(oracle, solutions, [lane for lane in rest if lane not in found], settings)
    return [found.get(lane) or certified.get(lane) for lane in range(len(batch))]


def searched_optima(oracle: Oracle, lanes: Tensor) -> dict[int, Optimum]:
    """The refined search, again under a finer rule wherever that changes the utilities."""
    found: dict[int, Optimum] = {}
    while len(lanes):
        a, t = refined_search(oracle, lanes)
        found |= {lane: Optimum("search", a[row], t[row]) for row, lane in enumerate(lanes.tolist())}
        if oracle.model.rule.kind != "quadrature" or oracle.level == REFERENCE_LEVEL:
            break
        # A tie sits where two peaks are level, so the rule must be right at the shirking action too.
        box = oracle.batch.action[lanes]
        actions = torch.lerp(box.clamp(box.centre)[:, None], a[:, None], torch.linspace(0, 1, 5).to(a)[:, None])
        u1, u2 = oracle.values(lanes, a, t)[:, :1], oracle.agent_values(lanes, actions, t)
        oracle = oracle.at_level(oracle.level + 1)
        finer = torch.cat([oracle.values(lanes, a, t)[:, :1], oracle.agent_values(lanes, actions, t)], 1)
        lanes = lanes[((finer - torch.cat([u1, u2], 1)).abs() > 1e-10 * (finer.abs() + 1e-2)).any(1)]
    return found


def certified_optima(
    oracle: Oracle, solutions: Sequence[Solution], lanes: list[int], settings: Reference
) -> dict[int, Optimum]:
    """A certified solution of the newton solver: the run's own where it is one, and otherwise a new solve."""
    own = {lane: solutions[lane] for lane in lanes if solutions[lane].sensitivity is not None}
    others = [lane for lane in lanes if lane not in own and settings.method != "none"]
    problems = [solutions[lane].problem for lane in others]
    crn = Integration(samples=solutions[0].crn.held_out // 2 * 2)
    solved = solve_many(problems, Newton(compile=oracle.compiled), crn=crn, device=str(oracle.batch.device))
    own |= dict(zip(others, solved, strict=True))
    return {
        lane: Optimum("certificate", torch.flatten(solution.a), torch.flatten(solution.t))
        for lane, solution in own.items()
        if solution.converged
    }
