"""Solve for what each variant is asked to do, and keep the best answer. Every way of searching goes through this."""

from __future__ import annotations

import numpy as np
import scipy

from contract_lab.forms.variants.plans import Plan
from contract_lab.forms.variants.population import U1, U2, Population
from contract_lab.forms.variants.temptations import with_rivals
from contract_lab.model.expectations import FIRST_CONSTRAINT
from contract_lab.numerics.active_sets import OVERSTEP
from contract_lab.solvers.variants.local import GLANCE, Solved, solve_plan

ALL_PAIRS = 8  # types up to which every pair is a row from the start

Option = np.ndarray | None  # A variant's own cell, or LEFT_OUT.
Profile = dict[int, Option]  # For some of the variants.
LEFT_OUT = None


class Profiles:
    def __init__(self, population: Population) -> None:
        self.population, self.form = population, population.form
        self.best: Solved | None = None  # For all the variants, of whom somebody is served.
        self.nearest: Solved | None = None  # To feasible, of those that failed.
        self.attainable = -np.inf  # A u1 that some contract is known to reach, though no local solve did.

    @property
    def best_u1(self) -> float:
        return -np.inf if self.best is None else self.best.u1

    def responses(self, members: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The cell of each one's best response to t, or to its row of t. Ties go her way."""
        population, form = self.population, self.form
        t = np.repeat(np.broadcast_to(t, (len(members), form.m)), population.choices, 0)
        points, u2 = population.respond(population.lanes_of(members).ravel(), t, GLANCE, 0)
        u1 = np.nan_to_num(form.outputs(np.concatenate(points))[:, U1], nan=-np.inf).reshape(len(members), -1)
        points, u2 = points.reshape(*u1.shape, -1), u2.reshape(u1.shape)
        is_worse = u2 < u2.max(1, keepdims=True) - OVERSTEP * population.scales(points[:, 0])[U2]
        chosen = np.lexsort((-u1, is_worse, u2 == -np.inf))[:, 0]
        return points[np.arange(len(members)), chosen]

    def options(self, member: int, t: np.ndarray) -> list[Option]:
        """Each of his peaks under t with each choice, and being left out."""
        population, lanes = self.population, self.population.lanes_of(np.array([member]))[0]
        points, u2 = population.respond(lanes, np.tile(t, (len(lanes), 1)), GLANCE, 0)
        is_peak = (u2 > -np.inf) | (np.arange(u2.shape[1]) == 0)
        return [*points[is_peak], *[LEFT_OUT] * population.may_exclude]

    def of(self, solved: Solved) -> Profile:
        """Those who are served come first."""
        plan = solved.plan
        served: Profile = dict(zip(self.population.members(plan.own).tolist(), plan.own, strict=True))
        return served | dict.fromkeys(plan.left_out.tolist(), LEFT_OUT)

    def solve(self, profile: Profile, floor: float = -np.inf) -> Solved | None:
        """A local optimum for these variants alone, or None if nobody is served. Below `floor` it may be unfinished."""
        population, members = self.population, np.array(list(profile))
        is_out = np.array([option is LEFT_OUT for option in profile.values()])
        if is_out.all():
            return None
        plan = Plan.of(np.stack([cell for cell in profile.values() if cell is not LEFT_OUT]), members[is_out])
        if population.has_menu:
            tempted, owners = self._neighbours(members, members[~is_out])
        else:
            tempted = members if population.choices > 1 else members[is_out]
            owners = np.zeros_like(tempted)
        lanes, owners = population.lanes_of(tempted).ravel(), owners.repeat(population.choices)
        return solve_plan(population, with_rivals(population, plan, lanes, owners, GLANCE, 0), floor)

    def _neighbours(self, members: np.ndarray, served: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a type and a place among the served, whose parameters are alike: 3 on a line, and otherwise 9."""
        traits = np.hstack([column.reshape(len(column), -1) for column in self.population.variants.table.values()])
        ranks = np.column_stack([np.unique(trait, return_inverse=True)[1] for trait in traits.T])
        dimensions = min(2, int(ranks.any(0).sum()))
        count = len(served) if len(served) <= ALL_PAIRS else min(len(served), 3**dimensions)
        owners = scipy.spatial.KDTree(ranks[served]).query(ranks[members], [*range(1, count + 1)])[1]
        return members.repeat(count), owners.ravel()

    def offer(self, solved: Solved | None) -> bool:
        """Keep what is best so far, and say whether this is. It must hold for every variant, unless it has failed."""
        if solved is None:
            return False
        if solved.u1 == -np.inf:
            if self.nearest is None or solved.found.violation < self.nearest.found.violation:
                self.nearest = solved
            return False
        is_better = self.best is None or self.best.is_below(solved.u1)
        self.best = solved if is_better else self.best
        return is_better

    def failing(self, t: np.ndarray, u1: float, members: np.ndarray | list[int]) -> list[int]:
        """The other scenarios in which t breaks a constraint or earns less than u1, the worst first."""
        rest = np.setdiff1d(np.arange(self.population.count), members)
        if not len(rest):
            return []
        cells = self.responses(rest, t)
        outputs, scales = self.form.outputs(cells), self.population.scales(cells)
        shortfalls = self.form.shortfalls(outputs[:, FIRST_CONSTRAINT:]) / scales[FIRST_CONSTRAINT:]
        misses = np.maximum(shortfalls.max(1, initial=0), np.nan_to_num((u1 - outputs[:, U1]) / scales[U1], nan=np.inf))
        order = np.lexsort((outputs[:, U1], -misses))
        return list(map(int, rest[order[misses[order] > OVERSTEP]]))
