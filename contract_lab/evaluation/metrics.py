"""The paper's four metrics along a run, with the absolute errors beside them."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from contract_lab.core.competition import Competition
from contract_lab.core.game import Game
from contract_lab.core.modes import entry_point
from contract_lab.core.settings import Integration, Newton
from contract_lab.core.solution import Solution
from contract_lab.core.stored_format import METRICS
from contract_lab.core.variants import Variants
from contract_lab.evaluation.game_scores import EPSILON, game_metrics
from contract_lab.evaluation.reference_choice import Reference
from contract_lab.evaluation.references import Optimum, certified_optima, find_references
from contract_lab.forms.dense.agent import ascend, find_peaks, respond
from contract_lab.kernels.oracle import Oracle, make_oracle
from contract_lab.model.batch import Batch
from contract_lab.model.expectations import AGENT, PRINCIPAL
from contract_lab.model.preflight import build_model
from contract_lab.solvers.dense import route as dense
from contract_lab.solvers.matrix_free.route import responses

ZERO_REFERENCE = 1e-9  # a reference this small, relative to its companions, is zero


@dataclass(frozen=True)
class Score:
    reference: dict[str, Any] | None  # its kind, t, a, u1 and u2
    history: dict[str, list[float]]  # step, each metric, and each with the prefix abs_
    zero_reference: list[str]  # metrics whose denominator is zero, so that only the absolute error means anything
    beaten: bool  # an exact reference pays the principal more than this exact solution does


@entry_point
@torch.no_grad()
def score(
    environments: Sequence[Any],
    solutions: Sequence[Solution],
    settings: Reference,
    *,
    sampled: bool = False,
    compile: bool = True,
) -> list[Score]:
    """Score solutions of one structure. With `sampled`, utilities are those of the held-out sample."""
    first = solutions[0]
    if isinstance(first.problem, Competition | Variants):
        return [_score_by_certificate(solution) for solution in solutions]
    if isinstance(first.problem, Game):
        return [_score_game(solution) for solution in solutions]
    if first.problem.free_schedule:
        return [_score_free_schedule(solution) for solution in solutions]
    batch = Batch([s.problem for s in solutions], [0] * len(solutions), first.t.device)
    crn = (
        first.crn
        if first.crn.method == "monte_carlo" and first.certificate.integration == "sampling"
        else Integration()
    )
    model = build_model(batch, dataclasses.replace(crn, gradient="pathwise", nodes=first.crn.nodes))
    small = dense.fits(model)
    exact = judge = make_oracle(model, compile and small)
    if sampled:
        held_out = dataclasses.replace(first.crn, gradient="pathwise")
        judge = make_oracle(build_model(batch, held_out, prefer_quadrature=False), compile and small)
    judge = judge.at_level(1)
    references = find_references(exact, environments, solutions, settings)
    _replace_beaten_searches(exact, solutions, references, settings)

    # Every step of every run is one point; each run's last is its reported solution.
    counts = [len(s.history.step) for s in solutions]
    lanes = batch.lanes.repeat_interleave(batch.lanes.new_tensor(counts))
    a, t = (torch.cat([getattr(s.history, name) for s in solutions]) for name in "at")
    response = _best_responses(exact, judge, lanes, a, t, small)
    t = model.settle(lanes, response, t).clone()
    t[batch.lanes.new_tensor(counts).cumsum(0) - 1] = torch.stack([s.t.flatten() for s in solutions])
    held, best = judge.values(lanes, a, t), judge.values(lanes, response, t)[:, AGENT]

    blank = Optimum("", a[0] * torch.nan, t[0] * torch.nan)
    a_star, t_star = (torch.stack([getattr(x or blank, name) for x in references]) for name in "at")
    t_star = model.settle(batch.lanes, a_star, t_star)
    star = judge.values(batch.lanes, a_star, t_star)
    errors = [(a - a_star[lanes]).norm(dim=1), (t - t_star[lanes]).norm(dim=1)]
    errors += [(held[:, PRINCIPAL] - star[lanes, PRINCIPAL]).abs(), (held[:, AGENT] - best).abs()]
    sizes = torch.stack([a_star.norm(dim=1), t_star.norm(dim=1), star[:, PRINCIPAL].abs(), star[:, AGENT].abs()], 1)
    absolute = torch.stack(errors, 1)
    relative = absolute / (torch.cat([sizes[lanes, :3], best.abs()[:, None]], 1) + EPSILON)
    is_zero = sizes <= ZERO_REFERENCE * sizes[:, [1, 0, 3, 2]]
    if first.problem.settle is not None:  # there u2 is the reservation utility, up to the error of sampling
        settled = exact.values(batch.lanes, a_star, t_star)[:, AGENT].abs()
        is_zero[:, 3] |= settled <= (1e-2 if model.rule.kind == "sampling" else ZERO_REFERENCE) * sizes[:, 2]

    scores = []
    rows = zip(solutions, references, relative.split(counts), absolute.split(counts), is_zero.tolist(), strict=True)
    for lane, (solution, reference, ratios, gaps, zeros) in enumerate(rows):
        history = {"step": solution.history.step.tolist(), **dict(zip(METRICS, ratios.T.tolist(), strict=True))}
        history |= {f"abs_{name}": column for name, column in zip(METRICS, gaps.T.tolist(), strict=True)}
        described, beaten = None, False
        if reference is not None:
            u1, u2 = star[lane, :2].tolist()
            described = {
                "kind": reference.kind,
                "t": t_star[lane].tolist(),
                "a": a_star[lane].tolist(),
                "u1": u1,
                "u2": u2,
            }
            exact_solve = solution.sensitivity is not None and not sampled and reference.kind != "paper_grid"
            beaten = exact_solve and u1 - solution.u1 > _margin(solution)
        scores.append(
            Score(described, history, [name for name, zero in zip(METRICS, zeros, strict=True) if zero], beaten)
        )
    return scores


def _margin(solution: Solution) -> float:
    """A difference in u1 that neither quadrature nor a search by values can be blamed for."""
    return 1e-5 * (abs(solution.u1) + float(solution.t.abs().max())) + 100 * solution.certificate.integration_error


def _replace_beaten_searches(
    oracle: Oracle, solutions: Sequence[Solution], references: list[Optimum | None], settings: Reference
) -> None:
    """A search by values can stall on a ridge. Where a certified run did better, the certificate stands in."""
    searched = [(lane, x) for lane, x in enumerate(references) if x is not None and x.kind == "search"]
    if searched:
        lanes = oracle.batch.lanes[[lane for lane, _ in searched]]
        a, t = (torch.stack([getattr(x, name) for _, x in searched]) for name in "at")
        values = oracle.at_level(2).values(lanes, a, t)[:, PRINCIPAL].tolist()
        beaten = [
            lane
            for (lane, _), u1 in zip(searched, values, strict=True)
            if solutions[lane].converged and not solutions[lane].u1 - u1 <= _margin(solutions[lane]) / 100
        ]
        for lane, optimum in certified_optima(oracle, solutions, beaten, settings).items():
            if solutions[lane].certificate.integration != "sampling":
                references[lane] = optimum


def _best_responses(exact: Oracle, judge: Oracle, lanes: Tensor, a: Tensor, t: Tensor, small: bool) -> Tensor:
    steps = Newton().inner_steps
    if not small:
        return responses(judge.model, lanes, a, t)
    peaks = find_peaks(exact, lanes, t, 64, 4, steps, a[:, None])
    return ascend(judge, lanes, respond(exact, lanes, t, peaks)[0], t, steps)[0]


def _score_free_schedule(solution: Solution) -> Score:
    """A free schedule is its own reference; only the agent's gain from deviating is measured."""
    gain = max(solution.certificate.deviation_gain, 0.0)
    own = 0.0 if solution.converged else float("nan")
    history: dict[str, list[float]] = {"step": solution.history.step.tolist()}
    history |= {prefix + name: [own] for name in METRICS for prefix in ("", "abs_")}
    history |= {"delta_u2": [gain / (abs(solution.u2 + gain) + EPSILON)], "abs_delta_u2": [gain]}
    reference = {"kind": "certificate", "t": solution.t.tolist(), "a": solution.a.flatten().tolist()}
    return Score(reference | {"u1": solution.u1, "u2": solution.u2} if solution.converged else None, history, [], False)


def _score_by_certificate(solution: Solution) -> Score:
    """The solution is its own reference. Its errors in utility are the most that a principal and an agent gain."""
    u1, u2 = (torch.as_tensor(x, dtype=torch.float64) for x in (solution.u1, solution.u2))
    own, found = 0.0 if solution.converged else math.nan, solution.certificate
    history: dict[str, list[float]] = {"step": [solution.steps]}
    history |= {prefix + name: [own] for name in METRICS for prefix in ("", "abs_")}
    for name, gain, size in (("delta_u1", found.contract_gain, u1), ("delta_u2", found.deviation_gain, u2)):
        history |= {
            name: [max(gain, 0.0) / (float(size.nan_to_num().abs().max()) + EPSILON)],
            f"abs_{name}": [max(gain, 0.0)],
        }
    reference = {"kind": "certificate", "u1": float(u1.sum()), "u2": u2.tolist()}
    reference |= {key: getattr(solution, key).flatten().tolist() for key in ("t", "a")}
    return Score(reference if solution.converged else None, history, [], False)


def _score_game(solution: Solution) -> Score:
    """A game is its own reference."""
    reference = {"kind": "certificate", "u1": solution.u1}
    reference |= {key: getattr(solution, key).flatten().tolist() for key in ("t", "a", "u2")}
    idle, unpaid = not solution.a.any(), solution.u2.abs().max() <= ZERO_REFERENCE * abs(solution.u1)
    zeros = ["err_a"] * idle + ["delta_u2"] * bool(unpaid)
    return Score(reference if solution.converged else None, game_metrics(solution), zeros, False)
