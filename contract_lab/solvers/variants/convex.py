"""Branch and bound over the profiles of a convex problem. The finished tree is the proof that the judge checks.

Each node is the linear `Relaxation` with some variants placed. Where its optimum is a pure profile, a local solve gives
that profile's exact optimum, and the tangents there bring the node's bound down to it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from contract_lab.core.clock import out_of_time
from contract_lab.forms.variants.claim import Branch, Leaf, Tree
from contract_lab.forms.variants.convex import ConvexModel
from contract_lab.forms.variants.population import U1, Population, u1_slack
from contract_lab.forms.variants.relaxation import UNPLACED, Relaxation
from contract_lab.numerics.boxes import typical_point
from contract_lab.numerics.linear_programs import BROKEN, LinearProgram, Outcome, farkas_ray, solve_linear
from contract_lab.numerics.tolerances import SLACK
from contract_lab.solvers.variants.local import GLANCE
from contract_lab.solvers.variants.profiles import LEFT_OUT, Profile, Profiles

MAX_RELAXATION = 2**22  # of the relaxation's sparse rows
# Work is counted in entries of the programs that are solved, so that the answer does not depend on the machine.
WORK_PER_STEP, WORK_PER_PROGRAM = 10**6, 10**5
MOST_ROUNDS, ROUNDS_BEFORE_BRANCHING = 60, 3  # of adding cuts at one node
NEW_PAIRS = 4  # for each type, of the pairs that a solution breaks
CLEAR_GAIN = 1e-7  # share of u1's scale that the tolerances of two methods cannot explain
REACH_GROWTH = 4.0  # of the box in which an unbounded program is solved, to find rows that bound it
INWARD = 0.5  # share of the way to a typical contract, at first, by which a cut shuns an infinite slope


class UnfinishedError(Exception):
    """The work is spent, or a node can be neither bounded nor split."""


class _Node(NamedTuple):
    """The optimum of a node's linear program."""

    value: float  # inf if it is unbounded, and -inf if it is infeasible
    z: np.ndarray  # [columns]
    leaf: Leaf


def fits(population: Population) -> bool:
    """Whether the relaxation can be held in memory."""
    rivals = population.choices * (population.count if population.has_menu else 1) + population.form.m
    return population.count * rivals * (population.choices + 1) * (population.form.m + 2) <= MAX_RELAXATION


class BranchAndBound:
    def __init__(self, profiles: Profiles, model: ConvexModel, steps: int) -> None:
        self.profiles, self.population, self.variables = profiles, profiles.population, model.variables
        self.relaxation, self.work_left = Relaxation(self.population, model), steps * WORK_PER_STEP
        typical = typical_point(profiles.form.model.batch.contract[:1]).numpy()
        cells = (
            profiles.best.plan.own if profiles.best else profiles.responses(np.arange(self.population.count), typical)
        )
        self.typical, self.sizes = self.variables.at(typical), self.relaxation.sizes(cells)
        self._omitted = np.ones(self.relaxation.pairs.stop - self.relaxation.pairs.start, bool)  # [pairs]
        self._tried: dict[bytes, list[int]] = {}  # The profiles that were solved, with the scenarios that then failed.
        lanes = np.arange(self.population.count * self.population.choices)
        self.relaxation.cut(lanes, self.typical.repeat(len(lanes), 0))
        self._cut_at(cells)
        self._cutoff = self._new_cutoff()

    def run(self) -> Tree | None:
        """None if it could not be finished. Either way `profiles` has been offered all that was found."""
        try:
            root = self._explore(np.full(self.population.count, UNPLACED))
        except UnfinishedError:
            return None
        return Tree(root, self.relaxation.cut_lanes, self.relaxation.cut_points)

    def _new_cutoff(self) -> float:
        """A node that cannot pass this is closed. It leaves half of the judge's slack for rounding."""
        best, u1 = self.profiles.best, max(self.profiles.best_u1, 0.0 if self.population.may_exclude else -np.inf)
        scale = self.population.scales(best.plan.own)[U1] if best else self.sizes[self.relaxation.outputs[0, 0, U1]]
        return u1 if u1 == -np.inf else u1 + u1_slack(u1, scale) / 2

    def _explore(self, placed: np.ndarray) -> Branch | Leaf:
        """Add cuts until the node is closed, or else branch. A scenario has no rows until it is placed."""
        if self.population.screening is None and (placed == UNPLACED).all():
            t = self.variables.contract_at(self.typical)[0]
            return self._branch(placed, self.profiles.failing(t, np.inf, [])[0], np.zeros(self.relaxation.options))
        for attempt in range(MOST_ROUNDS):
            node = self._solve(placed, REACH_GROWTH ** (1 + attempt // 2))
            if node.value <= self._cutoff:
                return node.leaf
            undecided = self._undecided(placed, node)
            if not undecided and (key := self._profile(placed, node.z).tobytes()) not in self._tried:
                self._tried[key] = self._try(self._profile(placed, node.z), node.z)
                continue
            undecided = undecided or self._tried[key]
            if undecided and attempt >= ROUNDS_BEFORE_BRANCHING:
                break
            if self._cut_off(node.z, attempt):
                continue
            if undecided:
                break
            if node.value < np.inf:
                return self._settle(placed, node)
        # An unbounded program is no guide, so anybody who is not yet placed may then be next.
        for member in [*undecided, *np.flatnonzero(placed == UNPLACED).tolist()]:
            if self.relaxation.options > 1 or self.population.screening is None:
                return self._branch(placed, member, node.z[self.relaxation.share[member]])
        raise UnfinishedError

    def _settle(self, placed: np.ndarray, node: _Node) -> Branch | Leaf:
        """The node's optimum meets every row, yet the first local solve missed it. Another starts from it."""
        options = self._profile(placed, node.z)
        if failing := self._try(options, node.z):
            return self._branch(placed, failing[0], np.zeros(self.relaxation.options))
        if node.value <= self._cutoff:
            return node.leaf
        # The new variables may lack a bound that the contract has, and the optimum is then no real contract.
        served, t = map(torch.from_numpy, self._contracts(options, node.z))
        box = self.profiles.form.model.batch.contract[served * self.population.choices]
        if ((box.clamp(t) - t).abs() <= SLACK * box.scale).all():
            self.profiles.attainable = node.value - CLEAR_GAIN * self.sizes[self.relaxation.outputs[0, 0, U1]]
        raise UnfinishedError

    def _contracts(self, options: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variants who are placed and served, and their contracts [served, m] at z."""
        served = np.flatnonzero((options != UNPLACED) & (options < self.population.choices))
        return served, self.variables.contract_at(z[self.relaxation.v[served, options[served]]])

    def _branch(self, placed: np.ndarray, member: int, shares: np.ndarray) -> Branch:
        """The option with the largest share goes first."""
        is_his, order = np.arange(len(placed)) == member, np.argsort(-shares, kind="stable").tolist()
        children = {option: self._explore(np.where(is_his, option, placed)) for option in order}
        return Branch(member, tuple(children[option] for option in sorted(children)))

    def _undecided(self, placed: np.ndarray, node: _Node) -> list[int]:
        """The types who take a lottery, the most even first, or else the scenarios in which the contract fails."""
        relaxation, screening = self.relaxation, self.population.screening
        if screening is None:
            t = self.variables.contract_at(node.z[None, relaxation.shared_v])[0]
            return self.profiles.failing(t, node.z[relaxation.worst_u1[0]], np.flatnonzero(placed != UNPLACED))
        # An option with a share of 0 can still carry a direction in which the contract is unbounded.
        used = np.sort(np.abs(node.z / self.sizes)[relaxation.blocks].max(2), 1)[:, :-1].sum(1)
        order = np.argsort(-used * screening.weights, kind="stable")
        return list(map(int, order[used[order] > SLACK]))

    def _profile(self, placed: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Each variant's option, where nobody takes a lottery."""
        return z[self.relaxation.share].argmax(1) if self.population.screening else placed

    def _try(self, options: np.ndarray, z: np.ndarray) -> list[int]:
        """Solve a profile exactly, starting from z. Returns the scenarios outside it in which its optimum fails."""
        population, form = self.population, self.population.form
        served, t = self._contracts(options, z)
        if not len(served):
            return []
        t = np.where(np.isfinite(t), t, self.variables.contract_at(self.typical))
        cells = population.respond(served * population.choices + options[served], t, GLANCE, 0).points[:, 0]
        profile: Profile = dict(zip(served.tolist(), cells, strict=True))
        solved = self.profiles.solve(
            profile | dict.fromkeys(np.flatnonzero(options == population.choices).tolist(), LEFT_OUT)
        )
        assert solved is not None
        self._cut_at(solved.plan.own)
        is_partial = population.screening is None and solved.u1 > -np.inf
        failing = self.profiles.failing(solved.plan.own[0, : form.m], solved.u1, served) if is_partial else []
        if not failing and self.profiles.offer(solved):
            self._cutoff = self._new_cutoff()
        return failing

    def _cut_at(self, cells: np.ndarray) -> None:
        form = self.population.form
        self.relaxation.cut(form.lanes(cells), self.variables.at(cells[:, : form.m]))

    def _cut_off(self, z: np.ndarray, attempt: int) -> bool:
        """Add the tangents wherever z claims more than an output gives, and say whether there were any."""
        relaxation, choices = self.relaxation, self.population.choices
        members, options = np.nonzero(z[relaxation.share[:, :choices]] > SLACK)
        lanes, shares = members * choices + options, z[relaxation.share[members, options], None]
        v = (z[relaxation.v[members, options]] / shares).clip(
            self.variables.algebra.lower, self.variables.algebra.upper
        )
        values, slopes = relaxation.model.tangents(lanes, v)
        columns = relaxation.outputs[members, options]
        is_met = (z[columns] - shares * values <= BROKEN * self.sizes[columns]) | relaxation.is_affine
        is_steep = ~np.isfinite(slopes.sum((1, 2)) + values.sum(1))
        v[is_steep] += INWARD ** (1 + attempt) * (self.typical - v[is_steep])
        relaxation.cut(lanes[~is_met.all(1)], v[~is_met.all(1)])
        return not is_met.all()

    def _solve(self, placed: np.ndarray, reach: float) -> _Node:
        """Pairs join the program once a solution breaks them."""
        relaxation, rows = self.relaxation, self.relaxation.rows
        while True:
            is_taken = (
                placed[rows.owners] != UNPLACED if self.population.screening is None else np.ones_like(rows.equal)
            )
            is_taken[relaxation.pairs] &= ~self._omitted
            node = self._solve_rows(np.flatnonzero(is_taken), placed, reach)
            if node.value <= self._cutoff or not self._omitted.any():
                return node
            pairs = rows.weights[relaxation.pairs]
            misses = np.where(self._omitted, -(pairs @ node.z) / (abs(pairs) @ self.sizes), 0.0)
            misses = misses.reshape(self.population.count, -1)
            worst = np.argsort(-misses, 1)[:, :NEW_PAIRS]
            member, place = np.nonzero(np.take_along_axis(misses, worst, 1) > BROKEN)
            if not len(member):
                return node
            self._omitted.reshape(misses.shape)[member, worst[member, place]] = False

    def _solve_rows(self, rows: np.ndarray, placed: np.ndarray, reach: float) -> _Node:
        """On the columns that these rows read. If it is unbounded, z is the best within `reach` sizes."""
        relaxation, (lower, upper) = self.relaxation, self.relaxation.bounds(placed)
        rows = rows[abs(relaxation.rows.weights[rows]) @ (lower < upper) > 0]
        weights, needed, equal, _ = (part[rows] for part in relaxation.rows)
        columns = np.flatnonzero((lower < upper) & (abs(weights).sum(0) > 0))
        self.work_left -= WORK_PER_PROGRAM + len(rows) * len(columns)
        if self.work_left < 0 or out_of_time():
            raise UnfinishedError
        sizes, z, every_row = self.sizes[columns], np.zeros(relaxation.columns), np.ones(len(rows), bool)
        program = LinearProgram(
            relaxation.gain[columns] * sizes,
            weights[:, columns].toarray() * sizes,
            needed,
            equal,
            lower[columns] / sizes,
            upper[columns] / sizes,
        )
        vertex = solve_linear(program, every_row)
        value = float(program.gain @ vertex.z) if vertex.outcome == Outcome.SOLVED else np.inf
        if value == np.inf and (ray := farkas_ray(program) if vertex.outcome != Outcome.UNBOUNDED else None):
            vertex, value = ray, -np.inf
        elif value == np.inf:
            ends = np.where(np.isin(columns, relaxation.v), reach, np.inf)
            boxed = program._replace(lower=np.maximum(program.lower, -ends), upper=np.minimum(program.upper, ends))
            vertex = solve_linear(boxed, every_row)
        z[columns] = vertex.z * sizes
        return _Node(value, z, Leaf(rows[vertex.y != 0], vertex.y[vertex.y != 0], value == -np.inf))
