"""Newton's equations for a batch of programs that share one pattern of derivatives.

The equations are (diag(d) - H + J' diag(w) J) x = f + J' diag(w) c. At a maximum the matrix is positive definite, so
factoring it is the second-order test too. Small systems are held dense. Large ones are sparse, and a long row of J,
such as a budget, borders the matrix in place of filling it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy
import torch

MAX_DENSE_UNKNOWNS = 96  # beyond this a sparse factorisation is quicker
LONG_ROW = 24  # entries; the outer product of a longer row would fill the sparse matrix


class Pattern(NamedTuple):
    """Where the derivatives of a program can be other than zero."""

    variables: int
    rows: int
    jacobian: np.ndarray  # [2, entries] the row and the variable of each entry, in order of rows
    hessian: np.ndarray  # [2, entries] of the lower triangle


class Equations(NamedTuple):
    """The parts of the equations for each run."""

    diagonal: np.ndarray  # [runs, variables]
    hessian: np.ndarray  # [runs, entries]
    jacobian: np.ndarray  # [runs, entries]
    weights: np.ndarray  # [runs, rows] at least 0
    forces: np.ndarray  # [runs, variables] f
    aims: np.ndarray  # [runs, rows] c, to which a large weight holds J x


class NewtonSystems:
    def __init__(self, pattern: Pattern) -> None:
        self.pattern, (row, column) = pattern, pattern.jacobian
        self._by_row, self._by_column = _summing(row, pattern.rows), _summing(column, pattern.variables)
        self._dense = pattern.variables <= MAX_DENSE_UNKNOWNS
        is_long = (np.bincount(row, minlength=pattern.rows) > LONG_ROW) & (not self._dense)
        self._is_long = is_long
        self._border, short = np.flatnonzero(is_long[row]), np.flatnonzero(~is_long[row])
        in_row = _summing(row[short], pattern.rows)
        self._pairs = short[np.stack((in_row.T @ in_row).nonzero())]  # [2, pairs] of entries that share a short row
        self._mirrored = np.flatnonzero(pattern.hessian[0] != pattern.hessian[1])
        self._size = pattern.variables + int(is_long.sum())
        edge = np.stack([(pattern.variables + is_long.cumsum() - 1)[row[self._border]], column[self._border]])
        diagonal = np.tile(np.arange(self._size), (2, 1))
        places = [
            diagonal,
            pattern.hessian,
            pattern.hessian[::-1, self._mirrored],
            column[self._pairs],
            edge,
            edge[::-1],
        ]
        self._lay_out(np.concatenate(places, 1))

    def times(self, jacobian: np.ndarray, x: np.ndarray) -> np.ndarray:
        """[runs, rows] J x."""
        return (self._by_row @ (jacobian * x[:, self.pattern.jacobian[1]]).T).T

    def transposed_times(self, jacobian: np.ndarray, y: np.ndarray) -> np.ndarray:
        """[runs, variables] J'y."""
        return (self._by_column @ (jacobian * y[:, self.pattern.jacobian[0]]).T).T

    def solve(self, equations: Equations) -> tuple[np.ndarray, np.ndarray]:
        """The solutions [runs, variables], and which matrices are positive definite. Only their solutions count."""
        entries, (*_, jacobian, weights, forces, aims) = (self._assembly @ self._terms(equations).T).T, equations
        # A long row's aim stays in the border. Among the forces, its large weight would cancel only to a few digits.
        rhs = forces + self.transposed_times(jacobian, weights * aims * ~self._is_long)
        rhs = np.hstack([rhs, (np.sqrt(weights) * aims)[:, self._is_long]])
        return self._solve_dense(entries, rhs) if self._dense else self._solve_sparse(entries, rhs)

    def _terms(self, matrix: Equations) -> np.ndarray:
        """[runs, terms] in the order of their places."""
        rooted = matrix.jacobian * np.sqrt(matrix.weights)[:, self.pattern.jacobian[0]]
        corner = -np.ones((len(rooted), self._size - self.pattern.variables))
        products, edge = rooted[:, self._pairs[0]] * rooted[:, self._pairs[1]], rooted[:, self._border]
        hessian = [-matrix.hessian, -matrix.hessian[:, self._mirrored]]
        return np.concatenate([matrix.diagonal, corner, *hessian, products, edge, edge], 1)

    def _lay_out(self, places: np.ndarray) -> None:
        size = self._size
        if self._dense:
            self._assembly = _summing(places[0] * size + places[1], size * size)
            return
        self._order = _elimination_order(places, size, self.pattern.variables)
        self._position = self._order.argsort()
        cells, cell_of_term = np.unique(
            self._position[places[0]] * size + self._position[places[1]], return_inverse=True
        )
        self._assembly = _summing(cell_of_term, len(cells))
        self._indices, self._starts = cells % size, np.searchsorted(cells, size * np.arange(size))

    def _solve_dense(self, entries: np.ndarray, rhs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factor, failed = torch.linalg.cholesky_ex(torch.from_numpy(entries).reshape(-1, self._size, self._size))
        solution = torch.cholesky_solve(torch.from_numpy(rhs)[..., None], factor)[..., 0].numpy()
        return solution, (failed.numpy() == 0) & np.isfinite(solution).all(1)

    def _solve_sparse(self, entries: np.ndarray, rhs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Without pivoting, the pivots have the eigenvalues' signs, of which the border explains one for each row."""
        border = self._size - self.pattern.variables
        rhs = rhs[:, self._order]
        solution, definite = np.zeros_like(rhs), np.zeros(len(rhs), bool)
        layout = self._indices.astype(np.intc), np.append(self._starts, len(self._indices)).astype(np.intc)
        for run, values in enumerate(np.ascontiguousarray(entries)):
            matrix = scipy.sparse.csc_array((values, *layout), shape=(self._size, self._size))
            try:
                factor = scipy.sparse.linalg.splu(matrix, "NATURAL", 0.0, options={"SymmetricMode": True})
            except RuntimeError:  # A pivot is exactly zero.
                continue
            solution[run], definite[run] = factor.solve(rhs[run]), (factor.U.diagonal() < 0).sum() == border
        return solution[:, self._position[: self.pattern.variables]], definite & np.isfinite(solution).all(1)


def _summing(group: np.ndarray, groups: int) -> Any:
    """The sparse matrix [groups, entries] that adds up the entries of each group."""
    return scipy.sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group)))), shape=(groups, len(group)))


def _elimination_order(places: np.ndarray, size: int, variables: int) -> np.ndarray:
    """A banded order, followed by the unknowns that touch many others and by the border."""
    links = scipy.sparse.csr_array((np.ones(places.shape[1]), tuple(places)), shape=(size, size))
    last = (np.diff(links.indptr) > LONG_ROW) | (np.arange(size) >= variables)
    first = np.flatnonzero(~last)
    if len(first):
        first = first[scipy.sparse.csgraph.reverse_cuthill_mckee(links[first][:, first], symmetric_mode=True)]
    return np.concatenate([first, np.flatnonzero(last)])
