"""The four metrics of a game, and each agent's utility against its own action."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.domains import Choices
from contract_lab.core.settings import Integration, Newton
from contract_lab.core.solution import Solution
from contract_lab.core.stored_format import METRICS
from contract_lab.forms.dense.agent import find_peaks
from contract_lab.kernels.oracle import Oracle
from contract_lab.model.batch import Batch
from contract_lab.model.expectations import AGENT, PRINCIPAL
from contract_lab.model.games import EACH_AGENT, BeliefModel, GameModel
from contract_lab.model.preflight import build_model
from contract_lab.solvers.games import small

EPSILON = 1e-12  # the paper's guard against a zero denominator
SCANNED, DEVIATION_POINTS = 64, 201
DRAWN_AGENTS = 4


def _model_of(solution: Solution) -> GameModel:
    model = build_model(Batch([solution.problem], [0], solution.t.device), Integration())
    assert isinstance(model, GameModel)
    return model


def game_metrics(solution: Solution) -> dict[str, list[float]]:
    """Distances to the final answer at each step, and the most that an agent gains there by deviating."""
    model, history = _model_of(solution), solution.history
    a, t = history.a.double(), history.t
    u1 = Oracle(model).values(model.batch.lanes.expand(len(a)), a, t)[:, PRINCIPAL]
    gains = _gains(model, a, t)
    gains[-1] = max(solution.certificate.deviation_gain, 0.0)
    errors = ((a - a[-1]).norm(dim=1), (t - t[-1]).norm(dim=1), (u1 - u1[-1]).abs(), gains)
    sizes = (a[-1].norm(), t[-1].norm(), u1[-1].abs(), solution.u2.abs().max())
    metrics: dict[str, list[float]] = {"step": history.step.tolist()}
    for name, error, size in zip(METRICS, errors, sizes, strict=True):
        metrics |= {name: (error / (size + EPSILON)).tolist(), f"abs_{name}": error.tolist()}
    return metrics


def _gains(model: GameModel, a: Tensor, t: Tensor) -> Tensor:
    """[steps] NaN for a game that is too large to scan at every step."""
    if isinstance(model.problem.action_box, Choices) or not small.fits(model):
        return torch.full_like(a[:, 0], torch.nan)
    oracle, lanes, believed = Oracle(BeliefModel(model)), model.batch.lanes.expand(len(a)), torch.cat([t, a], 1)
    best = find_peaks(oracle, lanes, believed, SCANNED, 1, Newton().inner_steps).value[:, 0]
    return (best - oracle.values(lanes, a, believed)[:, AGENT]).clamp_min(0)


def deviation_curves(solution: Solution) -> list[dict[str, Any]]:
    """For up to a few agents, evenly chosen, whose action is one number: utility against it while the others hold."""
    box, a = solution.problem.action_box, solution.a.flatten()
    if isinstance(box, Choices) or box.size != box.shape[0] or not (a.isfinite().all() and solution.t.isfinite().all()):
        return []
    model, found = _model_of(solution), []
    reach = 1.5 * float(a.abs().max()) or float(box.scale.max())
    for agent in np.unique(np.linspace(0, len(a) - 1, min(len(a), DRAWN_AGENTS)).round().astype(int)).tolist():
        chosen = float(a[agent])
        tied = [
            other[agent]
            for other in solution.certificate.tied_actions
            if abs(other[agent] - chosen) > reach / DEVIATION_POINTS
        ]
        ends = max(box.lower.item(agent), chosen - reach), min(box.upper.item(agent), chosen + reach / 2)
        own = a.new_tensor(np.union1d(np.linspace(*ends, DEVIATION_POINTS), [chosen, *tied]))
        profiles = a.repeat(len(own), 1).index_copy(1, torch.tensor([agent], device=a.device), own[:, None])
        contracts = solution.t.flatten().expand(len(own), -1)
        u2 = model.evaluate(model.batch.lanes.expand(len(own)), profiles, contracts, model.nodes(), EACH_AGENT)[
            :, agent
        ]
        found.append({"agent": agent, "a": own.tolist(), "u2": u2.tolist(), "chosen": chosen, "tied": tied})
    return found
