"""A large program as weighted sums of many copies of one small function, each of which reads a few of the variables.

Such a program is called partially separable (Griewank and Toint 1982). The small function's derivatives are worked out
once, and the large program's are assembled from them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from contract_lab.numerics.newton_systems import NewtonSystems, Pattern
from contract_lab.numerics.programs import Derivatives, Limits, Programs, Sizes


class Elements(NamedTuple):
    """The copies. Their functions take each copy's own variables [copies, k], and only their rows are used."""

    pattern: Pattern
    values: Callable[[np.ndarray], np.ndarray]  # -> [copies, 1 + rows]
    derivatives: Callable[[np.ndarray, np.ndarray], Derivatives]
    held: np.ndarray  # [copies, k] the values of those variables that are none of the program's
    places: np.ndarray  # [copies, k] among the program's variables, or -1


def assembled(elements: Elements, weights: Any, linear: Any, limits: Limits, sizes: Sizes) -> Programs:
    """The one program whose objective and rows are `weights` @ the copies' rows + `linear` @ x. Both are sparse."""
    pattern, places, (count, variables) = elements.pattern, elements.places, linear.shape
    (row, column), linear, weights = pattern.jacobian, scipy.sparse.coo_array(linear), scipy.sparse.csr_array(weights)
    copy, entry = np.nonzero(places[:, column] >= 0)
    ones = np.ones(len(copy))
    of_entries = scipy.sparse.csr_array(
        (ones, (copy * pattern.rows + row[entry], np.arange(len(copy)))), (weights.shape[1], len(copy))
    )
    terms = (weights @ of_entries).tocoo()  # Each is a weight, a row of the program and one of the copies' slopes.
    cells = np.hstack(
        [
            terms.row.astype(np.int64) * variables + places[copy, column[entry]][terms.col],
            linear.row.astype(np.int64) * variables + linear.col,
        ]
    )
    cells, cell_of_term = np.unique(cells, return_inverse=True)
    source = (copy * len(row) + entry)[terms.col]
    to_cells = scipy.sparse.csr_array(
        (terms.data, (cell_of_term[: terms.nnz], source)), (len(cells), len(places) * len(row))
    )
    constant = np.bincount(cell_of_term[terms.nnz :], linear.data, len(cells))
    in_objective, (rows, columns) = int((cells < variables).sum()), np.divmod(cells, variables)

    pairs = places[:, pattern.hessian].swapaxes(0, 1).reshape(2, -1)
    curved = np.flatnonzero((pairs >= 0).all(0))
    pairs, pair_of_term = np.unique(pairs[:, curved].max(0) * variables + pairs[:, curved].min(0), return_inverse=True)
    jacobian = np.stack([rows - 1, columns])[:, in_objective:]
    systems, transposed = (
        NewtonSystems(Pattern(variables, count - 1, jacobian, np.stack(np.divmod(pairs, variables)))),
        weights.T.tocsr(),
    )

    def own(x: np.ndarray) -> np.ndarray:
        return np.where(places >= 0, x[0][places], elements.held)

    def values(_: np.ndarray, x: np.ndarray) -> np.ndarray:
        return (weights @ elements.values(own(x))[:, 1:].ravel() + linear @ x[0])[None]

    def derivatives(_: np.ndarray, x: np.ndarray, y: np.ndarray) -> Derivatives:
        found = elements.derivatives(own(x), (transposed @ np.append(1.0, y)).reshape(len(places), -1))
        outputs, slopes = weights @ found.rows.ravel() + linear @ x[0], to_cells @ found.jacobian.ravel() + constant
        gradient = np.bincount(columns[:in_objective], slopes[:in_objective], variables)
        hessian = np.bincount(pair_of_term, found.hessian.ravel()[curved], len(pairs)).astype(float)
        return Derivatives(outputs[:1], outputs[None, 1:], gradient[None], slopes[None, in_objective:], hessian[None])

    return Programs(systems, values, derivatives, limits, sizes)
