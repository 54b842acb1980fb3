"""One linear program that bounds u1 over every profile of a convex problem.

A variant's *options* are his choices and, last, being left out. A *profile* gives each variant one. The program lets
him take a lottery over them (Balas 1979), so each option has a block of columns: its share, the share times the
contract's variables, and the share times each output. A concave output lies below any of its tangents, which are added
as *cuts*. To place a variant on one option is to hold his other blocks at 0.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy

from contract_lab.forms.variants.convex import ConvexModel
from contract_lab.forms.variants.population import U1, U2, Population
from contract_lab.model.expectations import FIRST_CONSTRAINT

UNPLACED = -1  # in place of a variant's option
NOBODY = -1  # owns a row that is about several variants


class Rows(NamedTuple):
    """weights @ z >= needed, or == where `equal`."""

    weights: Any  # [rows, columns], sparse
    needed: np.ndarray
    equal: np.ndarray
    owners: np.ndarray  # The variant whom each is about.

    @classmethod
    def joined(cls, *parts: Rows) -> Rows:
        weights, *others = zip(*parts, strict=True)
        return cls(scipy.sparse.vstack(weights, "csr"), *map(np.hstack, others))


class Relaxation:
    """Its rows are the variants' own, then those of the `pairs` of types, and then the cuts in the order given."""

    def __init__(self, population: Population, model: ConvexModel) -> None:
        self.population, self.model, m = population, model, population.form.m
        self.options = population.choices + population.may_exclude
        blocks = np.arange(population.count * self.options * (1 + m + len(model.outputs)))
        self.blocks = blocks.reshape(population.count, self.options, -1)
        # These are columns, with the shape [variants, options, ...].
        self.share, self.v, self.outputs = self.blocks[..., 0], self.blocks[..., 1 : 1 + m], self.blocks[..., 1 + m :]
        self.shared_v = len(blocks) + np.arange(0 if population.has_menu else m)
        self.worst_u1 = len(blocks) + len(self.shared_v) + np.arange(population.screening is None)
        self.columns = len(blocks) + len(self.shared_v) + len(self.worst_u1)
        self.is_affine = np.array([output.is_affine for output in model.outputs])
        self._planes = self._affine_outputs()
        own = Rows.joined(*self._lotteries(), self._outputs(), self._obedience(), self._totals())
        self.rows = Rows.joined(own, self._pairs()) if population.has_menu else own
        self.pairs = slice(len(own.needed), len(self.rows.needed))
        self.cut_lanes, self.cut_points = np.zeros(0, int), np.zeros((0, m))

    @property
    def gain(self) -> np.ndarray:
        gain, screening = np.zeros(self.columns), self.population.screening
        gain[self.worst_u1], gain[self.outputs[..., U1]] = 1.0, screening.weights[:, None] if screening else 0.0
        return gain

    def bounds(self, placed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the columns, given each variant's option or UNPLACED. All hold 0."""
        population, lower, upper = self.population, np.full(self.columns, -np.inf), np.full(self.columns, np.inf)
        for_each = self.outputs[..., FIRST_CONSTRAINT:][..., ~population.on_the_mean]
        is_equality = np.array(population.form.model.equalities, bool)[~population.on_the_mean]
        lower[self.share], upper[self.share], lower[for_each], upper[for_each[..., is_equality]] = 0.0, 1.0, 0.0, 0.0
        closed = self.blocks[(placed[:, None] != UNPLACED) & (placed[:, None] != np.arange(self.options))]
        lower[closed] = upper[closed] = 0.0
        if population.has_menu:  # A type who is left out has no item.
            lower[self.v[:, population.choices :]] = upper[self.v[:, population.choices :]] = 0.0
        return lower, upper

    def sizes(self, cells: np.ndarray) -> np.ndarray:
        """[columns] how large each typically is near these cells."""
        of_v, scales = self.model.variables.sizes(self.population, cells), self.population.scales(cells)
        found = np.ones(self.columns)
        found[self.v], found[self.outputs], found[self.worst_u1] = of_v, scales, scales[U1]
        found[self.shared_v] = of_v[: len(self.shared_v)]
        return found

    def cut(self, lanes: np.ndarray, points: np.ndarray) -> None:
        """Add the tangents of each lane's curved outputs at its point. One that is not finite leaves an empty row."""
        algebra, curved = self.model.variables.algebra, ~self.is_affine
        points = points.clip(algebra.lower, algebra.upper)  # Concavity is established only in the box.
        values, slopes = (part[:, curved] for part in self.model.tangents(lanes, points))
        planes = np.dstack([values - (slopes * points[:, None]).sum(2), slopes])
        is_finite, (members, choices) = np.isfinite(planes).all(2), np.divmod(lanes, self.population.choices)
        rows = self._rows(
            members[:, None],
            (self._inputs[members, choices, None], np.where(is_finite[..., None], planes, 0.0)),
            (self.outputs[members, choices][:, curved, None], -1.0 * is_finite[..., None]),
        )
        self.rows = Rows.joined(self.rows, rows)
        self.cut_lanes, self.cut_points = np.hstack([self.cut_lanes, lanes]), np.vstack([self.cut_points, points])

    @property
    def _inputs(self) -> np.ndarray:
        """[variants, options, 1 + m] the columns on which a plane acts: the share and the variables."""
        return self.blocks[..., : 1 + self.population.form.m]

    @property
    def _members(self) -> np.ndarray:
        return np.arange(self.population.count)

    def _rows(
        self, owners: Any, *terms: tuple[np.ndarray, Any], needed: float = 0.0, equal: Any = False, kept: Any = True
    ) -> Rows:
        """An array of rows. Each term is columns and their weights [..., entries], which broadcast together."""
        shape = np.broadcast_shapes(np.shape(owners), *(np.shape(x)[:-1] for term in terms for x in term))
        kept = np.broadcast_to(kept, shape)
        spread = [[np.broadcast_to(x, (*shape, term[0].shape[-1]))[kept] for x in term] for term in terms]
        columns, weights = map(np.hstack, zip(*spread, strict=True))
        places = np.indices(columns.shape)[0].ravel(), columns.ravel()
        matrix = scipy.sparse.csr_array((weights.ravel().astype(float), places), (len(columns), self.columns))
        return Rows(matrix, *(np.broadcast_to(x, shape)[kept] for x in (needed, equal, owners)))

    def _affine_outputs(self) -> np.ndarray:
        """[variants, options, outputs, 1 + m] the constant and the slopes. Those of a curved output mean nothing."""
        population, m, lanes = self.population, self.population.form.m, self.population.lanes_of(self._members)
        values, slopes = self.model.tangents(lanes.ravel(), np.zeros((lanes.size, m)))
        planes = np.zeros((*self.outputs.shape, 1 + m))
        planes[:, : population.choices] = np.dstack([values, slopes]).reshape(*lanes.shape, -1, 1 + m)
        planes[:, population.choices :, U2, 0] = population.reservation[:, None]
        return planes

    def _lotteries(self) -> list[Rows]:
        """The shares sum to 1, each option's contract is in the box, and a shared contract is every lottery's mean."""
        algebra, members = self.model.variables.algebra, self._members
        has_contract = np.arange(self.options) < (self.population.choices if self.population.has_menu else self.options)
        rows = [self._rows(members, (self.share, 1.0), needed=1.0, equal=True)]
        for sign, end in ((1.0, algebra.lower), (-1.0, algebra.upper)):
            terms = (self.v[..., None], sign), (self.share[..., None, None], -sign * end[:, None])
            rows.append(self._rows(members[:, None, None], *terms, kept=has_contract[:, None] & np.isfinite(end)))
        if not self.population.has_menu:
            terms = (self.v.swapaxes(1, 2), 1.0), (self.shared_v[:, None], -1.0)
            rows.append(self._rows(members[:, None], *terms, equal=True))
        return rows

    def _outputs(self) -> Rows:
        """Each affine output equals its plane, and so does every output of a type who is left out."""
        is_exact = self.is_affine | (np.arange(self.options) >= self.population.choices)[:, None]
        terms = (self._inputs[:, :, None], self._planes), (self.outputs[..., None], -1.0)
        return self._rows(self._members[:, None, None], *terms, equal=True, kept=is_exact)

    def _obedience(self) -> Rows:
        """[variants, options, choices] with an option's own contract, no other choice is better."""
        population, (option, choice) = self.population, np.indices((self.options, self.population.choices))
        has_contract = (option < population.choices) | (not population.has_menu)
        planes = self._planes[:, None, : population.choices, U2]
        terms = (self.outputs[..., U2, None, None], 1.0), (self._inputs[:, :, None], -planes)
        return self._rows(self._members[:, None, None], *terms, kept=has_contract & (option != choice))

    def _totals(self) -> Rows:
        """The constraints on the mean, or that no scenario's u1 is below the worst."""
        population = self.population
        if population.screening is None:
            return self._rows(self._members, (self.outputs[..., U1], 1.0), (self.worst_u1, -1.0))
        columns = np.concatenate(self.outputs[..., FIRST_CONSTRAINT:][..., population.on_the_mean]).T
        is_equality = np.array(population.form.model.equalities, bool)[population.on_the_mean]
        return self._rows(NOBODY, (columns, population.screening.weights.repeat(self.options)), equal=is_equality)

    def _pairs(self) -> Rows:
        """[types, choices, owners] nobody prefers another's item. With no item there he has his reservation utility."""
        population, count = self.population, self.population.count
        planes = np.repeat(self._planes[:, : population.choices, None, U2], self.options, 2)
        planes[:, :, population.choices :] = self._planes[:, None, population.choices :, U2]
        terms = (
            (self.outputs[:, None, None, :, U2], 1.0),
            (self._inputs.reshape(count, -1), -planes.reshape(count, population.choices, 1, -1)),
        )
        return self._rows(self._members[:, None, None], *terms, kept=~np.eye(count, dtype=bool)[:, None])
