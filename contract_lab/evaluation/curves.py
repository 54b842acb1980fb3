"""The wage schedule, the outcome's density and the agent's utility at a solution, as plain lists for figures."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical

from contract_lab.core.choice_solution import ChoiceSolution
from contract_lab.core.competition_solution import CompetitionSolution
from contract_lab.core.game import Game
from contract_lab.core.modes import entry_point
from contract_lab.core.problem import call
from contract_lab.core.repeated_solution import RepeatedSolution
from contract_lab.core.settings import Integration
from contract_lab.core.solution import Solution
from contract_lab.core.variant_solutions import VariantSolution
from contract_lab.evaluation.choice_curves import choice_curves
from contract_lab.evaluation.competition_curves import competition_curves
from contract_lab.evaluation.game_scores import deviation_curves
from contract_lab.evaluation.repeated_curves import repeated_curves
from contract_lab.kernels.oracle import Oracle
from contract_lab.model.batch import Batch
from contract_lab.model.expectations import AGENT, Model, map_rows, noise_law, shaped_action
from contract_lab.model.precision import model_context
from contract_lab.model.preflight import build_model
from contract_lab.noise.applied_laws import Empirical, Sure
from contract_lab.noise.branches import Branch, branches_of, is_continuous
from contract_lab.noise.coordinates import Continuous, Count, Listed, coordinates_of, is_listable
from contract_lab.noise.counts import log_density
from contract_lab.noise.laws import states
from contract_lab.noise.quantiles import at_scores

CURVE_POINTS, BINS = 201, 25


@entry_point
@torch.no_grad()
def curves(solution: Solution, kinds: Collection[str] = ("wage", "agent", "actions")) -> dict[str, Any]:
    """`agent` for a scalar action, and `wage` where the problem states one for a scalar outcome."""
    return _kind_curves(solution, kinds)


@functools.singledispatch
def _kind_curves(solution: Solution, kinds: Collection[str]) -> dict[str, Any]:
    return _curves(solution, kinds)


@_kind_curves.register
def _(solution: RepeatedSolution, kinds: Collection[str]) -> dict[str, Any]:
    return repeated_curves(solution, kinds) | _first_wages(solution, kinds)


@_kind_curves.register
def _(solution: CompetitionSolution, kinds: Collection[str]) -> dict[str, Any]:
    of_agents = _curves(solution, kinds) if isinstance(solution.problem, Game) else {}
    return competition_curves(solution, kinds) | of_agents


@_kind_curves.register
def _(solution: ChoiceSolution, kinds: Collection[str]) -> dict[str, Any]:
    return choice_curves(solution, kinds) | _curves(solution, {"wage"} & set(kinds))


@_kind_curves.register
def _(solution: VariantSolution, kinds: Collection[str]) -> dict[str, Any]:
    """A shared contract's wage, with the outcomes of the variant who brings her least."""
    if solution.breakdown()["has_menu"]:
        return {}
    is_in = solution.a[..., None].flatten(1).isfinite().all(1)
    row = int(solution.each_u1.where(is_in, torch.inf).argmin())
    member = solution.problem.members[row]
    fields = {field.name: getattr(solution, field.name) for field in dataclasses.fields(Solution)}
    fields |= {"problem": member, "a": shaped_action(member, solution.a[row])}
    found = _curves(Solution(**fields), {"wage"} & set(kinds))
    return {kind: curve | {"of_worst": solution.problem.noun} for kind, curve in found.items()}


def _first_wages(solution: RepeatedSolution, kinds: Collection[str]) -> dict[str, Any]:
    """Those of the first period's likeliest plan, with the chances under its action."""
    if "wage" not in kinds or not solution.feasible or solution.outcomes is None:
        return {}
    plan, labels = solution.policy()[0], solution.problem.outcome_labels
    count, chances = len(plan.wages), solution.stage.chances[plan.action]
    x = solution.outcomes.flatten().tolist() if solution.outcomes.numel() == count else list(range(count))
    curve = {"x": x, "wage": plan.wages.tolist(), "density": chances.tolist(), "discrete": True}
    return {"wage": curve | {"labels": labels, "first_period": True}}


def _curves(solution: Solution, kinds: Collection[str]) -> dict[str, Any]:
    problem, t = solution.problem, solution.t
    if isinstance(problem, Game):
        return {"agents": deviation_curves(solution)} if "agent" in kinds else {}
    has_wage = "wage" in kinds and problem.noise is not None and (problem.wage or solution.outcomes) is not None
    several_signals = solution.outcomes is not None and solution.outcomes[0].numel() > 1
    if several_signals or not (has_wage or "agent" in kinds):
        return {}
    if (solution.a.numel() != 1 and not isinstance(solution, ChoiceSolution)) or not (
        t.isfinite().all() and solution.a.isfinite().all()
    ):
        return {}
    if solution.outcomes is not None:  # a free schedule becomes an ordinary function of the outcome
        outcomes, t = solution.outcomes.flatten().double(), t[:1]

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
    actions = np.union1d(np.linspace(lower, upper, CURVE_POINTS), marked)
    lanes = model.batch.lanes.expand(len(actions))
    oracle = Oracle(model).at_level(3 if solution.outcomes is not None else 0)
    u2 = oracle.values(lanes, t.new_tensor(actions)[:, None], t.expand(len(actions), -1))[:, AGENT]
    return {"a": actions.tolist(), "u2": u2.tolist(), "chosen": marked[0], "tied": tied}


def _wage_curve(model: Model, a: Tensor, t: Tensor) -> dict[str, Any]:
    params = {name: value[0] for name, value in model.batch.params.items()}
    law = noise_law(model.problem, a, t, params)
    tabled = isinstance(law, Categorical | Bernoulli)
    if law.batch_shape.numel() != 1 or law.event_shape or (is_listable(law) and not tabled):
        return {}
    x, density, discrete = _chances(law) if tabled else _density_curve(law)
    shape = law.batch_shape
    wage = map_rows(lambda x: call(model.problem.wage, (t, x.reshape(shape)), params).reshape(()), model.maps_nodes, x)  # type: ignore[arg-type]
    curve = {"x": x.tolist(), "wage": wage.tolist(), "density": density.tolist(), "discrete": discrete}
    return {"wage": curve | {"labels": model.problem.outcome_labels}}


def _density_curve(law: Any) -> tuple[Tensor, Tensor, bool]:
    """Outcomes, their density, and whether they are counts. An atom has no density, and a sample has a histogram."""
    branches = branches_of(law)
    discrete = all(not is_continuous(block) for branch in branches for block in branch.blocks)
    ends = torch.cat([_likely_outcomes(branch) for branch in branches])
    x = torch.linspace(float(ends.min()), float(ends.max()), CURVE_POINTS)
    if isinstance(law, Sure):  # The wage is drawn on both sides of the one outcome.
        steps = torch.arange(-CURVE_POINTS // 2, CURVE_POINTS // 2 + 1) / (CURVE_POINTS // 2)
        return law.value.item() + (abs(law.value.item()) or 1.0) * steps, (steps == 0).to(steps), True
    if isinstance(law, Empirical):
        sample, chances = law.listed()
        heights, edges = torch.histogram(law.loc + law.scale * sample[:, 0], BINS, weight=chances, density=True)
        return x, heights[torch.bucketize(x, edges[1:-1])], False
    x = x.round().unique() if discrete else x
    if not states(law, "log_prob"):
        return x, torch.zeros_like(x), discrete
    return x, log_density(law, x.reshape(-1, *law.batch_shape)).exp().flatten().nan_to_num(0.0, 0.0), discrete


def _likely_outcomes(branch: Branch) -> Tensor:
    """The two ends of all but a thousandth of a branch's mass."""
    coordinates = coordinates_of(branch, tabled=True)
    ends = []
    for factor in coordinates.factors:
        if isinstance(factor, Continuous):
            ends.append(factor.family.outcome(at_scores(factor.family.standard, torch.tensor([-3.3, 3.3]))))
        elif isinstance(factor, Count):
            ends.append(torch.stack(factor.window(0.5, float(CURVE_POINTS))))
        else:
            ends.append(factor.rows()[[0, -1], 0] if isinstance(factor, Listed) else factor.values[[0, -1]])  # type: ignore[attr-defined]
    return torch.cat([coordinates.outcome([end[side] for end in ends]).flatten().double() for side in (0, 1)])


def _chances(law: Any) -> tuple[Tensor, Tensor, bool]:
    x = law.enumerate_support(expand=False).flatten()
    return x, law.log_prob(x).exp().flatten(), True


def _interpolate(knots: Tensor, values: Tensor, x: Tensor) -> Tensor:
    right = torch.searchsorted(knots, x.reshape(1).double()).clamp(1, len(knots) - 1)
    start, end = knots.gather(0, right - 1), knots.gather(0, right)
    share = ((x - start) / (end - start)).clamp(0, 1)
    return ((1 - share) * values.gather(0, right - 1) + share * values.gather(0, right))[0]
