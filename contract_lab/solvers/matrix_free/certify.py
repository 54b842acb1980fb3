"""The checks made after a matrix-free solve."""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor

from contract_lab.core.certificate import Certificate
from contract_lab.core.status import Status
from contract_lab.kernels.oracle import Oracle
from contract_lab.solvers.active import active_bounds
from contract_lab.solvers.implicit import Face
from contract_lab.solvers.matrix_free.objective import PrincipalAt, Stage, State
from contract_lab.solvers.matrix_free.runs import Deviation, row_scales, shortfall, start_count
from contract_lab.solvers.tensors import FAR, REMOTE, TINY, largest, sum_rounding

LISTED = 1000  # entries of the longest vector that a certificate holds


def certify(
    stage: Stage, state: State, x: Tensor, spent: Tensor, deviation: Deviation, lead: Tensor, level: int = 0
) -> list[tuple[Status, Certificate]]:
    """Judge one run for each lane. `lead` is how much more u1 another local solve reached."""
    settings, model = stage.settings, stage.model
    held = stage.agent_at(state.a, x if stage.incentives else x[:, model.batch.n :])
    agent_face = Face(stage.action, state.a, held, settings.cg_steps)
    agent_left = largest(agent_face.newton_step(1e-3).x / stage.action.bounds.size_at(state.a))
    definite, indefinite, curvature = agent_face.definiteness(state.a)
    finite = held.value.isfinite()
    del held, agent_face

    at = PrincipalAt(stage, state, x)
    face, size = Face(stage.choice, x, at, settings.cg_steps), stage.choice.bounds.size_at(x)
    newton = face.newton_step(1e-4)
    scales, worth = row_scales(at)
    missed = shortfall(at, scales)
    # Where CG stopped short, the slope that is left must itself be negligible.
    slope_left = largest(face.tangent(at.gradient) * size) / worth * x.shape[1] ** 0.5
    left = torch.maximum(largest(newton.x / size), torch.where(newton.residual > 1e-2, 1e3 * slope_left, 0.0))
    identified, saddle, weakest = face.definiteness(x)
    # What CG left over may lie along the flattest direction, where it hides the longest step.
    hidden = newton.residual * largest(face.tangent(at.gradient) / size) / weakest.abs()
    left = left + hidden.nan_to_num(0.0) * (identified & (stage.choice.custom is None))
    residual = torch.zeros_like(left)
    if at.adjoint is not None:
        rhs = at.face.tangent(at.in_a.detach())
        moved = at.face.tangent(at.adjoint / at.face.tau + at.agent.curve(at.adjoint)) if stage.action.custom else None
        product = at.face.operator(at.adjoint) if moved is None else at.adjoint / at.face.tau - moved
        residual = (product - rhs).norm(dim=1) / torch.maximum(
            rhs.norm(dim=1), 1e-6 * at.in_a.detach().norm(dim=1) + TINY
        )
    error, shift = _integration(stage, state, x, at, newton.x, level)

    tolerance, watched = settings.tolerance, stage.incentives
    gain_slack = 1e-8 * worth + 8 * sum_rounding(x.shape[1]) * at.value.abs()
    settled = (agent_left <= tolerance) | (not watched)
    ran_off = largest(x / stage.choice.bounds.scale)
    # Far out on an open side, with no slope or curvature left, u1 has only rounded to its supremum.
    bounds = stage.choice.bounds
    open_side = torch.where(x > bounds.centre, bounds.upper, bounds.lower).isinf() & (stage.choice.custom is None)
    remote = largest((x - bounds.centre) / bounds.scale * open_side) > REMOTE
    saturated = remote & (worth <= sum_rounding(x.shape[1]) * at.value.abs() + 1e-140) & ~identified
    failures = {
        Status.UNBOUNDED_AGENT: watched
        & (ran_off < FAR**0.5)
        & (deviation.runaway | (largest(at.a.detach() / stage.action.bounds.scale) >= FAR)),
        Status.NON_FINITE: ~(finite & at.merit.isfinite()),
        Status.UNBOUNDED_PRINCIPAL: saturated | (ran_off >= FAR) | ((ran_off >= FAR**0.5) & (left > 0.1)),
        Status.INFEASIBLE: (missed > tolerance) & ~spent,
        Status.AGENT_DEVIATES: (deviation.gain > deviation.slack) & settled,
        Status.INDEFINITE_HESSIAN: watched & indefinite & settled,
        Status.CG_BREAKDOWN: watched
        & ~definite
        & (curvature < 0)
        & (residual > 1e-7)
        & (settings.cg_steps < 4 * model.batch.n),
        Status.SINGULAR_HESSIAN: watched & ~definite & settled,
        Status.BUDGET_SPENT: spent & ~((left <= tolerance) & (missed <= tolerance) & settled),
        Status.STALLED: ~((left <= tolerance) & settled & (residual <= 1e-7)) | saddle | at.wants_pressure().any(1),
        Status.INTEGRATION_ERROR: (shift > tolerance) & (model.rule.kind == "quadrature"),
        Status.LOCAL_OPTIMUM: lead > gain_slack,
    }
    verdicts = []
    for run in range(len(x)):
        gain, slack = float(deviation.gain[run]), float(deviation.slack[run])
        action = deviation.a[run, :LISTED].tolist() if gain > -torch.inf else None
        active, edges = _active(stage, at, run)
        ties = at.multipliers[run, at.rows.shape[1] - len(at.rivals) :]
        certificate = Certificate(
            principal_stationarity=float(left[run]),
            agent_stationarity=float(agent_left[run]),
            agent_curvature=float(curvature[run]),
            cg_residual=float(residual[run]),
            deviation_gain=0.0 if gain == -torch.inf else gain,
            deviation_action=action,
            tied_actions=[action] if action is not None and abs(gain) <= 10 * slack else [],
            first_order_approach_holds=None if gain != gain else not (gain > slack or bool((ties > 0).any())),
            contract_gain=float(lead[run].clamp_min(0)),
            active=active,
            constraint_violation=float(missed[run]),
            integration=model.rule.kind,
            integration_error=float(error[run]),
            integration_shift=float(shift[run]),
            identified=bool(identified[run]),
            flat_directions=[] if identified[run] else [face.weakest[run, :LISTED].tolist()],
            on_search_edge=edges,
            searched=_searched(stage),
        )
        verdicts.append((next((s for s, failed in failures.items() if failed[run]), Status.CONVERGED), certificate))
    return verdicts


def _integration(
    stage: Stage, state: State, x: Tensor, at: PrincipalAt, step: Tensor, level: int
) -> tuple[Tensor, Tensor]:
    """The error in the utilities, and the move of the optimum under the next rule."""
    model = stage.model
    if model.rule.kind == "exact":
        return torch.zeros_like(at.value), torch.zeros_like(at.value)
    finer = PrincipalAt(dataclasses.replace(stage, nodes=model.nodes(level + 1)), state, x)
    move = Face(stage.choice, x, finer, stage.settings.cg_steps).newton_step(1e-2).x - step
    shift = torch.maximum(
        largest(move / stage.choice.bounds.size_at(x)), largest((finer.a - at.a) / stage.action.bounds.size_at(at.a))
    )
    if model.rule.kind == "sampling":
        return Oracle(model).standard_error(stage.lanes, at.a.detach(), at.t.detach()), shift
    return torch.maximum((finer.merit - at.merit).abs(), (finer.agent.value - at.agent.value).abs()), shift


def _active(stage: Stage, at: PrincipalAt, run: int) -> tuple[dict[str, float], list[str]]:
    problem = stage.model.batch.problems[int(stage.lanes[run])]
    t, a = at.t.detach()[run].cpu(), stage.action.bounds.clamp(at.a.detach())[run].cpu()
    active, edges = active_bounds(problem.contract_box, "t", t, at.gradient[run, -len(t) :].abs().cpu())
    if problem.target_action is None:
        pressure = at.in_a.detach() if at.adjoint is None else at.in_a.detach() + at.agent.curve(at.adjoint)
        action_active, action_edges = active_bounds(problem.action_box, "a", a, pressure[run].abs().cpu())
        active, edges = active | action_active, edges + action_edges
    multipliers = at.multipliers[run].tolist()
    named = list(zip(stage.model.constraint_names, multipliers, strict=False))
    named += [(f"no deviation to rival peak {k + 1}", multipliers[k - len(at.rivals)]) for k in range(len(at.rivals))]
    return active | {name: value for name, value in named if value != 0}, edges


def _searched(stage: Stage) -> str:
    if not stage.settings.global_search:
        return "one start only: distant actions and contracts were not looked at"
    starts = start_count(stage)
    return f"{3 * starts} climbs from random actions and {starts} local solve(s); the problem is not scanned densely"
