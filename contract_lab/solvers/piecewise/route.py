"""From a piecewise model to candidates."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.clock import pool_time
from contract_lab.core.monitor import Monitor
from contract_lab.core.resources import COLLECTOR_PAUSED
from contract_lab.core.solution import History, LocalOptimum
from contract_lab.forms.claims import Assignment, Candidate, End, Kernel
from contract_lab.forms.piecewise.claim import PiecewiseProposal
from contract_lab.forms.piecewise.form import Form
from contract_lab.forms.piecewise.pieces import Pieces
from contract_lab.forms.piecewise.reading import read
from contract_lab.forms.piecewise.responses import differs
from contract_lab.forms.piecewise.rivals import alone
from contract_lab.model.expectations import AGENT
from contract_lab.model.lockstep import LANES_AT_ONCE, in_lockstep
from contract_lab.solvers.piecewise.ascent import UNFINISHED, Reached
from contract_lab.solvers.piecewise.groups import Groups
from contract_lab.solvers.piecewise.search import Search


def propose(assignment: Assignment, monitor: Monitor) -> Iterator[PiecewiseProposal]:
    model, settings = assignment.model, assignment.settings
    model.announce(monitor)
    with COLLECTOR_PAUSED:
        form = Form(model, read(model), settings.compile)
        groups = Groups(Pieces(form))
    for lanes in model.batch.lanes.split(LANES_AT_ONCE):
        pool_time(len(lanes))
        with COLLECTOR_PAUSED, np.errstate(all="ignore"):
            searches = in_lockstep(lambda lane: Search(groups, settings, lane).run(), lanes.tolist())
        points = np.stack([alone(form, _answer(search).point) for search in searches])
        yield PiecewiseProposal(
            assignment=assignment,
            lanes=lanes,
            a=model.batch.tensor(form.action(points)),
            t=model.batch.tensor(points[:, form.head.contract]),
            candidates=list(map(_candidate, searches)),
            pieces=groups.pieces,
            kernel=Kernel(model, form.first_order, has_eager_twin=False),
            points=points,
            peaks=[form.responses(_answer(search).point)[:, : form.n] for search in searches],
            relaxed_u1=[search.best_disobeyed for search in searches],
            searched=_searched(searches[0]),
        )
        monitor.progress((int(lanes[-1]) + 1) / len(model.batch))


def _answer(search: Search) -> Reached:
    answer = search.best or search.fallback
    assert answer is not None
    return answer


def _candidate(search: Search) -> Candidate:
    form, answer = search.form, _answer(search)
    path = search.path or [answer]
    a, t = _reported(form, path)
    return Candidate(
        t=t[-1],
        a=a[-1],
        u1=answer.u1,
        u2=float(form.outputs(answer.point[None])[0, AGENT]),
        end=_end(search, answer),
        history=History(torch.arange(len(path), device=a.device), a.flatten(1), t.flatten(1)),
        steps=len(path) - 1,
        local_optima=_local_optima(search),
        best_other=search.best_scanned,
    )


def _reported(form: Form, reached: list[Reached]) -> tuple[Tensor, Tensor]:
    """The actions and the settled contracts, in the user's shapes."""
    model, points = form.model, np.stack([alone(form, x.point) for x in reached])
    a, t = model.batch.tensor(form.action(points)), model.batch.tensor(points[:, form.head.contract])
    t = model.settle(model.batch.lanes[form.lanes(points).tolist()], a, t)
    return a.reshape(-1, *model.problem.action_box.shape), t.reshape(-1, *model.problem.contract_box.shape)


def _end(search: Search, answer: Reached) -> End:
    form = search.form
    if search.agent_runs_away:
        return End.AGENT_RUNAWAY
    if search.best is answer and form.contract_box(answer.point[None])[1].is_remote(answer.point[: form.m]).any():
        return End.RUNAWAY
    if search.rounds >= search.settings.outer_steps:
        return End.BUDGET
    return End.STATIONARY if answer.found.residual <= UNFINISHED else End.STALLED


def _local_optima(search: Search) -> tuple[LocalOptimum, ...]:
    """The obeyed points that no edge holds back, and that differ in u1 or in the action."""
    form, kept = search.form, list[Reached]()
    for new in sorted(search.obeyed, key=lambda x: -x.u1):
        is_peak = new is search.best or not search.ascent.onward(new)
        if is_peak and all(
            old.beats(new) or differs(form, *(form.responses(x.point)[0] for x in (old, new))).any() for old in kept
        ):
            kept.append(new)
    if not kept:
        return ()
    a, t = _reported(form, kept)
    return tuple(map(LocalOptimum, t, a, (x.u1 for x in kept)))


def _searched(search: Search) -> str:
    if not search.settings.global_search:
        return "one start only: distant actions and contracts were not looked at"
    return (
        f"the agent's responses to {search.contracts} contracts and to more around the best; the best smooth pieces "
        "that they lie on, and their neighbours; his best action sought by a scan, and beyond the jumps near it"
    )
