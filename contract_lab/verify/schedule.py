"""Measure a free schedule."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from contract_lab.core.certificate import Certificate
from contract_lab.solvers.schedule import conditions
from contract_lab.solvers.schedule.candidates import relaxation_gains
from contract_lab.solvers.schedule.dual import index_of
from contract_lab.solvers.schedule.grids import halved, on_panels
from contract_lab.solvers.schedule.route import ScheduleProposal
from contract_lab.solvers.schedule.search import CANDIDATES, Polished, Setting, free_unknowns, newton_move
from contract_lab.solvers.tensors import TINY
from contract_lab.verify.active_bounds import active_bounds
from contract_lab.verify.findings import Findings, Look


def examine_schedule(proposal: ScheduleProposal, look: Look) -> list[Findings]:
    setting, polished, ceilings = proposal.setting, proposal.polished, proposal.ceilings
    economy, fit, tolerance = setting.economy, polished.fit, setting.settings.tolerance
    design, searched = fit.design, setting.settings.global_search
    gain = float(polished.gains[0]) if len(polished.gains) else 0.0 if searched else math.nan
    measures = _agent_measures(setting, polished) | _integration_measures(setting, polished)
    shift = measures.pop("integration_shift", 0.0) * look.independent
    measures["principal_stationarity"] = max(measures["principal_stationarity"], shift)
    if not fit.solved:
        measures["constraint_violation"] = math.inf
    names = ["participation", None, *(f"no deviation to a = {rival:.6g}" for rival in design.actions[1:].tolist())]
    active = {name: value for name, value in zip(names, design.y.tolist(), strict=True) if name and value}
    index = index_of(fit.rows, fit.dual.y)[0]
    for side, end, limit in ((">=", 0, economy.floor), ("<=", 1, economy.cap)):
        pressure = (1 - index / setting.curve.ends[end]) * (1 - 2 * end) * setting.curve.price
        if math.isfinite(limit) and (pressure > 0).any():
            active[f"wage {side} {limit:.6g}"] = float(fit.rows.mass[0] @ pressure.clamp_min(0))
    edges: list[str] = []
    if economy.problem.target_action is None:
        bounds, edges = active_bounds(
            economy.problem.action_box, "a", design.actions[:1].cpu(), [measures.pop("pressure")]
        )
        active |= bounds
    measures.pop("pressure", None)
    holds = len(design.actions) == 1 and gain <= fit.slack
    if holds and searched and economy.problem.target_action is None:
        holds = not relaxation_gains(setting, fit.u1)
    certificate = Certificate(
        **measures,
        deviation_gain=gain,
        deviation_action=[float(polished.peaks[0])] if len(polished.peaks) else None,
        tied_actions=polished.peaks[polished.gains.abs() <= 10 * fit.slack, None].tolist(),
        first_order_approach_holds=holds if searched else None,
        contract_gain=max([fit.u1, *ceilings]) - fit.u1,
        active=active,
        evidence="search" if searched else "local",
        identified=True,  # the cost is strictly convex in the schedule's utilities
        on_search_edge=edges,
        searched=_searched(setting),
    )
    found = Findings(
        u1=fit.u1,
        u2=fit.u2,
        certificate=certificate,
        allowed=tolerance,
        move=shift,
        stakes=abs(fit.u1),
        deviation_slack=fit.slack,
        gain_slack=0.0,
        finite=math.isfinite(fit.u1 + fit.u2),
        unsettled=polished.hessian is None,
        sensitivity=conditions.Sensitivity(economy, setting.curve, design, proposal.shown),
    )
    return [found]


@torch.enable_grad()
def _agent_measures(setting: Setting, polished: Polished) -> dict:
    """The agent's slope and curvature under the schedule, from the model itself and not the interpolated utility."""
    economy, fit = setting.economy, polished.fit
    a = fit.design.actions[:1].clone().requires_grad_()
    u2 = fit.design.outcomes.log_mass(economy, a).exp()[0] @ economy.above_floor(
        fit.dual.pay.wage[0]
    ) + economy.at_floor(a)
    (rise,) = torch.autograd.grad(u2.sum(), a, create_graph=True)
    bend = float(conditions.slope(rise, a))
    size = float(economy.actions.size_at(a.detach()))
    pressed = fit.design.y[1] == 0 and float(a.detach()) in (economy.lowest, economy.highest)
    stakes = abs(bend) * size + float(fit.rows.needed[0, 1].abs()) + TINY
    reservation = economy.reservation()
    short = 0.0 if reservation is None else max(0.0, float(reservation - u2.detach()))
    return {
        "agent_stationarity": 0.0 if pressed else abs(float(rise.detach())) / stakes,
        "agent_curvature": math.nan if pressed else bend,
        "constraint_violation": short / (stakes * size + float(fit.rows.mass[0] @ fit.dual.pay.utility[0])),
    }


def _integration_measures(setting: Setting, polished: Polished) -> dict:
    """One more Newton step, on the working outcomes and on twice as many."""
    economy, design = setting.economy, polished.fit.design
    if polished.gradient is None or polished.hessian is None:
        return {"principal_stationarity": polished.distance, "pressure": math.nan}
    gradient = finer = polished.gradient
    if design.outcomes.edges is not None:
        finer_design = design._replace(outcomes=on_panels(halved(design.outcomes.edges)))
        finer = conditions.expand(economy, setting.curve, finer_design, hessian=False)[0]
    free, count = free_unknowns(setting, design, gradient), len(design.actions)
    weights = polished.hessian.diagonal()[count:].abs().sqrt()

    def length(move: Tensor) -> float:
        in_y = (move[count:] * weights).norm() / ((design.y * weights).norm() + TINY)
        return max(float(in_y), float(move[0].abs() / economy.actions.size_at(design.actions[:1])))

    return {
        "principal_stationarity": polished.distance,
        "integration_shift": length(newton_move(finer - gradient, polished.hessian, free)),
        "integration_error": float((finer - gradient)[count:].abs() @ design.y.abs()),
        "pressure": abs(float(gradient[0])),
    }


def _searched(setting: Setting) -> str:
    actions = f"at least {CANDIDATES} actions" if setting.economy.problem.target_action is None else "the target"
    deviations = f"{2 * len(setting.actions) - 1} deviations over the whole domain, the best peaks polished"
    schedules = f"every schedule for {actions}, by convex duality"
    return f"{deviations if setting.settings.global_search else 'no deviations'}; {schedules}"
