"""Products, solves and factors of small matrices, on NumPy arrays of scalars."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from contract_lab.kernels.graph import UntraceableError
from contract_lab.kernels.lowering.indexing import select
from contract_lab.kernels.scalars import Scalar


def _each_matrix(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    """Over the leading dimensions, which broadcast."""
    shape = np.broadcast_shapes(*(array.shape[:-2] for array in arrays))
    full = [np.broadcast_to(array, (*shape, *array.shape[-2:])) for array in arrays]
    results = np.array([function(*(array[place] for array in full)) for place in np.ndindex(shape)], dtype=object)
    return results.reshape((*shape, *results.shape[1:]))


def _substitute(matrix: np.ndarray, rhs: np.ndarray, upper: bool, unit: bool = False) -> np.ndarray:
    solution, done = rhs.copy(), list[int]()
    for i in reversed(range(len(matrix))) if upper else range(len(matrix)):
        left = rhs[i] - sum(matrix[i, j] * solution[j] for j in done)
        solution[i] = left if unit else left / matrix[i, i]
        done.append(i)
    return solution


def _solve_triangular(
    matrix: np.ndarray, rhs: np.ndarray, upper: bool, left: bool = True, unitriangular: bool = False
) -> np.ndarray:
    if left:
        return _each_matrix(lambda a, b: _substitute(a, b, upper, unitriangular), matrix, rhs)
    return _each_matrix(lambda a, b: _substitute(a.T, b.T, not upper, unitriangular).T, matrix, rhs)


def _lower_factor(matrix: np.ndarray) -> np.ndarray:
    """NaN where torch would refuse a matrix that is not positive definite."""
    factor = np.full(matrix.shape, 0, dtype=object)
    for i, j in zip(*np.tril_indices(len(matrix)), strict=True):
        left = matrix[i, j] - factor[i, :j] @ factor[j, :j] if j else matrix[i, j]
        factor[i, j] = left.sqrt() if i == j else left / factor[j, j]
    return factor


def _cholesky(matrix: np.ndarray, upper: bool = False, check_errors: bool = False) -> np.ndarray:
    return _each_matrix(lambda a: _lower_factor(a.T).T if upper else _lower_factor(a), matrix)


def _cholesky_solve(rhs: np.ndarray, factor: np.ndarray, upper: bool = False) -> np.ndarray:
    lower = factor.swapaxes(-1, -2) if upper else factor
    return _each_matrix(lambda a, b: _substitute(a.T, _substitute(a, b, upper=False), upper=True), lower, rhs)


def _eliminated(rows: np.ndarray) -> tuple[np.ndarray, Any]:
    """Gaussian elimination with partial pivoting, and the sign of its permutation."""
    rows = rows.copy()
    sign: Any = 1
    for i in range(len(rows)):
        for j in range(i + 1, len(rows)):
            swap = abs(rows[j, i]) > abs(rows[i, i])
            rows[i], rows[j] = select(swap, rows[j], rows[i]), select(swap, rows[i], rows[j])
            sign = swap.where(-sign, sign)
        for j in range(i + 1, len(rows)):
            rows[j] = rows[j] - rows[i] * rows[i, i].equals(0).where(0, rows[j, i] / rows[i, i])
    return rows, sign


def _solved(matrix: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    rows, _ = _eliminated(np.concatenate([matrix, rhs], 1))
    return _substitute(rows[:, : len(matrix)], rows[:, len(matrix) :], upper=True)


def _solve(matrix: np.ndarray, rhs: np.ndarray, left: bool = True, check_errors: bool = False) -> np.ndarray:
    if not left:
        return _each_matrix(lambda a, b: _solved(a.T, b.T).T, matrix, rhs)
    is_vector = rhs.ndim == 1 or rhs.shape == matrix.shape[:-1]
    return _each_matrix(_solved, matrix, rhs[..., None] if is_vector else rhs)


def _identity(matrix: np.ndarray) -> np.ndarray:
    return np.frompyfunc(matrix.flat[0].constant, 1, 1)(np.eye(matrix.shape[-1]))


def _pivots(matrix: np.ndarray) -> list[Scalar]:
    """Their product is the determinant."""
    rows, sign = _eliminated(matrix)
    return [sign * rows[0, 0], *rows.diagonal()[1:]]


def _signed_log_determinant(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    pivots = _each_matrix(_pivots, matrix)
    return np.frompyfunc(Scalar.sign, 1, 1)(pivots).prod(-1), np.log(abs(pivots)).sum(-1)


def _add_product(bias: np.ndarray, x: np.ndarray, y: np.ndarray, beta: Any = 1, alpha: Any = 1) -> np.ndarray:
    return beta * bias + alpha * (x @ y)


def _convolve(signal: np.ndarray, weights: np.ndarray, bias: Any, *options: Any) -> np.ndarray:
    """In one dimension, as a distributed lag is. `signal` is [batch, channels, length]."""
    (stride,), (padding,), (dilation,), transposed, _, groups = options
    if transposed or groups != 1:
        raise UntraceableError("it uses a transposed or grouped convolution")
    zeros = np.full((*signal.shape[:2], padding), 0, dtype=object)
    padded, span = np.concatenate([zeros, signal, zeros], 2), dilation * (weights.shape[2] - 1) + 1
    windows = np.lib.stride_tricks.sliding_window_view(padded, span, 2)[:, :, ::stride, ::dilation]
    filtered = (windows[:, None] * weights[:, :, None]).sum((2, 4))
    return filtered if bias is None else filtered + bias[:, None]


ALGEBRA: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("dot", "vdot", "mv", "mm", "bmm"), np.matmul),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _add_product),
    "addr": lambda bias, x, y, **scales: _add_product(bias, x[:, None], y[None], **scales),
    "convolution": _convolve,
    "trace": np.trace,
    "linalg_solve_triangular": _solve_triangular,
    "linalg_cholesky_ex": _cholesky,
    "cholesky_solve": _cholesky_solve,
    "cholesky_inverse": lambda factor, upper=False: _cholesky_solve(_identity(factor), factor, upper),
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": lambda matrix, check_errors=False: _each_matrix(_solved, matrix, _identity(matrix)),
    "_linalg_det": lambda matrix: _each_matrix(lambda a: math.prod(_pivots(a)), matrix),  # type: ignore[arg-type]
    "_linalg_slogdet": _signed_log_determinant,
}
