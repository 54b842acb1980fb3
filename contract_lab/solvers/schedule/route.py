"""From a free-schedule model to candidates."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch

from contract_lab.core.monitor import Monitor
from contract_lab.core.solution import History, LocalOptimum
from contract_lab.model.batch import typical_point
from contract_lab.solvers.proposal import Assignment, Candidate, End, Proposal
from contract_lab.solvers.schedule import conditions
from contract_lab.solvers.schedule.candidates import promising_designs
from contract_lab.solvers.schedule.economy import Economy
from contract_lab.solvers.schedule.grids import Outcomes, halved, make_grids, on_panels
from contract_lab.solvers.schedule.search import Polished, Setting, polish
from contract_lab.solvers.schedule.wage_curve import WageCurve


@dataclass(frozen=True, kw_only=True)
class ScheduleProposal(Proposal):
    """Of one lane."""

    setting: Setting
    polished: Polished
    shown: Outcomes
    ceilings: list[float]  # on the worth of the actions whose dual was not solved


def propose(assignment: Assignment, monitor: Monitor) -> Iterator[ScheduleProposal]:
    model = assignment.model
    model.announce(monitor)
    for lane in range(len(model.batch)):
        economy = Economy(model, lane)
        economy.check()
        yield _solve_lane(assignment, Setting(economy, WageCurve(economy), *make_grids(economy), assignment.settings))
        monitor.progress((lane + 1) / len(model.batch))


def _solve_lane(assignment: Assignment, setting: Setting) -> ScheduleProposal:
    economy, shown = setting.economy, setting.outcomes
    for _ in range(assignment.model.rule.level):
        if setting.outcomes.edges is not None:
            setting = setting._replace(outcomes=on_panels(halved(setting.outcomes.edges)))
    found = [polish(setting, design) for design in promising_designs(setting)]
    found.sort(key=lambda polished: (not polished.fit.solved, -polished.fit.u1))
    optima = []
    for polished in found:
        design = polished.fit.design
        a = design.actions[:1].reshape(economy.problem.action_box.shape)
        with torch.enable_grad():
            unknowns = torch.cat([design.actions, design.y]).requires_grad_()
            t = conditions.terms(economy, setting.curve, shown, unknowns).wage.detach()
        optima.append(LocalOptimum(t, a, polished.fit.u1))
    best, steps, lanes = optima[0], found[0].steps, economy.model.batch.lanes[[economy.lane]]
    candidate = Candidate(
        t=best.t,
        a=best.a,
        u1=best.u1,
        u2=found[0].fit.u2,
        end=End.BUDGET if found[0].fit.solved and found[0].hessian is None else End.STATIONARY,
        history=History(torch.tensor([steps], device=best.t.device), best.a.reshape(1, 1), best.t[None]),
        steps=steps,
        local_optima=tuple(x for x, polished in zip(optima, found, strict=True) if polished.hessian is not None),
        outcomes=shown.x,
    )
    return ScheduleProposal(
        assignment=assignment,
        lanes=lanes,
        a=best.a.reshape(1, 1),
        t=typical_point(economy.model.batch.contract[lanes]),
        candidates=[candidate],
        setting=setting,
        polished=found[0],
        shown=shown,
        ceilings=[x.fit.u1 - float(x.fit.dual.y[0] @ x.fit.dual.missing[0]) for x in found[1:] if not x.fit.solved],
    )
