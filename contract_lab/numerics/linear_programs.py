"""Linear programs by HiGHS, given only the rows that turn out to matter."""

from __future__ import annotations

import math
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import scipy

from contract_lab.core.clock import out_of_time, seconds_left
from contract_lab.numerics.tolerances import EPS, TINY

FEASIBILITY = 1e-10  # the tightest that HiGHS takes, on rows and columns scaled to 1
BROKEN = 1e-12  # relative miss at which a row that was left out is taken in
EXACT_VERTEX = 2e-13  # relative miss of a row or a reduced cost beyond which a vertex is refined
REFINEMENTS = 4  # each gains about ten digits
LARGEST = 1e12  # of a cost in a correction, which then only has to keep its variable where it is
INTERIOR_STEPS = 1000  # HiGHS's interior point needs some tens, and can go on for ever on a badly scaled program
NEW_ROWS = 24  # taken in at once; a call costs as much as this many rows do
_OPTIONS = {"primal_feasibility_tolerance": FEASIBILITY, "dual_feasibility_tolerance": FEASIBILITY, "presolve": False}


class Outcome(Enum):
    """How a program ended."""

    SOLVED = auto()
    BEATEN = auto()  # its bound fell below the cutoff, which is the best value found elsewhere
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


def solve_linear(program: LinearProgram, first_rows: np.ndarray, cutoff: float = -math.inf) -> Vertex:
    """Each program on some of the rows bounds the value, so this stops once that is below `cutoff`."""
    taken = first_rows | program.equal | (len(first_rows) <= 2 * NEW_ROWS)
    while True:
        outcome, z, some_y = _highs(program.only(taken))
        y = np.zeros(len(taken))
        y[taken] = some_y
        if outcome in (Outcome.UNBOUNDED, Outcome.FAILED) and not taken.all() and not out_of_time():
            taken = np.ones_like(taken)
            continue
        scales = np.abs(program.weights) @ np.abs(z) + np.abs(program.needed) + TINY
        misses = np.where(taken, 0.0, (program.needed - program.weights @ z) / scales)
        if outcome != Outcome.SOLVED or not (misses > BROKEN).any():
            return Vertex(outcome, z, y)
        if program.gain @ z < cutoff:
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
    shares = (np.abs(weights) * rows[:, None]).max(0, initial=0.0)
    shares = 1 / np.where(shares > 0, shares, 1.0)
    limits = np.abs(np.append(lower / shares, upper / shares))
    # It takes a remote bound for none, so a program that runs away is solved again on the scale of its bounds.
    for unit in dict.fromkeys([near := _unit(weights * shares, needed), limits[np.isfinite(limits)].max(initial=near)]):
        columns, gain_unit = shares * unit, _typical(gain * shares * unit)
        scaled = LinearProgram(
            gain * columns / gain_unit,
            weights * rows[:, None] * shares,
            needed * rows / unit,
            equal,
            lower / columns,
            upper / columns,
        )
        outcome, z, y = _vertex(scaled)
        if outcome != Outcome.UNBOUNDED:
            break
    z = np.where(z <= scaled.lower, lower, np.where(z >= scaled.upper, upper, z * columns))
    return Vertex(outcome, z, y * rows / unit * gain_unit)


def _vertex(program: LinearProgram) -> Vertex:
    gain, weights, needed, equal, lower, upper = program
    y = np.zeros(len(needed))
    found = _linprog(
        -gain, -weights[~equal], -needed[~equal], -weights[equal], -needed[equal], np.stack([lower, upper], 1)
    )
    if found.status != 0:
        outcome = {2: Outcome.INFEASIBLE, 3: Outcome.UNBOUNDED}.get(found.status, Outcome.FAILED)
        return Vertex(outcome, np.clip(0.0, lower, upper), y)
    y[~equal], y[equal] = np.maximum(-found.ineqlin.marginals, 0.0), -found.eqlin.marginals
    vertex = Vertex(Outcome.SOLVED, found.x.clip(lower, upper), y)
    for _ in range(REFINEMENTS):
        if (refined := _refined(program, vertex)) is None:
            break
        vertex = refined
    return vertex


def _refined(program: LinearProgram, vertex: Vertex) -> Vertex | None:
    """One step of iterative refinement, or None if none is needed or found.

    What is left of the rows and of the reduced costs is magnified to 1, and HiGHS solves for the correction. So a
    chance of 1e-14, or a cost of 1 beside one of 1e14, counts in full. Each row gets a slack, whose reduced cost is -y.
    """
    (gain, weights, needed, equal, lower, upper), (_, z, y) = program, vertex
    slack = weights @ z - needed
    slack[np.abs(slack) <= EXACT_VERTEX * (np.abs(weights) @ np.abs(z) + np.abs(needed))] = 0.0
    reduced = gain + y @ weights
    reduced[np.abs(reduced) <= EXACT_VERTEX * (np.abs(gain) + np.abs(y) @ np.abs(weights))] = 0.0
    missed = np.abs(slack[equal | (slack < 0) | (y != 0)]).max(initial=0.0)
    forgone = np.abs(reduced[np.where(reduced > 0, z < upper, z > lower)]).max(initial=0.0)
    if not (missed or forgone):
        return None
    zoom_z, zoom_y = 1 / (missed or 1.0), 1 / (forgone or 1.0)
    room = np.stack([np.append(lower - z, -slack), np.append(upper - z, np.where(equal, -slack, np.inf))], 1) * zoom_z
    costs = (np.append(-reduced, y) * zoom_y).clip(-LARGEST, LARGEST)
    found = _linprog(costs, None, None, np.hstack([weights, -np.eye(len(y))]), np.zeros(len(y)), room)
    if found.status != 0:
        return None
    move, binds = found.x[: len(z)], (found.lower.marginals + found.upper.marginals)[len(z) :] != 0
    z = np.where(move <= room[: len(z), 0], lower, np.where(move >= room[: len(z), 1], upper, z + move / zoom_z))
    y = np.where(binds, y + found.eqlin.marginals / zoom_y, 0.0)
    return Vertex(Outcome.SOLVED, z.clip(lower, upper), np.where(equal, y, y.clip(0)))


def _linprog(*problem: np.ndarray | None) -> Any:
    """By the simplex method, or by an interior point where that runs into trouble."""
    found = scipy.optimize.linprog(*problem, method="highs-ds", options={**_OPTIONS, "time_limit": seconds_left()})
    if found.status not in (0, 2, 3) and not out_of_time():
        limits = {"time_limit": seconds_left(), "maxiter": INTERIOR_STEPS}
        found = scipy.optimize.linprog(*problem, method="highs-ipm", options=limits)
    return found


def _typical(gain: np.ndarray) -> float:
    """Between the largest entry and the least that counts, so that the tolerance on reduced costs serves both."""
    sizes = np.abs(gain[gain != 0])
    return sizes.max() * math.sqrt(max(sizes.min() / sizes.max(), 1e-8)) if len(sizes) else 1.0
