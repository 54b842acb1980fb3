"""Prove that no action gives the agent more than the target does under a free schedule, by branch and bound.

An action's gain is a sum over outcomes of chance times utility, less the target's utility. On a cell of actions each
term is at most its tangent at the middle, plus what the enclosure of its curvature allows. Cells on which that sum
leaves room for a gain are cut, until none is left or the gain is seen.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from contract_lab.core.clock import out_of_time
from contract_lab.kernels.analysis.enclosures import Enclosure, enclose, enclose_constants
from contract_lab.kernels.graph import UntraceableError
from contract_lab.kernels.scalars import Scalar
from contract_lab.kernels.wage_formulas import formulas_of
from contract_lab.numerics.intervals import Interval
from contract_lab.verify.schedule.measures import Grid

GAP_PARTS = 4  # A cut into this many shrinks the bound's excess 64-fold.
FIRST_CELLS = 41  # An odd number, so that the target is the middle of one.
MAX_TERMS = 2**24  # Cells times outcomes in all, which takes a few seconds.
WORKING_TERMS = 2**14  # At once, so that the arrays stay in the processor's cache.
_UNPROVED = "the agent's other actions were scanned but not bounded, since {}"


class Obedience(NamedTuple):
    """With no action and nothing missing, the proof holds."""

    action: float | None = None  # One that tempts the agent.
    gain: float = math.nan
    missing: str | None = None


@np.errstate(all="ignore")
def check_obedience(grid: Grid, target: float, u2: float, slack: float) -> Obedience:
    """Whether any action gives more than `u2` and `slack`."""
    try:
        return _branch_and_bound(_Gain(grid, u2 + slack), _first_edges(grid.actions.deviations, target), slack)
    except UntraceableError as error:
        return Obedience(missing=_UNPROVED.format(error))


def _first_edges(actions: np.ndarray, target: float) -> np.ndarray:
    """Of cells that widen with the distance from the target, counted in scanned actions.

    The agent loses the square of that distance, and a bound errs by the cube of a cell's width.
    """
    ranks = np.arange(len(actions))
    own = np.interp(target, actions, ranks)
    offsets = max(own, ranks[-1] - own) * np.linspace(-1, 1, FIRST_CELLS + 1) ** 3
    return np.union1d(np.interp(own + offsets, ranks, actions), actions[[0, -1]])


def _branch_and_bound(gain: _Gain, edges: np.ndarray, slack: float) -> Obedience:
    low, high, terms = edges[:-1], edges[1:], 0
    while len(low):
        terms += len(low) * gain.outcomes
        if terms > MAX_TERMS or not (low < high).all() or out_of_time():
            return Obedience(missing=_UNPROVED.format("interval arithmetic did not settle them within its budget"))
        pieces = np.array_split(np.arange(len(low)), min(len(low), 1 + len(low) * gain.outcomes // WORKING_TERMS))
        seen, most = np.concatenate([gain.on_cells(low[piece], high[piece]) for piece in pieces], 1)
        if (seen > 0).any():
            best = np.nanargmax(seen)
            return Obedience(float(low[best] + high[best]) / 2, float(seen[best]) + slack)
        cuts = np.linspace(low[~(most <= 0)], high[~(most <= 0)], GAP_PARTS + 1, axis=1)
        low, high = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
    return Obedience()


class _Gain:
    """What an action gives the agent beyond `enough`, with each outcome's term as one node of a graph."""

    def __init__(self, grid: Grid, enough: float) -> None:
        formulas, self.outcomes = formulas_of(grid.wage, grid.outcomes.x[:1]), len(grid.wages)
        self.graph = graph = formulas.jets.graph
        log_density, utility = (Scalar(graph, formulas.jets.nodes[name]) for name in ("density", "agent"))
        log_weight, level = (Scalar(graph, graph.input("given", entry)) for entry in range(2))
        self.term = ((log_density + log_weight).exp() * (utility - level)).node
        inputs = formulas.inputs(None, grid.wages.cpu().numpy(), grid.outcomes.x)
        inputs = {**inputs, "given": (grid.outcomes.log_weight, np.float64(enough))}
        self.fixed = enclose_constants(graph, self.term, graph.input("a", 0), inputs)

    def on_cells(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """[2, cells] the gain at the middle of each cell, and the most that it can be there."""
        radius = (high - low)[:, None] / 2
        middle, whole = self._terms(Interval(low[:, None] + radius)), self._terms(Interval(low[:, None], high[:, None]))
        # A term with a kink in the cell, or a curvature that is all but unknown, counts at its highest.
        doubt = (whole.curvature.high - whole.curvature.low) * radius**2 / 2
        expanded = whole.smooth & whole.defined & middle.smooth & (doubt <= whole.value.high - whole.value.low)
        value = np.where(expanded, middle.value.high, whole.value.high).sum(1)
        rise = np.abs(np.where(expanded, middle.slope.high * radius, 0.0).sum(1))
        bend = np.where(expanded, whole.curvature.high * radius**2, 0.0).sum(1)
        along = np.where(rise < -bend, -rise / bend, 1.0)  # The parabola's top, in radii from the middle.
        return np.stack([middle.value.low.sum(1), value + rise * along + bend * along**2 / 2])

    def _terms(self, actions: Interval) -> Enclosure:
        """[cells, outcomes]."""
        return enclose(self.graph, self.term, self.graph.input("a", 0), actions, self.fixed)
