"""Measure a large problem's candidates in plain torch, with no Hessian."""

from __future__ import annotations

import torch

from contract_lab.core.certificate import Certificate
from contract_lab.kernels.oracle import Oracle
from contract_lab.solvers.implicit import Face
from contract_lab.solvers.matrix_free.objective import PrincipalAt, Stage, State
from contract_lab.solvers.matrix_free.route import LargeProposal, state_of
from contract_lab.solvers.matrix_free.runs import row_scales, shortfall, start_count
from contract_lab.solvers.matrix_free.statics import Sensitivity
from contract_lab.solvers.tensors import FAR, REMOTE, TINY, largest, remoteness, sum_rounding, take
from contract_lab.verify.active_bounds import active_bounds
from contract_lab.verify.findings import Findings, Look

LISTED = 1000  # entries of the longest vector that a certificate holds


def examine_large(proposal: LargeProposal, look: Look) -> list[Findings]:
    settings, model, rows = proposal.assignment.settings, look.model, look.rows
    stage = Stage(model, settings, proposal.lanes[rows], model.nodes(), proposal.assignment.incentives)
    state, x = state_of(proposal.state, rows), proposal.x[rows]
    deviation, lead = take(proposal.deviation, rows), proposal.lead[rows]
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
    values = Oracle(model).values(stage.lanes, state.a, model.settle(stage.lanes, state.a, proposal.t[rows])).tolist()
    gain_slack = 1e-8 * worth + 8 * sum_rounding(x.shape[1]) * at.value.abs()
    ran_off = largest(x / stage.choice.bounds.scale)
    # Far out on an open side, with no slope or curvature left, u1 has only rounded to its supremum.
    remote = (remoteness(stage.choice.bounds, x) > REMOTE) & (stage.choice.custom is None)
    saturated = remote & (worth <= sum_rounding(x.shape[1]) * at.value.abs() + 1e-140) & ~identified
    agent_ran_off = deviation.runaway | (largest(at.a.detach() / stage.action.bounds.scale) >= FAR)
    agent_unbounded = stage.incentives & (ran_off < FAR**0.5) & agent_ran_off
    principal_unbounded = saturated | (ran_off >= FAR) | ((ran_off >= FAR**0.5) & (left > 0.1))
    cg_failed = ~definite & (curvature < 0) & (residual > 1e-7) & (settings.cg_steps < 4 * model.batch.n)
    unsettled = ~(residual <= 1e-7) | saddle | at.wants_pressure().any(1)
    lead = torch.fmax(lead, _release_gain(stage, state, x, at))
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
            identified=bool(identified[run]),
            flat_directions=[] if identified[run] else [face.weakest[run, :LISTED].tolist()],
            on_search_edge=edges,
            searched=_searched(stage),
            evidence="search" if settings.global_search else "local",
        )
        one = torch.tensor([run], device=x.device)
        verdicts.append(
            Findings(
                u1=values[run][0],
                u2=values[run][1],
                certificate=certificate,
                allowed=settings.tolerance,
                move=float(left[run] + agent_left[run] * stage.incentives + missed[run]),
                stakes=float(worth[run]),
                deviation_slack=slack,
                gain_slack=float(gain_slack[run]),
                finite=bool(finite[run] & at.merit[run].isfinite()),
                agent_unbounded=bool(agent_unbounded[run]),
                principal_unbounded=bool(principal_unbounded[run]),
                indefinite=bool(indefinite[run]),
                singular=not definite[run],
                cg_failed=bool(cg_failed[run]),
                unsettled=bool(unsettled[run]),
                sensitivity=Sensitivity(stage.only(one), state_of(state, one), x[one]) if stage.incentives else None,
            )
        )
    return verdicts


def _release_gain(stage: Stage, state: State, x: torch.Tensor, at: PrincipalAt) -> torch.Tensor:
    """[runs] the most that u1 gains by moving the entries that have no slope, as far as their slope then is uphill."""
    best, idle = torch.full_like(at.value, torch.nan), at.gradient == 0
    if not (stage.agent_responds and stage.action.has_edges and idle.any()):
        return best
    for share in (0.1, 0.3, 1.0, -0.1, -0.3, -1.0):
        move = share * stage.choice.bounds.size_at(x) * idle
        uphill = PrincipalAt(stage, state, stage.choice.project(x + move)).gradient * move > 0
        best = torch.fmax(best, PrincipalAt(stage, state, stage.choice.project(x + move * uphill)).value - at.value)
    return best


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
