"""The checks made after a solve, which alone can set `converged`."""

from __future__ import annotations

import dataclasses
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from contract_lab.core.certificate import Certificate
from contract_lab.core.status import Status
from contract_lab.kernels.oracle import Jet
from contract_lab.model.batch import Bounds
from contract_lab.solvers.active import active_bounds
from contract_lab.solvers.cg import conjugate_gradient
from contract_lab.solvers.dense.agent import distance, free_actions, newton_step
from contract_lab.solvers.dense.expansion import NEAR_RIVAL, Expansion, Task, expand, joint_bounds
from contract_lab.solvers.dense.local import WALLS, End, Runs
from contract_lab.solvers.dense.search import RUGGED, deviation_slack, widened
from contract_lab.solvers.dense.step import Step, plan_step, u1_rounding, violation
from contract_lab.solvers.dense.trials import fine_peaks
from contract_lab.solvers.tensors import FAR, REMOTE, ROUNDING, TINY, choose, eigh, gain_slack, largest, outer, times

FLAT = 1e-8  # curvature, relative to the terms that make it up, below which a direction is flat


@dataclasses.dataclass(frozen=True)
class Verdicts:
    statuses: list[Status]
    certificates: list[Certificate]
    at: Expansion
    step: Step


def certify(task: Task, runs: Runs, tried: Tensor) -> Verdicts:
    """Judge one run for each lane. `tried` is the best u1 that any other contract gave."""
    at, tolerance = expand(task, runs.point), task.settings.tolerance
    step, distance_left, adrift = _stationarity(task, at, runs.multipliers, tolerance)
    violations = violation(at, step.row_scale)
    measures = {
        "end": runs.end,
        "z": at.point.z,
        "finite": at.u1.value.isfinite() & at.u2.value.isfinite() & step.worth.isfinite(),
        "stationarity": distance_left,
        "allowed": _allowed_distance(at, step, tolerance),
        "violation": violations.amax(1),
        "stated_violation": violations[:, task.oracle.batch.n :].amax(1),
        "contract_gain": (tried - at.u1.value).clamp_min(0),
        "gain_slack": gain_slack(at.u1.value, step.stakes),
        **_agent_measures(task, at),
        **_deviation_measures(task, at),
        **_shape_measures(task, at, step, adrift),
        **_integration_measures(task, at, step),
        **_multipliers(task, at, step),
    }
    if task.oracle.model.rule.score:
        # This estimator's root is not the top of the sampled values, and it jumps wherever a draw crosses a kink.
        # Neither is evidence of anything while it stays inside the sampling error.
        measures["gain_slack"] = measures["integration_error"] + step.stakes * measures["shift"].clamp(1e-4, 1e-2) / 10
        measures["allowed"] = torch.maximum(measures["allowed"], measures["shift"].clamp_max(1e-2))
    columns = {name: values.tolist() for name, values in measures.items()}
    statuses, certificates = [], []
    for lane, *row in zip(at.point.lanes.tolist(), *columns.values(), strict=True):
        measured = SimpleNamespace(**dict(zip(columns, row, strict=True)))
        statuses.append(_status(task, measured))
        certificates.append(_certificate(task, lane, measured))
    return Verdicts(statuses, certificates, at, step)


def _stationarity(task: Task, at: Expansion, guess: Tensor, tolerance: float) -> tuple[Step, Tensor, Tensor]:
    """One more Newton step, its length, and whether it is adrift: long, yet gaining under 1e-12 of u1's scale.

    Such a step runs along a flat direction, so it is measured again with that direction damped.
    """
    bounds, radius = joint_bounds(task, at.point), torch.ones_like(at.u1.value)
    step = plan_step(at, bounds, guess, radius)
    if ((step.multipliers.sign() != guess.sign()) & (largest(step.move) > 1e-3 * tolerance)[:, None]).any():
        step = plan_step(at, bounds, step.multipliers, radius)
    length = largest(step.move)
    flat = (length > tolerance) & (
        step.gain.abs() * step.worth <= 4 * u1_rounding(at) + gain_slack(at.u1.value, step.stakes) / 1e3
    )
    if flat.any():
        damped = plan_step(at, bounds, step.multipliers * (step.move.abs() < 1).all(1, keepdim=True), radius, floor=0.1)
        length = torch.where(flat, largest(damped.move), length)
        step = step._replace(multipliers=torch.where(flat[:, None], damped.multipliers, step.multipliers))
    return step, length, flat


def _allowed_distance(at: Expansion, step: Step, tolerance: float) -> Tensor:
    """The tolerance, widened where a large constant in a utility leaves float64 fewer digits."""
    n = at.point.piece.shape[1]
    lost = ROUNDING * at.u1.value.abs() / step.worth
    lost = lost + ROUNDING * at.u2.value.abs() / (step.row_scale[:, :n] * at.size[:, :n]).amax(1)
    return lost.nan_to_num(0.0).clamp(tolerance, max(tolerance, 1e-5))


def _remoteness(bounds: Bounds, x: Tensor) -> Tensor:
    """[runs] how many scales x lies from the centre towards an open side."""
    open_side = torch.where(x > bounds.centre, bounds.upper, bounds.lower).isinf()
    return largest((x - bounds.centre) / bounds.scale * open_side)


def _agent_measures(task: Task, at: Expansion) -> dict[str, Tensor]:
    n = task.oracle.batch.n
    a, bounds = at.point.z[:, :n], task.oracle.batch.action[at.point.lanes]
    jet = Jet(at.u2.value, at.u2.gradient[:, :n], at.u2.hessian[:, :n, :n])
    step, size = newton_step(bounds, a, jet)
    free = free_actions(bounds, a, jet.gradient)
    stakes = largest(largest(at.u2.hessian[:, :n] * at.size[:, None] * size[..., None]))
    scaled = jet.hessian * outer(size * free)
    flattest = eigh(scaled - torch.diag_embed(~free * (stakes[:, None] + scaled.abs().sum((1, 2))[:, None] + TINY)))[0]
    raw = jet.hessian * outer(free)
    curvature = eigh(raw - torch.diag_embed(~free * (2 * raw.abs().sum((1, 2))[:, None] + TINY)))[0][:, -1]
    singular = free.any(1) & (flattest[:, -1].abs() <= 1e-9 * stakes)
    # Where the agent is indifferent a Newton step means nothing, so measure the slope against the stakes.
    length = torch.where(singular, largest(jet.gradient * size * free) / (stakes + TINY), largest(step))
    rhs = at.u1.gradient[:, :n] * size * free
    adjoint = conjugate_gradient(lambda v: -times(scaled, v), rhs, 4 * n + 4, relative=1e-13)
    remote = _remoteness(bounds, a)
    return {
        "agent_stationarity": length,
        "curvature": curvature.masked_fill(~free.any(1), torch.nan),
        "nearly_singular": free.any(1) & (flattest[:, -1].abs() <= 1e-3 * stakes),
        "indefinite": free.any(1) & (flattest[:, -1] > 1e-9 * stakes),
        "cg_residual": (times(scaled, adjoint.x) + rhs).norm(dim=1) / (rhs.norm(dim=1) + TINY),
        # Far out on a plateau, the utility has only rounded to its supremum.
        "agent_escapes": (remote > REMOTE) & (stakes <= ROUNDING * at.u2.value.abs() + TINY),
    }


def _deviation_measures(task: Task, at: Expansion) -> dict[str, Tensor]:
    point, n = at.point, task.oracle.batch.n
    if not (task.settings.global_search and task.incentives):
        never, slack = torch.zeros_like(at.concave), torch.zeros_like(at.u2.value)
        return {"peaks": point.rivals, "gains": point.rivals[..., 0], "deviation_slack": slack, "agent_runs": never}
    peaks = fine_peaks(task, point.lanes, point.z, point.rivals)
    slack = deviation_slack(task, point, peaks.a[:, 0])
    # A neighbouring peak is the action's own; how far off it is shows in the agent's stationarity.
    apart = distance(task.oracle.batch.action[point.lanes], point.z[:, :n], peaks.a)
    gains = peaks.value - at.u2.value[:, None]
    others = (apart > 10 * task.settings.tolerance) & ((apart > NEAR_RIVAL) | (gains > slack[:, None]))
    gains = gains.masked_fill(~others, -torch.inf)
    return {"peaks": peaks.a, "gains": gains, "deviation_slack": slack, "agent_runs": peaks.runaway}


def _shape_measures(task: Task, at: Expansion, step: Step, adrift: Tensor) -> dict[str, Tensor]:
    """Curvature of the principal's objective along the directions that keep the binding limits."""
    n, count = task.oracle.batch.n, at.size.shape[1]
    across = torch.eye(count).to(at.size) - step.tangent
    values, vectors = eigh(step.tangent @ step.hessian @ step.tangent - 1e4 * across)
    directions = vectors.mT
    pull = (directions.abs() * (at.u1.gradient * at.size).abs()[:, None]).sum(2) / step.worth[:, None]
    terms = (times(step.hessian_terms[:, None], directions.abs()) * directions.abs()).sum(2) + pull
    flat = values.abs() <= FLAT * terms + 1e-11
    flat |= adrift[:, None] & (values.abs() <= values.abs().amin(1, keepdim=True))
    moves = (directions * at.size[:, None])[..., n:]
    remote = _remoteness(task.oracle.batch.contract[at.point.lanes], at.point.z[:, n:])
    return {
        "flat": flat & (largest(directions[..., n:]) > 1e-3),
        "directions": moves / (moves.norm(dim=2, keepdim=True) + TINY),
        "contract_is_huge": remote > FAR**0.5,
        "principal_escapes": (remote > FAR)
        | ((remote > REMOTE) & (step.worth <= ROUNDING * at.u1.value.abs() + 2 * TINY)),
    }


def _integration_measures(task: Task, at: Expansion, step: Step) -> dict[str, Tensor]:
    oracle, n, zero = task.oracle, task.oracle.batch.n, torch.zeros_like(at.u1.value)
    if oracle.model.rule.kind == "exact":
        return {"integration_error": zero, "shift": zero, "drift": zero}
    finer_task = dataclasses.replace(task, oracle=oracle.at_level(oracle.level + 1))
    finer = expand(finer_task, at.point)
    error = torch.maximum((finer.u1.value - at.u1.value).abs(), (finer.u2.value - at.u2.value).abs())
    if oracle.model.rule.kind == "sampling":
        error = oracle.standard_error(at.point.lanes, at.point.z[:, :n], at.point.z[:, n:])
    bounds = joint_bounds(task, at.point)
    again = plan_step(finer, bounds, step.multipliers, torch.ones_like(zero), floor=1e-4)
    before, arrived = step, largest(step.move) + step.leftover <= 1e-9
    if not arrived.all():
        before = choose(arrived, step, plan_step(at, bounds, step.multipliers, torch.ones_like(zero), floor=1e-4))
    shift = largest(again.move - before.move) + (again.leftover - before.leftover).abs()
    drift = (finer.u1.value - at.u1.value).abs() / (step.stakes + at.u1.value.abs())
    return {"integration_error": error, "shift": shift, "drift": drift}


def _multipliers(task: Task, at: Expansion, step: Step) -> dict[str, Tensor]:
    """In the problem's own units: what u1 gains for each unit by which a limit is relaxed."""
    n, count = task.oracle.batch.n, at.size.shape[1]
    of_bounds = step.multipliers[:, :count].abs() * step.worth[:, None] / at.size
    of_rows = step.multipliers[:, count:] * step.worth[:, None] / step.row_scale
    tight = (at.rows.value.abs() <= 1e-7 * step.row_scale + at.rounding) & (at.lower == 0)
    # A held action is fixed in the step, so its bound's value comes from the Lagrangian's slope.
    pressure = (at.u1.gradient + times(at.rows.gradient.mT, of_rows))[:, :n].abs()
    of_bounds = torch.cat([torch.where(at.point.piece != 0, pressure, of_bounds[:, :n]), of_bounds[:, n:]], 1)
    return {
        "of_bounds": of_bounds,
        "of_rows": of_rows[:, n + 1 :],
        "tight": tight[:, n + 1 :],
        "presses": step.multipliers[:, count + n + 1 :].abs() > 1e-9,
        "rivals": at.point.rivals,
    }


def _status(task: Task, m: Any) -> Status:
    if (m.agent_runs or (m.agent_escapes and task.incentives)) and not m.contract_is_huge:
        return Status.UNBOUNDED_AGENT
    if not m.finite or m.end == End.NON_FINITE:
        return Status.NON_FINITE
    if m.end == End.RUNAWAY or m.principal_escapes or m.agent_runs:
        return Status.UNBOUNDED_PRINCIPAL
    if not m.violation <= m.allowed and m.end != End.BUDGET:
        return Status.INFEASIBLE
    agent_settled = m.agent_stationarity <= m.allowed or not task.incentives
    if max(m.gains, default=0.0) > m.deviation_slack and (agent_settled or m.end != End.BUDGET):
        return Status.AGENT_DEVIATES
    if task.incentives and m.indefinite and agent_settled:
        return Status.INDEFINITE_HESSIAN
    if not (m.stationarity <= m.allowed and m.violation <= m.allowed and agent_settled):
        if m.end == End.BUDGET:
            return Status.BUDGET_SPENT
        return Status.SINGULAR_HESSIAN if m.nearly_singular and task.incentives else Status.STALLED
    if task.oracle.model.rule.kind == "quadrature" and not max(m.shift, m.drift) <= m.allowed:
        return Status.INTEGRATION_ERROR
    return Status.LOCAL_OPTIMUM if m.contract_gain > m.gain_slack else Status.CONVERGED


def _certificate(task: Task, lane: int, m: Any) -> Certificate:
    model, n = task.oracle.model, task.oracle.batch.n
    problem = model.batch.problems[lane]
    active, edges = active_bounds(problem.contract_box, "t", m.z[n:], m.of_bounds[n:])
    if problem.target_action is None:
        action_active, action_edges = active_bounds(problem.action_box, "a", m.z[:n], m.of_bounds[:n])
        active, edges = active | action_active, edges + action_edges
    names = [f"no deviation to a = {', '.join(f'{x:.6g}' for x in rival)}" for rival in m.rivals]
    limits = [*names, *model.constraint_names, *["a kink in the utilities"] * WALLS][: len(m.tight)]
    for name, tight, value in zip(limits, m.tight, m.of_rows, strict=True):
        if tight:
            active[name] = active.get(name, 0.0) + value
    searched = task.settings.global_search and task.incentives
    others = [(gain, peak) for gain, peak in zip(m.gains, m.peaks, strict=True) if gain > -torch.inf]
    gain, action = others[0] if others else (0.0 if searched else torch.nan, None)
    tie_binds = any(tight and presses for tight, presses, _ in zip(m.tight, m.presses, names, strict=False))
    flat = [direction for direction, is_flat in zip(m.directions, m.flat, strict=True) if is_flat]
    return Certificate(
        principal_stationarity=m.stationarity,
        agent_stationarity=m.agent_stationarity,
        agent_curvature=m.curvature,
        cg_residual=m.cg_residual,
        deviation_gain=gain,
        deviation_action=action,
        tied_actions=[peak for gain, peak in others if abs(gain) <= 10 * m.deviation_slack],
        first_order_approach_holds=not (tie_binds or gain > m.deviation_slack) if searched else None,
        contract_gain=m.contract_gain,
        active=active,
        constraint_violation=m.stated_violation,
        integration=model.rule.kind,
        integration_error=m.integration_error,
        integration_shift=m.shift,
        identified=not flat,
        flat_directions=flat,
        on_search_edge=edges,
        searched=_searched(task),
    )


def _searched(task: Task) -> str:
    settings = task.settings
    if not settings.global_search:
        return "one start only: distant actions and contracts were not looked at"
    return (
        f"{task.scan_points(True)} actions over the whole domain (an open side to 1e6 scales), the best peaks "
        f"polished; {settings.contract_scan} contracts, {settings.starts} local solves "
        f"({widened(task).settings.starts} more if they find {RUGGED} optima), and probes around the best"
    )
