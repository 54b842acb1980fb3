"""The program for some of the variants, given each one's piece and the deviations that he must pass up.

A *plan* holds each variant's own cell, and *rivals*: cells in which he takes another item or action, and must not gain.
The variables are the contracts, each cell's action and multipliers and, for scenarios, the worst u1. Leaving out a
variant or a rival only relaxes the program, so both are added as they are found to matter.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import scipy

from contract_lab.forms.piecewise.climbing import HOLDING
from contract_lab.forms.piecewise.neighbours import crossed_labels, label_positions, with_labels
from contract_lab.forms.variants.population import FIRST_PIECE_ROW, U1, U2, Population
from contract_lab.numerics.active_sets import Optima
from contract_lab.numerics.elements import Elements, assembled
from contract_lab.numerics.interior_point import QUICK_PACE
from contract_lab.numerics.programs import Limits, Programs, Sizes
from contract_lab.numerics.tolerances import NEGLIGIBLE


class Plan(NamedTuple):
    own: np.ndarray  # [served, width] the cell of each variant who takes his contract
    left_out: np.ndarray  # [any] types who must want no item
    rivals: np.ndarray  # [any, width] cells that must not tempt their variant
    owners: np.ndarray  # [rivals] the place in `own` whose contract each rival takes

    @classmethod
    def of(cls, own: np.ndarray, left_out: np.ndarray) -> Plan:
        return cls(own, left_out, own[:0], np.zeros(0, int))

    def items(self, has_menu: bool) -> np.ndarray:
        """The contract that each own cell and then each rival takes. Without a menu all take the first."""
        return np.hstack([np.arange(len(self.own)), self.owners]) * has_menu


class _Rows:
    """Collects the objective, which is row 0, and the rows, as weights on the cells' rows."""

    def __init__(self) -> None:
        self.terms: list[tuple[np.ndarray, ...]] = []
        self.limits: list[Limits] = []
        self.count = 1

    def new(self, limits: Limits) -> np.ndarray:
        """The numbers of further rows with these limits, each of which is flat."""
        self.limits.append(Limits(*(part[None] for part in limits)))
        self.count += len(limits.lower)
        return np.arange(self.count - len(limits.lower), self.count)

    def at_least_zero(self, count: int) -> np.ndarray:
        return self.new(Limits.between(np.zeros(count), np.full(count, np.inf)))

    def add(self, rows: np.ndarray | int, of_cells: np.ndarray, weights: np.ndarray | float) -> None:
        self.terms.append(tuple(part.ravel() for part in np.broadcast_arrays(weights, rows, of_cells)))

    def matrix(self, columns: int) -> scipy.sparse.coo_array:
        weights, *places = map(np.hstack, zip(*self.terms, strict=True))
        return scipy.sparse.coo_array((weights, tuple(places)), (self.count, columns))


class Posed:
    """A plan's program. Its rows are the cells' own, then the rivals', and then the means' or the scenarios'."""

    def __init__(self, population: Population, plan: Plan) -> None:
        self.population, self.plan, form, cell = population, plan, population.form, population.cell
        self._items = len(plan.own) if population.has_menu else 1
        item = plan.items(population.has_menu)
        self.cells = np.vstack([plan.own, plan.rivals])
        self.cells[:, form.head.contract] = plan.own[item, : form.m]
        # These are the places of each cell's contract and pairs among the variables. An absent action has none.
        of_pairs: np.ndarray = self._items * form.m + np.arange(len(item) * form.pairs).reshape(len(item), -1)
        self.places = np.hstack(
            [item[:, None] * form.m + np.arange(form.m), np.where(population.can_act, of_pairs, -1)]
        )
        self._limits = self._cell_limits()
        self._has_row = np.asarray(np.isfinite(np.stack(self._limits[:2])[..., len(cell.variables) :]).any(0))
        worst = np.nan_to_num(form.outputs(plan.own)[:, U1], posinf=0.0, neginf=0.0).min()
        self.x = self._of_variables(self.cells[:, cell.variables], worst)
        self._rows = _Rows()
        self._add_cells()
        self.of_rivals = self._add_rivals() - 1  # These two are places among the program's rows.
        self.of_totals = (self._add_means() if population.screening else self._add_scenarios()) - 1

    @functools.cached_property
    def weights(self) -> scipy.sparse.coo_array:
        """[1 + rows, the rows of every cell] of which the objective and each row are a weighted sum."""
        return self._rows.matrix(len(self.cells) * self.population.cell.systems.pattern.rows)

    @functools.cached_property
    def programs(self) -> Programs:
        population, cell = self.population, self.population.cell
        elements = Elements(
            cell.systems.pattern,
            lambda x: cell.values(cell.with_variables(self.cells, x)),
            lambda x, y: cell.derivatives(cell.with_variables(self.cells, x), y),
            self.cells[:, cell.variables],
            self.places,
        )
        linear = scipy.sparse.dok_array((self._rows.count, self.x.shape[1]))
        if not population.screening:  # The last variable is the worst u1.
            linear[0, -1], linear[1 + self.of_totals, -1] = 1.0, -1.0
        limits = Limits(*map(self._of_variables, self._limits, (-np.inf, np.inf, 0.0, 0.0)))
        u1_scale = population.scales(self.cells)[U1]
        sizes = Sizes(*(self._of_variables(part, u1_scale) for part in population.pieces.sizes(self.cells)))
        return assembled(elements, self.weights, linear, Limits.joined(limits, *self._rows.limits), sizes)

    @property
    def exponents(self) -> np.ndarray:
        """[variables] of the root that each has at its floor, or 1."""
        of_cells = np.ones(self.places.shape)
        of_cells[:, : self.population.form.m] = self.population.root_exponents
        return np.asarray(self._of_variables(of_cells, 1.0)[0])

    def _of_variables(self, of_cells: np.ndarray, of_worst: float) -> np.ndarray:
        """[1, variables] from a value for each variable of each cell."""
        form, population = self.population.form, self.population
        of_pairs = of_cells[:, form.m : form.m + form.pairs * population.can_act]
        last = [] if population.screening else [of_worst]
        return np.hstack([of_cells[: self._items, : form.m].ravel(), of_pairs.ravel(), last])[None]

    def _row_of(self, cells: np.ndarray, row: np.ndarray | int) -> np.ndarray:
        """The place of a cell's row among the rows of all cells."""
        return cells * self.population.cell.systems.pattern.rows + row

    def _add_cells(self) -> None:
        """Each cell's own rows: the agent's first-order conditions, the constraints, and the sides of switches."""
        cells, rows = np.nonzero(self._has_row)
        limits = Limits(*(part[cells, self.places.shape[1] + rows] for part in self._limits))
        self._rows.add(self._rows.new(limits), self._row_of(cells, FIRST_PIECE_ROW + rows), 1.0)

    def _add_rivals(self) -> np.ndarray:
        """What a variant has, less what each of his rivals would give him, is at least 0."""
        population, plan = self.population, self.plan
        place = np.full(population.count, -1)
        place[population.members(plan.own)] = np.arange(len(plan.own))
        own, rivals = place[population.members(plan.rivals)], np.arange(len(plan.own), len(self.cells))
        rows, is_served = self._rows.at_least_zero(len(rivals)), own >= 0
        self._rows.add(rows[is_served], self._row_of(own[is_served], U2), 1.0)
        self._rows.add(rows[is_served], self._row_of(rivals[is_served], U2), -1.0)
        # What an item gives a type who is left out, beyond his reservation utility, is its participation row.
        participation = FIRST_PIECE_ROW + population.pieces.constraint_rows[-1:]
        self._rows.add(rows[~is_served, None], self._row_of(rivals[~is_served, None], participation), -1.0)
        return rows

    def _add_means(self) -> np.ndarray:
        """The mean u1 is the objective, and each constraint on the mean is a row."""
        population, own = self.population, np.arange(len(self.plan.own))
        assert population.screening is not None
        shares = population.screening.weights[population.members(self.plan.own)]
        self._rows.add(0, self._row_of(own, U1), shares)
        limits = Limits(*(part[0, population.on_the_mean] for part in population.form.constraint_limits(1)))
        if len(own) + len(self.plan.left_out) < population.count:  # The others could make up any shortfall.
            limits = Limits.between(limits.lower - np.inf, limits.upper + np.inf)
        rows, means = (
            self._rows.new(limits),
            FIRST_PIECE_ROW + population.pieces.constraint_rows[population.on_the_mean],
        )
        self._rows.add(rows[:, None], self._row_of(own, means[:, None]), shares)
        return rows

    def _add_scenarios(self) -> np.ndarray:
        """Each scenario's u1, from which `programs` takes the worst, is at least 0."""
        rows = self._rows.at_least_zero(len(self.plan.own))
        self._rows.add(rows, self._row_of(np.arange(len(rows)), U1), 1.0)
        return rows

    def _cell_limits(self) -> Limits:
        """A rival keeps its piece's equalities and the sides of her switches, and meets none of her constraints."""
        population, pieces, served = self.population, self.population.pieces, len(self.plan.own)
        limits, columns = pieces.limits(self.cells), pieces.columns(self.cells)
        is_free = np.zeros(limits.lower.shape, bool)
        of_pairs = np.hstack([columns.primal, columns.dual])
        is_free[served:, of_pairs] = (limits.lower < limits.upper)[served:, of_pairs]
        is_free[served:, columns.constraints] = True
        is_free[:, columns.constraints[population.on_the_mean[pieces.constraints]]] = True
        if not population.has_menu:
            box = population.form.model.batch.contract
            limits.lower[:, : population.form.m], limits.upper[:, : population.form.m] = (
                box.lower.amax(0),
                box.upper.amin(0),
            )
        return Limits.between(np.array(-np.inf), np.array(np.inf)).where(is_free, limits)

    def at(self, x: np.ndarray) -> Plan:
        """The plan with these values of the variables."""
        cell, served = self.population.cell, len(self.plan.own)
        cells = cell.with_variables(
            self.cells, np.where(self.places >= 0, x[self.places], self.cells[:, cell.variables])
        )
        return self.plan._replace(own=cells[:served], rivals=cells[served:])

    def by_cell(self, of_limits: np.ndarray) -> np.ndarray:
        """[cells, a piece's limits] from one value for each of the program's limits."""
        rows = np.zeros(self._has_row.shape, of_limits.dtype)
        rows[self._has_row] = of_limits[self.x.shape[1] :][: self._has_row.sum()]
        return np.hstack([np.where(self.places >= 0, of_limits[self.places], 0), rows])

    def across_edges(self, found: Optima) -> Plan | None:
        """The plan beyond every edge of a piece that holds its optimum back, if any does."""
        pieces, plan, served = self.population.pieces, self.at(found.x), len(self.plan.own)
        cells = np.vstack([plan.own, plan.rivals])
        labels = cells[:, label_positions(pieces)]
        across, pressure = crossed_labels(pieces, cells, self.by_cell(found.reached), self.by_cell(found.pressure))
        across = np.where(np.abs(pressure) > HOLDING, across, labels)
        across[served:, : pieces.form.pairs] = labels[served:, : pieces.form.pairs]
        cells = with_labels(pieces, cells, across)
        return None if (across == labels).all() else plan._replace(own=cells[:served], rivals=cells[served:])


def rows_clash(found: Optima) -> bool:
    """Whether huge multipliers balance each other, as they do where no step can lessen a violation."""
    strongest = np.abs(found.pressure[len(found.x) :]).max(initial=0)
    return bool(strongest > QUICK_PACE.clashing and found.misses[: len(found.x)].max() < NEGLIGIBLE * strongest)
