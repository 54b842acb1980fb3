"""The local solve for a few actions under a rich contract.

Under a rough table or an untrained network the agent's response jumps about. So these methods choose the action
themselves, and make the agent's conditions rows, which are few enough for each to have its own gradient.
"""

from __future__ import annotations

import dataclasses
import math

import torch

from contract_lab.forms.claims import End
from contract_lab.forms.large.program import Iterate, Stage
from contract_lab.solvers.matrix_free.local import LocalSolve
from contract_lab.solvers.matrix_free.runs import ROUGH, Run
from contract_lab.solvers.matrix_free.sqp import Sqp
from contract_lab.solvers.matrix_free.tables import is_banded, solve_table

MOST_ROWS = 256  # more are left to the method of multipliers, which needs no gradient of each
FINISHING_ROUNDS = 3  # of that method, to finish with the agent's own response


def solve_by_action(stage: Stage, start: Iterate, tolerance: float, known: Run | None = None) -> Run:
    """A run that ends below the `known` one is dropped: a scan of the agent's domain would be dear, and in vain."""
    run = _solved(stage, start, tolerance, known)
    return dataclasses.replace(run, met=True) if known is not None and -math.inf < run.value < known.value else run


def _solved(stage: Stage, start: Iterate, tolerance: float, known: Run | None) -> Run:
    lane = stage.lane
    if len(start.multipliers) > MOST_ROWS or lane.action.projection or lane.contract.projection:
        return LocalSolve(stage, start, tolerance, known).run(uneven=True)
    run, crept = _choosing_the_action(stage, start, tolerance, known)
    if run.met or (tolerance >= ROUGH and run.value > -math.inf):
        return run
    if run.value == -math.inf:
        return run if tolerance >= ROUGH else LocalSolve(stage, start, tolerance, known).run(uneven=True)
    if crept and not lane.action.sides(run.iterate.a).any():
        return run
    exact = LocalSolve(stage, run.iterate, tolerance, newton=True).run(FINISHING_ROUNDS)
    return exact.after(run) if exact.end == End.STATIONARY and exact.value >= run.value - run.slack else run


def _choosing_the_action(stage: Stage, start: Iterate, tolerance: float, known: Run | None) -> tuple[Run, bool]:
    """The run, and whether it ended with weights that were still creeping."""
    held = not stage.agent_chooses or (start.pins is not None and bool(start.pins.all()))
    if stage.agent_chooses and is_banded(stage, start.a, start.x):
        run, crept = solve_table(stage, start, tolerance, known), False
    else:
        sqp = Sqp(stage, start, tolerance) if held else Sqp(*_joined(stage, start), tolerance)
        run, crept = sqp.run(known), sqp.crept
    return run if held else dataclasses.replace(run, iterate=_responding(stage, run.iterate)), crept


def _joined(stage: Stage, start: Iterate) -> tuple[Stage, Iterate]:
    movable = stage.lane.action.movable
    joined = start.with_pins(None, start.a).with_pins(movable.to(start.a), start.a, movable)
    if start.adjoint is not None:
        joined.multipliers[joined.first_pin :] = start.adjoint
    return dataclasses.replace(stage, joint=True), dataclasses.replace(joined, x=torch.cat([start.a, start.x]))


def _responding(stage: Stage, chosen: Iterate) -> Iterate:
    """The same point with the action left to the agent. One that ended on a bound is pinned there."""
    sides = stage.lane.action.sides(chosen.a)
    iterate = dataclasses.replace(chosen.with_pins(None, chosen.a), x=chosen.x[-stage.lane.m :])
    if sides.any() and chosen.adjoint is not None:
        iterate = iterate.with_pins(sides, chosen.a)
        iterate.multipliers[iterate.first_pin :] = (sides * chosen.adjoint).clamp_min(0)
    return iterate
