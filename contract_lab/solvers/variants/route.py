"""From a problem with scenarios or types to a candidate."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.domains import Choices
from contract_lab.core.monitor import Monitor
from contract_lab.core.resources import COLLECTOR_PAUSED
from contract_lab.core.solution import History
from contract_lab.core.variants import Variants
from contract_lab.forms.claims import Assignment, Candidate, End
from contract_lab.forms.variants.claim import VariantsProposal
from contract_lab.forms.variants.convex import convex_model
from contract_lab.forms.variants.members import CHOICE
from contract_lab.forms.variants.population import U2, Population
from contract_lab.numerics.boxes import typical_point
from contract_lab.solvers.variants.profiles import Profiles
from contract_lab.solvers.variants.search import Searched, search


def propose(assignment: Assignment, monitor: Monitor) -> Iterator[VariantsProposal]:
    model = assignment.model
    model.announce(monitor)
    for lane, (problem, seed) in enumerate(zip(model.batch.problems, model.batch.seeds, strict=True)):
        assert isinstance(problem, Variants)
        with COLLECTOR_PAUSED, np.errstate(all="ignore"):
            population = Population.of(problem, seed, assignment.crn, model.rule.level, assignment.settings.compile)
            profiles, convex = Profiles(population), convex_model(population)
            searched = search(profiles, None if isinstance(convex, str) else convex, assignment.settings)
            proposal = _proposal(assignment, lane, profiles, searched)
        yield proposal
        monitor.progress((lane + 1) / len(model.batch))


def _proposal(assignment: Assignment, lane: int, profiles: Profiles, searched: Searched) -> VariantsProposal:
    population, form, batch = profiles.population, profiles.form, assignment.model.batch
    solved = profiles.best or profiles.nearest
    assert solved is not None
    plan, variants = solved.plan, population.variants
    rest = np.setdiff1d(np.arange(population.count), np.hstack([population.members(plan.own), plan.left_out]))
    cells = np.vstack([plan.own, profiles.responses(rest, plan.own[0, : form.m])]) if len(rest) else plan.own
    serves_nobody = population.may_exclude and solved.is_below(0.0)
    a, t = _reported(population, cells[:0] if serves_nobody else cells)
    is_remote = form.contract_box(cells)[1].is_remote(cells[:, : form.m]).any()
    candidate = Candidate(
        t=t,
        a=a,
        u1=0.0 if serves_nobody else float(solved.found.value),
        u2=float(population.reservation[0] if serves_nobody else form.outputs(cells[:1])[0, U2]),
        end=End.RUNAWAY if is_remote and profiles.best and not serves_nobody else End.STATIONARY,
        history=History(torch.zeros(1, dtype=torch.int64), a.reshape(1, -1), t.reshape(1, -1)),
        steps=0,
        best_other=profiles.attainable,
        outcomes=population.lanes.outcomes,
    )
    first = cells[[population.members(cells).argmin()]]
    return VariantsProposal(
        assignment=assignment,
        lanes=batch.lanes[[lane]],
        a=batch.tensor(_actions(population, first)),
        t=typical_point(batch.contract[[lane]]) if variants.free_schedule else batch.tensor(first[:, : form.m]),
        candidates=[candidate],
        population=population,
        cells=cells,
        plan=plan,
        multipliers=solved.found.y,
        serves_nobody=serves_nobody,
        tree=searched.tree,
        searched=searched.description,
    )


def _actions(population: Population, cells: np.ndarray) -> np.ndarray:
    """[cells, entries] as the user states them."""
    form, box = population.form, population.variants.action_box
    if isinstance(box, Choices):
        return form.model.batch.params[CHOICE].numpy()[form.lanes(cells)].reshape(len(cells), box.size)
    return form.action(cells)


def _reported(population: Population, cells: np.ndarray) -> tuple[Tensor, Tensor]:
    """The actions and the contracts, in the user's shapes. A type who is left out has NaN."""
    form, members, box = population.form, population.members(cells), population.variants.action_box
    a, t = (np.full((population.count, size), np.nan) for size in (box.size, form.m))
    a[members], t[members] = _actions(population, cells), cells[:, : form.m]
    items = torch.from_numpy(t).reshape(-1, *form.model.problem.contract_box.shape)
    pooled = items[members.max(initial=0)]
    return torch.from_numpy(a).reshape(-1, *box.shape), items if population.has_menu else pooled
