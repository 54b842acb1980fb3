"""Make the agent obey: each action that it would rather take becomes a row of the next local solve."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence

from torch import Tensor

from contract_lab.core.clock import out_of_time
from contract_lab.forms.claims import End
from contract_lab.forms.large.agent import Deviation, Thoroughness
from contract_lab.forms.large.deviations import find_deviation
from contract_lab.forms.large.program import PEAKS_APART, Iterate, Stage
from contract_lab.solvers.matrix_free.runs import Run

NO_TEMPTATION = 1e-8  # The share of the scale of an agent's utility in one action that is no gain.
MOST_DEVIATIONS = 8  # That one run carries as rows.
LocalSolver = Callable[[Stage, Iterate, float, Run | None], Run]  # From a start to a tolerance, given the best run yet.


def best_other_action(stage: Stage, a: Tensor, x: Tensor, known: Sequence[Tensor], climbs: int = 1) -> Deviation:
    return find_deviation(stage, a, x, known, Thoroughness(climbs, stream=1, negligible=NO_TEMPTATION))


def solve_obeyed(
    solve: LocalSolver, stage: Stage, start: Iterate, tolerance: float, climbs: int, known: Run | None = None
) -> Run:
    """A local solve, repeated with a new row for as long as the agent would deviate."""
    run = solve(stage, start, tolerance, known)
    if not (stage.agent_chooses and stage.lane.settings.global_search):
        return run
    while run.value > -math.inf and not run.met and run.end != End.RUNAWAY:
        at = run.iterate
        found = best_other_action(stage, at.a, at.x, at.deviations, climbs)
        run = dataclasses.replace(run, other_peaks=found.gain > -math.inf)
        # A peak that is already a row, or within the tolerance, gains only by what the rows still miss.
        apart = min(stage.lane.action.distance(found.a, other) for other in (at.a, *at.deviations))
        if not found.gain > found.slack or (apart <= max(PEAKS_APART, tolerance) and found.agent is None):
            break
        if (
            found.runaway or len(at.deviations) == MOST_DEVIATIONS or found.agent is not None
        ):  # A game has no such rows.
            return dataclasses.replace(run, value=-math.inf, promise=-math.inf if found.runaway else run.value)
        if out_of_time():
            return dataclasses.replace(run, value=-math.inf)
        run = solve(stage, at.with_deviation(found.a), tolerance, known).after(run)
    return run
