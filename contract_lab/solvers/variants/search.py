"""Decide what each variant is asked to do, by branch and bound and by changing one variant at a time."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
import scipy

from contract_lab.core.clock import out_of_time
from contract_lab.core.settings import Newton
from contract_lab.forms.piecewise.responses import SCAN_REACH
from contract_lab.forms.variants.plans import Plan
from contract_lab.forms.variants.population import U1, U2, Population
from contract_lab.forms.variants.temptations import with_rivals
from contract_lab.model.expectations import FIRST_CONSTRAINT
from contract_lab.numerics.active_sets import OVERSTEP
from contract_lab.numerics.boxes import typical_point
from contract_lab.numerics.clouds import at_every_scale
from contract_lab.solvers.variants.local import GLANCE, Solved, solve_plan

SCANNED_CELLS, SCANNED_VARIANTS = 1024, 8  # in the scan for starts
FEW_VARIANTS = 24  # beyond this a menu gets one start, and only the likeliest changes of one type
ALL_PAIRS = 8  # types up to which every pair is a row from the start
FRUITLESS_CHANGES = 6  # in a row, after which a large menu is left as it is
NODES_PER_STEP = 2  # of the tree, for each of the solver's outer steps
HOPPING_BARRIERS = (1e-5, 1e-4, 1e-3, 1e-2)
LEFT_OUT = None
Option = np.ndarray | None  # A variant's own cell, or LEFT_OUT.


class Search:
    def __init__(self, population: Population, settings: Newton) -> None:
        self.population, self.form, self.settings = population, population.form, settings
        self.is_discrete = population.choices > 1 or population.may_exclude
        self.best: Solved | None = None
        self.nearest: Solved | None = None  # Of those that failed.
        self._alone: np.ndarray | None = None  # [types] what each would add to u1 if he were known
        self.nodes_left = NODES_PER_STEP * settings.outer_steps

    @property
    def floor(self) -> float:
        return -np.inf if self.best is None else self.best.u1

    def run(self) -> Search:
        population, starts = self.population, self._starts()
        for t in starts:
            if population.screening is None:
                self._branch(self._failing(t, np.inf, np.zeros(0, int))[:1], None, t)
                continue
            solved = self._solve(list(self.responses(np.arange(population.count), t)), np.arange(population.count))
            self._offer(solved)
        if population.screening is not None and self.is_discrete:
            self._change_one_at_a_time()
            if population.count <= FEW_VARIANTS:
                self._alone = self._values_alone(starts[0])
                self._branch(np.argsort(-population.screening.weights, kind="stable")[:1], None, starts[0])
        if population.has_menu and not population.has_linear_rows:
            self._hop()
        return self

    def _hop(self) -> None:
        """Which of many pairs bind can make many local optima. Each barrier shakes the best loose by another amount."""
        fruitless = 0
        for barrier in itertools.cycle(HOPPING_BARRIERS):
            if self.best is None or fruitless == len(HOPPING_BARRIERS) or out_of_time():
                return
            has_gained = self._offer(solve_plan(self.population, self.best.plan, self.floor, barrier))
            fruitless = 0 if has_gained else fruitless + 1

    def described(self) -> str:
        what = f"every {self.population.variants.noun}'s best response to each contract, at several local optima"
        if not self.is_discrete:
            return what
        is_whole = self.nodes_left > 0 and (self.population.screening is None or self._alone is not None)
        return f"{what}; {'all' if is_whole else 'only some'} of the profiles of choices"

    def _starts(self) -> np.ndarray:
        """Contracts to offer everyone at first: a typical one, and the best of a scan."""
        population, box = self.population, self.form.model.batch.contract[:1]
        typical = typical_point(box).numpy()
        if population.has_menu and population.count > FEW_VARIANTS:
            return typical
        members = np.unique(np.linspace(0, population.count - 1, SCANNED_VARIANTS).round().astype(int))
        cloud = at_every_scale(box, min(self.settings.contract_scan, SCANNED_CELLS // len(members)), 0, SCAN_REACH)[
            0
        ].numpy()
        cells = self.responses(np.tile(members, len(cloud)), np.repeat(cloud, len(members), 0))
        outputs = np.nan_to_num(self.form.outputs(cells), nan=-np.inf).reshape(len(cloud), len(members), -1)
        u1 = outputs[..., U1].mean(1) if population.screening else outputs[..., U1].min(1)
        order = np.lexsort((-u1, self.form.shortfalls(outputs[..., FIRST_CONSTRAINT:]).sum((1, 2))))
        count = 0 if self.is_discrete and population.screening is None else self.settings.starts // 2
        return np.vstack([typical, cloud[order[2 ** np.arange(min(count, int(np.log2(len(order))))) - 1]]])

    def responses(self, members: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The cell of each one's best response to t, or to its row of t. Ties go her way."""
        population, form = self.population, self.form
        t = np.repeat(np.broadcast_to(t, (len(members), form.m)), population.choices, 0)
        points, u2 = population.respond(population.lanes_of(members).ravel(), t, GLANCE, 0)
        u1 = np.nan_to_num(form.outputs(np.concatenate(points))[:, U1], nan=-np.inf).reshape(len(members), -1)
        points, u2 = points.reshape(len(members), u1.shape[1], -1), u2.reshape(u1.shape)
        slack = OVERSTEP * population.scales(points[:, 0])[U2]
        chosen = np.lexsort((-u1, u2 < u2.max(1, keepdims=True) - slack, u2 == -np.inf))[:, 0]
        return points[np.arange(len(members)), chosen]

    def _options(self, member: int, t: np.ndarray) -> list[Option]:
        """Each of his peaks under t with each choice, and being left out."""
        lanes = self.population.lanes_of(np.array([member]))[0]
        points, u2 = self.population.respond(lanes, np.tile(t, (len(lanes), 1)), GLANCE, 0)
        return [*points[(u2 > -np.inf) | (np.arange(u2.shape[1]) == 0)], *[LEFT_OUT] * self.population.may_exclude]

    def _solve(self, options: list[Option], members: np.ndarray, floor: float = -np.inf) -> Solved | None:
        """The optimum in which these variants take these options. None if nobody is served."""
        population, is_out = self.population, np.array([option is LEFT_OUT for option in options])
        if is_out.all():
            return None
        plan = Plan.of(np.stack([x for x in options if x is not LEFT_OUT]))._replace(left_out=members[is_out])
        tempted, owners = self._neighbours(members, members[~is_out])
        if population.choices == 1 and not population.has_menu:
            tempted, owners = tempted[is_out], owners[is_out]
        lanes = population.lanes_of(tempted).ravel()
        solved = solve_plan(
            population, with_rivals(population, plan, lanes, np.repeat(owners, population.choices), GLANCE, 0), floor
        )
        if solved.u1 == -np.inf and (self.nearest is None or solved.found.violation < self.nearest.found.violation):
            self.nearest = solved
        return solved

    def _neighbours(self, members: np.ndarray, served: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a variant and a place among the served, whose parameters are alike."""
        if not self.population.has_menu:
            return members, np.zeros_like(members)
        traits = np.hstack([column.reshape(len(column), -1) for column in self.population.variants.table.values()])
        ranks = np.column_stack([np.unique(trait, return_inverse=True)[1] for trait in traits.T])
        count = len(served) if len(served) <= ALL_PAIRS else min(len(served), 3 ** min(2, int(ranks.any(0).sum())))
        owners = scipy.spatial.KDTree(ranks[served]).query(ranks[members], [*range(1, count + 1)])[1]
        return np.repeat(members, count), owners.ravel()

    def _offer(self, solved: Solved | None) -> bool:
        """Keep an optimum for all the variants if it is the best so far."""
        is_better = solved is not None and solved.u1 > -np.inf and (self.best is None or self.best.is_below(solved.u1))
        self.best = solved if is_better else self.best
        return is_better

    def _profile(self, solved: Solved | None) -> tuple[list[Option], np.ndarray]:
        if solved is None:
            return [], np.zeros(0, int)
        plan = solved.plan
        return [*plan.own, *[LEFT_OUT] * len(plan.left_out)], np.hstack(
            [self.population.members(plan.own), plan.left_out]
        )

    def _branch(self, added: np.ndarray, parent: Solved | None, t: np.ndarray, out: tuple[int, ...] = ()) -> None:
        """Depth first, through each option of one more variant. `out` are left out, while nobody is yet served."""
        population, (options, members) = self.population, self._profile(parent)
        options, members = [*options, *[LEFT_OUT] * len(out)], np.hstack([members, out, added]).astype(int)
        rest = np.setdiff1d(np.arange(population.count), members)
        unplaced = float(self._alone[rest].sum()) if self._alone is not None else 0.0
        children = []
        for option in self._options(int(added[0]), t):
            if self.nodes_left <= 0 or out_of_time():
                return
            self.nodes_left -= 1
            children.append(self._solve([*options, option], members, self.floor - unplaced))
        for child in sorted(children, key=lambda x: 0.0 if x is None else -x.u1):
            u1 = 0.0 if child is None else child.u1
            if u1 == -np.inf or (self.best is not None and not self.best.is_below(u1 + unplaced)):
                continue
            t = t if child is None else child.plan.own[-1, : self.form.m]
            following = (
                rest[np.argsort(-population.screening.weights[rest], kind="stable")]
                if population.screening
                else self._failing(t, u1, members)
            )
            if len(following):
                self._branch(following[:1], child, t, tuple(members) if child is None else ())
            else:
                self._offer(child)

    def _failing(self, t: np.ndarray, u1: float, members: np.ndarray) -> np.ndarray:
        """The other scenarios in which t breaks a constraint or earns less than u1, the worst first."""
        rest = np.setdiff1d(np.arange(self.population.count), members)
        if not len(rest):
            return rest
        cells = self.responses(rest, t)
        outputs, scales = self.form.outputs(cells), self.population.scales(cells)
        shortfalls = self.form.shortfalls(outputs[:, FIRST_CONSTRAINT:]) / scales[FIRST_CONSTRAINT:]
        misses = np.maximum(shortfalls.max(1, initial=0), np.nan_to_num((u1 - outputs[:, U1]) / scales[U1], nan=np.inf))
        order = np.lexsort((outputs[:, U1], -misses))
        return rest[order[misses[order] > OVERSTEP]]

    def _values_alone(self, t: np.ndarray) -> np.ndarray:
        """[types] what each would add to u1 if he were known. A constraint on the mean is left out."""
        values = []
        for member in range(self.population.count):
            nearest = self.nearest
            solved = [self._solve([option], np.array([member])) for option in self._options(member, t)]
            values.append(max(0.0 if x is None else x.u1 for x in solved))
            self.nearest = nearest
        return np.array(values)

    def _change_one_at_a_time(self) -> None:
        patience = np.inf if self.population.count <= FEW_VARIANTS else FRUITLESS_CHANGES
        while not out_of_time():
            for tried, (options, members) in enumerate(self._changes()):
                if self._offer(self._solve(options, members, self.floor)):
                    break
                if tried >= patience or out_of_time():
                    return
            else:
                return

    def _changes(self) -> Iterator[tuple[list[Option], np.ndarray]]:
        """Profiles that differ from the best in one type. Those nearest to their reservation utility go first."""
        population, (options, members) = self.population, self._profile(self.best or self.nearest)
        own = np.stack([x for x in options if x is not LEFT_OUT])
        items, u2 = own[:, : self.form.m], self.form.outputs(own)[:, U2]
        offered = (
            population.best_u2(population.lanes_of(members[len(own) :]).ravel(), items, GLANCE, 0)
            if len(own) < len(members)
            else np.zeros((0, len(own)))
        )
        offered = offered.reshape(-1, population.choices, len(own)).max(1)
        liked = np.hstack([np.arange(len(own)), offered.argmax(1)])
        rents = np.abs(np.hstack([u2, offered.max(1)]) - np.nan_to_num(population.reservation[members]))
        for place in np.argsort(rents, kind="stable"):
            now = options[place]
            for option in self._options(int(members[place]), items[liked[place]]):
                if (option is None) != (now is None) or (
                    option is not None and now is not None and option[self.form.m] != now[self.form.m]
                ):
                    yield [*options[:place], option, *options[place + 1 :]], members
