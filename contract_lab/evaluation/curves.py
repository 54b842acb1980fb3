"""The wage schedule, the outcome's density and the agent's utility at a solution, as plain lists for figures."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.problem import call
from contract_lab.core.settings import Integration
from contract_lab.core.solution import Solution
from contract_lab.kernels.oracle import Oracle
from contract_lab.model.batch import Batch
from contract_lab.model.expectations import AGENT, Model, map_rows, noise_law
from contract_lab.model.precision import model_context
from contract_lab.model.preflight import build_model
from contract_lab.noise.families import family_of
from contract_lab.noise.rules import log_density

POINTS = 201


@torch.no_grad()
def curves(solution: Solution, kinds: Collection[str] = ("wage", "agent")) -> dict[str, Any]:
    """`agent` for a scalar action, and `wage` where the problem states one for a scalar outcome."""
    problem, t = solution.problem, solution.t
    has_wage = "wage" in kinds and problem.noise is not None and (problem.wage or solution.outcomes) is not None
    if not (has_wage or "agent" in kinds):
        return {}
    if solution.a.numel() != 1 or not (t.isfinite().all() and solution.a.isfinite().all()):
        return {}
    if solution.outcomes is not None:  # a free schedule becomes an ordinary function of the outcome
        outcomes, t = solution.outcomes, t[:1]

        def wage(_: Tensor, x: Tensor) -> Tensor:
            return _interpolate(outcomes, solution.t, x)

        def agent(a: Tensor, t: Tensor, x: Tensor, /, **params: Tensor) -> Tensor:
            return call(solution.problem.agent, (a, wage(t, x).reshape(t.shape), x), params)

        problem = dataclasses.replace(problem, agent=agent, wage=wage, kinks=lambda a, t: a.flatten()[:0])
    model = build_model(Batch([problem], [0], t.device), Integration())
    found = {"agent": _agent_curve(model, solution, t.reshape(1, -1))} if "agent" in kinds else {}
    if has_wage:
        with model_context(t.device):
            found |= _wage_curve(model, solution.a, t.reshape(problem.contract_box.shape))
    return found


def _agent_curve(model: Model, solution: Solution, t: Tensor) -> dict[str, Any]:
    """Over the action's bounds, or a window that holds the action and its rival peak."""
    box, certificate = model.problem.action_box, solution.certificate
    tied = [action[0] for action in certificate.tied_actions]
    marked = [float(solution.a), *tied, *(certificate.deviation_action or [])]
    margin = max(0.6 * (max(marked) - min(marked)), 1.5 * box.scale.item(), 0.5 * abs(marked[0]))
    lower, upper = box.lower.item(), box.upper.item()
    if not np.isfinite(upper - lower):
        lower, upper = max(lower, min(marked) - margin), min(upper, max(marked) + margin)
    actions = np.union1d(np.linspace(lower, upper, POINTS), marked)
    lanes = model.batch.lanes.expand(len(actions))
    oracle = Oracle(model).at_level(3 if solution.outcomes is not None else 0)
    u2 = oracle.values(lanes, t.new_tensor(actions)[:, None], t.expand(len(actions), -1))[:, AGENT]
    return {"a": actions.tolist(), "u2": u2.tolist(), "chosen": marked[0], "tied": tied}


def _wage_curve(model: Model, a: Tensor, t: Tensor) -> dict[str, Any]:
    params = {name: value[0] for name, value in model.batch.params.items()}
    law = noise_law(model.problem, a, t, params)
    if law.batch_shape.numel() != 1 or law.event_shape or law.has_enumerate_support and model.rule.kind == "exact":  # noqa: RUF021
        return {}
    discrete = law.support.is_discrete
    if discrete:
        reach = 4.5 * float(law.stddev) + 2
        last = min(float(law.mean) + reach, float(getattr(law.support, "upper_bound", np.inf)))
        x = torch.linspace(max(0.0, float(law.mean) - reach), last, POINTS).round().unique()
    else:
        family = family_of(law)
        z = torch.linspace(-12, 12, 2001).clamp(float(family.standard.lower), float(family.standard.upper))
        mass = family.standard.density(z).flatten().cumsum(0)
        ends = family.outcome(z[torch.searchsorted(mass / mass[-1], torch.tensor([5e-4, 1 - 5e-4]))]).flatten()
        x = torch.linspace(float(ends[0]), float(ends[1]), POINTS)
    shape = law.batch_shape
    wage = map_rows(lambda x: call(model.problem.wage, (t, x.reshape(shape)), params).reshape(()), model.maps_nodes, x)  # type: ignore[arg-type]
    density = log_density(law, x.reshape(-1, *shape)).exp().flatten()
    return {"wage": {"x": x.tolist(), "wage": wage.tolist(), "density": density.tolist(), "discrete": discrete}}


def _interpolate(knots: Tensor, values: Tensor, x: Tensor) -> Tensor:
    right = torch.searchsorted(knots, x.reshape(1).double()).clamp(1, len(knots) - 1)
    start, end = knots.gather(0, right - 1), knots.gather(0, right)
    share = ((x - start) / (end - start)).clamp(0, 1)
    return ((1 - share) * values.gather(0, right - 1) + share * values.gather(0, right))[0]
