"""Linear programs by HiGHS, given only the rows that turn out to matter."""

from __future__ import annotations

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import scipy

from contract_lab.solvers.tensors import EPS, TINY

FEASIBILITY = 1e-10  # the tightest that HiGHS takes, on rows and columns scaled to 1
BROKEN = 1e-12  # relative miss at which a row that was left out is taken in
NEW_ROWS = 24  # taken in at once; a call costs as much as this many rows do
_OPTIONS = {"primal_feasibility_tolerance": FEASIBILITY, "dual_feasibility_tolerance": FEASIBILITY, "presolve": False}


class Outcome(Enum):
    SOLVED = auto()
    BEATEN = auto()  # its bound fell below the value of another action
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    FAILED = auto()


class LinearProgram(NamedTuple):
    """Maximise gain @ z, with weights @ z >= needed (== where `equal`) and lower <= z <= upper."""

    gain: np.ndarray
    weights: np.ndarray
    needed: np.ndarray
    equal: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def only(self, rows: np.ndarray) -> LinearProgram:
        return self._replace(weights=self.weights[rows], needed=self.needed[rows], equal=self.equal[rows])


class Vertex(NamedTuple):
    outcome: Outcome
    z: np.ndarray
    y: np.ndarray  # [rows] gain for each unit less needed


def solve_linear(program: LinearProgram, first_rows: np.ndarray, rival: float = -math.inf) -> Vertex:
    """Each program on some of the rows bounds the value, so this stops once that is below `rival`."""
    taken = first_rows | program.equal | (len(first_rows) <= 2 * NEW_ROWS)
    while True:
        outcome, z, some_y = _highs(program.only(taken))
        y = np.zeros(len(taken))
        y[taken] = some_y
        if outcome in (Outcome.UNBOUNDED, Outcome.FAILED) and not taken.all():
            taken = np.ones_like(taken)
            continue
        stakes = np.abs(program.weights) @ np.abs(z) + np.abs(program.needed) + TINY
        misses = np.where(taken, 0.0, (program.needed - program.weights @ z) / stakes)
        if outcome != Outcome.SOLVED or not (misses > BROKEN).any():
            return Vertex(outcome, z, y)
        if program.gain @ z < rival:
            return Vertex(Outcome.BEATEN, z, y)
        broken = np.flatnonzero(misses > BROKEN)
        worst = broken[np.argsort(-misses[broken])]
        taken[worst[: NEW_ROWS // 2]] = taken[worst[:: len(worst) // (NEW_ROWS // 2) + 1]] = True


def farkas_ray(program: LinearProgram) -> Vertex | None:
    """Weights on the rows whose sum no z can meet, or None: the multipliers at the z of the least worst miss."""
    both = np.concatenate([np.arange(len(program.needed)), np.flatnonzero(program.equal)])
    signs = np.where(np.arange(len(both)) < len(program.needed), 1.0, -1.0)
    weights, needed = program.weights[both] * signs[:, None], program.needed[both] * signs
    miss = np.abs(needed) + np.abs(weights).max(1, initial=0.0) * _unit(weights, needed)  # each row's own size
    gain, lower, upper = (
        np.append(0 * program.gain, -1.0),
        np.append(program.lower, 0),
        np.append(program.upper, np.inf),
    )
    relaxed = LinearProgram(gain, np.column_stack([weights, miss]), needed, np.zeros(len(both), bool), lower, upper)
    outcome, z, y = _highs(relaxed)
    if outcome != Outcome.SOLVED or z[-1] <= 0 or not y.any():
        return None
    return Vertex(Outcome.INFEASIBLE, z[:-1], np.bincount(both, y * signs))


def _unit(weights: np.ndarray, needed: np.ndarray) -> float:
    """A typical size of z."""
    sizes = np.abs(weights).max(1, initial=0.0)
    ratios = np.abs(needed)[sizes > 0] / sizes[sizes > 0]
    ratios = ratios[ratios > 16 * EPS * ratios.max(initial=0.0)]
    return float(np.exp(np.log(ratios).mean())) if len(ratios) else 1.0


def _highs(program: LinearProgram) -> Vertex:
    """HiGHS has absolute tolerances and drops small entries, so rows, columns, z and the gain are scaled to 1."""
    gain, weights, needed, equal, lower, upper = program
    rows = np.abs(weights).max(1, initial=0.0)
    rows = 1 / np.where(rows > 0, rows, np.abs(needed) + TINY)
    columns = (np.abs(weights) * rows[:, None]).max(0, initial=0.0)
    columns = 1 / np.where(columns > 0, columns, 1.0)
    columns = columns * (unit := _unit(weights * columns, needed))
    rows, worth = rows / unit, _typical(gain * columns)
    matrix, sides = -weights * rows[:, None] * columns, -needed * rows
    problem = (-gain * columns / worth, matrix[~equal], sides[~equal], matrix[equal], sides[equal])
    bounds = np.column_stack([lower, upper]) / columns[:, None]
    found = scipy.optimize.linprog(*problem, bounds=bounds, method="highs-ds", options=_OPTIONS)
    if found.status not in (0, 2, 3):
        found = scipy.optimize.linprog(*problem, bounds=bounds, method="highs-ipm")
    y = np.zeros(len(needed))
    if found.status != 0:
        outcome = {2: Outcome.INFEASIBLE, 3: Outcome.UNBOUNDED}.get(found.status, Outcome.FAILED)
        return Vertex(outcome, np.clip(0.0, lower, upper), y)
    y[~equal], y[equal] = np.maximum(-found.ineqlin.marginals, 0.0), -found.eqlin.marginals
    z = np.where(found.x <= bounds[:, 0], lower, np.where(found.x >= bounds[:, 1], upper, found.x * columns))
    return Vertex(Outcome.SOLVED, z, y * rows * worth)


def _typical(gain: np.ndarray) -> float:
    """Between the largest entry and the least that counts, so that the tolerance on reduced costs serves both."""
    sizes = np.abs(gain[gain != 0])
    return math.sqrt(sizes.max() * max(sizes.min(), 1e-8 * sizes.max())) if len(sizes) else 1.0
