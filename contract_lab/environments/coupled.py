"""The multitask model of Holmström and Milgrom (1991), with coupled costs and correlated noise."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from contract_lab.core.errors import InputError
from contract_lab.core.fields import Checked, setting
from contract_lab.core.settings import MAX_DIMENSION
from contract_lab.environments.linear import LinearContract, PerTask, check_per_task

if TYPE_CHECKING:
    from torch import Tensor

if TYPE_CHECKING:  # inside the utilities these fields are tensors
    Rows = Any
else:
    Rows = tuple[tuple[float, ...], ...]


class Matrix(Checked):
    """A symmetric positive definite matrix M."""

    def form(self, x: Tensor) -> Tensor:
        """x' M x."""
        raise NotImplementedError

    def factored(self, size: int) -> tuple[Any, np.ndarray]:
        """(S, U) with M = S + U U', where S is sparse and U is [size, rank]."""
        raise NotImplementedError

    def check_size(self, size: int) -> None:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Banded(Matrix):
    """`diagonal`, with `bands[k]` at distance k + 1 on both sides."""

    diagonal: PerTask = setting(1.0, above=0)
    bands: tuple[float, ...] = (0.4,)

    def form(self, x: Tensor) -> Tensor:
        total = _weighted_square(self.diagonal, x)
        for distance in range(1, min(len(self.bands) + 1, len(x))):
            total = total + 2 * self.bands[distance - 1] * (x[distance:] @ x[:-distance])
        return total

    def factored(self, size: int) -> tuple[Any, np.ndarray]:
        from scipy import sparse

        bands = list(self.bands[: size - 1])
        diagonals = [*bands[::-1], np.broadcast_to(self.diagonal, size), *bands]
        offsets = range(-len(bands), len(bands) + 1)
        return sparse.diags(diagonals, offsets, shape=(size, size), format="csr"), np.zeros((size, 0))

    def check_size(self, size: int) -> None:
        check_per_task("diagonal", self.diagonal, size)
        if np.min(self.diagonal) > 2 * np.abs(self.bands).sum():  # diagonally dominant
            return
        from scipy.linalg import cholesky_banded

        try:
            cholesky_banded([np.broadcast_to(row, size) for row in (self.diagonal, *self.bands)], lower=True)
        except np.linalg.LinAlgError:
            cure = "the matrix is not positive definite; shrink the bands or raise the diagonal."
            raise InputError("bands", self.bands, cure) from None


@dataclass(frozen=True, kw_only=True)
class LowRank(Matrix):
    """`diagonal` plus f f' for each row f of `factors`. A row of one number loads every task alike."""

    diagonal: PerTask = setting(1.0, above=0)
    factors: Rows = ((0.5,),)

    def form(self, x: Tensor) -> Tensor:
        return _weighted_square(self.diagonal, x) + (self.factors * x).sum(1).square().sum()

    def factored(self, size: int) -> tuple[Any, np.ndarray]:
        from scipy import sparse

        loadings = np.broadcast_to(self.factors, (len(self.factors), size)).T
        return sparse.diags(np.broadcast_to(self.diagonal, size), format="csr"), loadings

    def check_size(self, size: int) -> None:
        check_per_task("diagonal", self.diagonal, size)
        if {len(row) for row in self.factors} not in ({1}, {size}):
            raise InputError("factors", self.factors, f"give rows that all have one number, or all have {size}.")


@dataclass(frozen=True, kw_only=True)
class Dense(Matrix):
    matrix: Rows = ((1.0, 0.4, 0.1), (0.4, 1.0, 0.4), (0.1, 0.4, 1.0))

    def form(self, x: Tensor) -> Tensor:
        return x @ (self.matrix @ x)

    def factored(self, size: int) -> tuple[Any, np.ndarray]:
        from scipy import sparse

        return sparse.csr_matrix(np.asarray(self.matrix)), np.zeros((size, 0))

    def check_size(self, size: int) -> None:
        if len(self.matrix) != size or {len(row) for row in self.matrix} != {size}:
            raise InputError("matrix", self.matrix, f"tasks={size}, so give {size} rows of {size} numbers.")
        matrix = np.asarray(self.matrix)
        if np.abs(matrix - matrix.T).max() > 1e-12 * np.abs(matrix).max() or np.linalg.eigvalsh(matrix)[0] <= 0:
            raise InputError("matrix", self.matrix, "give a symmetric positive definite matrix.")


@dataclass(frozen=True, kw_only=True)
class CoupledTasks(LinearContract):
    """Effort costs a' C a / 2, and the signals a + noise have covariance Sigma."""

    tasks: int = setting(3, at_least=1, at_most=MAX_DIMENSION)
    v: PerTask = 1.0
    cost_matrix: Matrix = Banded()
    covariance: Matrix = Banded(bands=(0.2,))

    slope_names: ClassVar[tuple[str, ...] | None] = None

    def check(self) -> None:
        check_per_task("v", self.v, self.tasks)
        for key in ("cost_matrix", "covariance"):
            try:
                getattr(self, key).check_size(self.tasks)
            except InputError as error:
                raise error.under(key) from None

    def value(self, a: Tensor) -> Tensor:
        return (self.v * a).sum()

    def expected_pay(self, a: Tensor, slopes: Tensor) -> Tensor:
        return slopes @ a

    def cost(self, a: Tensor) -> Tensor:
        return 0.5 * self.cost_matrix.form(a)

    def variance(self, slopes: Tensor) -> Tensor:
        return self.covariance.form(slopes)

    def closed_form(self) -> tuple[Any, Any]:
        """b = (I + r C Sigma)^-1 v and a = C^-1 b."""
        from scipy import sparse

        cost, cost_factors = self.cost_matrix.factored(self.tasks)
        noise, noise_factors = self.covariance.factored(self.tasks)
        noise_of_cost_factors = noise @ cost_factors + noise_factors @ (noise_factors.T @ cost_factors)
        b = _solve(
            sparse.identity(self.tasks) + self.r * cost @ noise,
            self.r * np.hstack([cost_factors, cost @ noise_factors]),
            np.hstack([noise_of_cost_factors, noise_factors]),
            np.broadcast_to(self.v, self.tasks),
        )
        return _solve(cost, cost_factors, cost_factors, b), b


def _weighted_square(weights: Any, x: Tensor) -> Tensor:
    return (weights * x) @ x if weights.ndim else weights * (x @ x)


def _solve(banded: Any, left: np.ndarray, right: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """(banded + left right')^-1 rhs, by Woodbury's identity."""
    from scipy.linalg import solve_banded

    entries = banded.tocoo()
    width = int(np.abs(entries.row - entries.col).max())
    packed = np.zeros((2 * width + 1, len(rhs)))
    packed[width + entries.row - entries.col, entries.col] = entries.data
    solved = solve_banded((width, width), packed, np.column_stack([rhs, left]))
    plain, moved = solved[:, 0], solved[:, 1:]
    return plain - moved @ np.linalg.solve(np.eye(left.shape[1]) + right.T @ moved, right.T @ plain)
