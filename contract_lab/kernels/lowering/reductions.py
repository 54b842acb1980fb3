"""Operations along a dimension, on NumPy arrays of scalars. The caller gives each result its shape."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from contract_lab.kernels.lowering.pointwise import POINTWISE, larger, smaller, truth
from contract_lab.kernels.scalars import Scalar

Row = Sequence[Scalar]


def _rows(array: np.ndarray, dims: Any) -> np.ndarray:
    """[..., entries], with `dims`, or all dimensions if there are none, last and flattened."""
    array = np.atleast_1d(array)
    dims = [dims] if isinstance(dims, int) else list(dims or range(array.ndim))
    moved = np.moveaxis(array, dims, range(-len(dims), 0))
    kept = moved.shape[: -len(dims)]
    return moved.reshape(*kept, math.prod(moved.shape[len(kept) :]))


def _each_row(function: Callable[[Row], Any], array: np.ndarray, dims: Any) -> np.ndarray:
    """[..., whatever `function` returns]."""
    rows = _rows(array, dims)
    results = np.array([function(list(rows[place])) for place in np.ndindex(rows.shape[:-1])], dtype=object)
    return results.reshape((*rows.shape[:-1], *results.shape[1:]))


def _reduction(function: Callable[[Row], Any]) -> Callable[..., np.ndarray]:
    return lambda array, dims=None, keepdim=False: _each_row(function, array, dims)


def _along(function: Callable[[Row], Any]) -> Callable[..., np.ndarray]:
    """For a function from a row to a row."""
    return lambda array, dim, *_: np.moveaxis(_each_row(function, array, dim), -1, dim)


def _ranked(row: Row) -> list[tuple[Scalar, Scalar]]:
    return [(entry, entry.constant(position)) for position, entry in enumerate(row)]


def _best(row: Row, sign: int) -> tuple[Scalar, Scalar]:
    """The largest of sign * row, and its first position. NaN counts as the best."""
    (best, where), *others = _ranked(row)
    for entry, position in others:
        better = (sign * entry).beats(sign * best) * best.equals(best)
        best, where = better.where(entry, best), better.where(position, where)
    return best, where


def _extreme(sign: int) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
    def lower(array: np.ndarray, dim: int | None = None, keepdim: bool = False) -> tuple[np.ndarray, np.ndarray]:
        pairs = _each_row(lambda row: _best(row, sign), array, dim)
        return pairs[..., 0], pairs[..., 1]

    return lower


def _sorted(row: Row, descending: bool) -> list[tuple[Scalar, Scalar]]:
    """A stable insertion sort, in which NaN is the largest."""
    pairs = _ranked(row)
    for end in range(1, len(pairs)):
        for i in range(end, 0, -1):
            (x, x_from), (y, y_from) = pairs[i - 1], pairs[i]
            swap = y.beats(x) * x.equals(x) if descending else x.beats(y) * y.equals(y)
            pairs[i - 1] = swap.where(y, x), swap.where(y_from, x_from)
            pairs[i] = swap.where(x, y), swap.where(x_from, y_from)
    return pairs


def _sort(
    array: np.ndarray, dim: int = -1, descending: bool = False, stable: bool = False, count: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    pairs = _each_row(lambda row: _sorted(row, descending)[:count], array, dim)
    return np.moveaxis(pairs[..., 0], -1, dim), np.moveaxis(pairs[..., 1], -1, dim)


def _ranking(array: np.ndarray, dim: int | None, pick: Callable[[list[Any]], Any]) -> tuple[np.ndarray, np.ndarray]:
    """The entry that `pick` takes from each row in ascending order, and its position."""
    pairs = _each_row(lambda row: pick(_sorted(row, False)), array, dim)
    return pairs[..., 0], pairs[..., 1]


def _middle(pairs: list[tuple[Scalar, Scalar]]) -> list[Scalar]:
    """The lower of two middle entries, and NaN if any entry is."""
    is_number = pairs[-1][0].equals(pairs[-1][0])
    return [is_number.where(*both) for both in zip(pairs[(len(pairs) - 1) // 2], pairs[-1], strict=True)]


def _running_extreme(sign: int) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
    """With the position of the last entry that reaches it."""

    def advance(held: tuple[Scalar, Scalar], new: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        stays = (sign * held[0]).beats(sign * new[0]) * new[0].equals(new[0])
        return stays.where(held[0], new[0]), stays.where(held[1], new[1])

    def lower(array: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray]:
        pairs = _each_row(lambda row: list(itertools.accumulate(_ranked(row), advance)), array, dim)
        return np.moveaxis(pairs[..., 0], -1, dim), np.moveaxis(pairs[..., 1], -1, dim)

    return lower


def _with_mean(power: float) -> Callable[..., Any]:
    return lambda array, dims=None, **options: (_variance(array, dims, **options) ** power, _mean(array, dims))


def _shifted(row: Row) -> tuple[Scalar, list[Scalar]]:
    """The row's peak and the row less it, so that exp() cannot overflow."""
    peak = functools.reduce(larger, row).apply("detach")
    return peak, [entry - peak for entry in row]


def _mass(row: Row) -> Any:
    return sum(entry.exp() for entry in row)


def _log_sum_exp(row: Row) -> Scalar:
    peak, shifted = _shifted(row)
    return abs(peak).equals(math.inf).where(peak, peak + _mass(shifted).log())


def _softmax(row: Row) -> list[Scalar]:
    _, shifted = _shifted(row)
    mass = _mass(shifted)
    return [entry.exp() / mass for entry in shifted]


def _log_softmax(row: Row) -> list[Scalar]:
    _, shifted = _shifted(row)
    log_mass = _mass(shifted).log()
    return [entry - log_mass for entry in shifted]


def _norm(array: np.ndarray, order: float = 2, dims: Any = None, keepdim: bool = False) -> np.ndarray:
    def of_row(row: Any) -> Any:
        if abs(order) == math.inf:
            return functools.reduce(larger if order > 0 else smaller, map(abs, row))
        if order == 0:
            return sum(map(truth, row))
        return sum(entry * entry if order == 2 else abs(entry) ** order for entry in row) ** (1 / order)

    return _each_row(of_row, array, dims)


def _variance(array: np.ndarray, dims: Any = None, correction: float | None = None, keepdim: bool = False) -> Any:
    def of_row(row: Any) -> Any:
        mean = sum(row) / len(row)
        return sum((entry - mean) ** 2 for entry in row) / max(0, len(row) - (1 if correction is None else correction))

    return _each_row(of_row, array, dims)


def _search(edges: np.ndarray, values: Any, right: bool = False, side: str | None = None, **options: Any) -> np.ndarray:
    """How many edges lie before each value. Options are `out_int32`, and `sorter`, which cannot change a count."""
    values, right = np.asarray(values, dtype=object), right or side == "right"
    before = np.frompyfunc(lambda edge, value: 1 - (edge > value if right else edge >= value), 2, 1)
    return before(edges if edges.ndim == 1 else edges[..., None, :], values[..., None]).sum(-1)


def _running(combine: Callable[[Scalar, Scalar], Scalar]) -> Callable[..., np.ndarray]:
    return _along(lambda row: list(itertools.accumulate(row, combine)))


_mean = _reduction(lambda row: sum(row) / len(row))

REDUCTIONS: dict[str, Callable[..., Any]] = {
    "sum": _reduction(sum),
    "mean": _mean,
    "nansum": _reduction(lambda row: sum(entry.equals(entry).where(entry, 0) for entry in row)),
    "median": lambda array, dim=None, keepdim=False: _ranking(array, dim, _middle),
    "kthvalue": lambda array, k, dim=-1, keepdim=False: _ranking(array, dim, operator.itemgetter(k - 1)),
    "var_mean": _with_mean(1),
    "std_mean": _with_mean(0.5),
    "prod": _reduction(math.prod),  # type: ignore[arg-type]
    "any": _reduction(lambda row: sum(map(truth, row))),
    "all": _reduction(lambda row: math.prod(map(truth, row))),  # type: ignore[arg-type]
    "count_nonzero": _reduction(lambda row: sum(map(truth, row))),
    "amax": _reduction(lambda row: functools.reduce(larger, row)),
    "amin": _reduction(lambda row: functools.reduce(smaller, row)),
    "aminmax": lambda array, dim=None, keepdim=False: (_extreme(-1)(array, dim)[0], _extreme(1)(array, dim)[0]),
    "max": _extreme(1),
    "min": _extreme(-1),
    "argmax": _reduction(lambda row: _best(row, 1)[1]),
    "argmin": _reduction(lambda row: _best(row, -1)[1]),
    "logsumexp": _reduction(_log_sum_exp),
    "linalg_vector_norm": _norm,
    "norm": _norm,
    "var": _variance,
    "std": lambda *args, **options: _variance(*args, **options) ** 0.5,
    "_softmax": _along(_softmax),
    "_log_softmax": _along(_log_softmax),
    "cumsum": _running(operator.add),
    "cumprod": _running(operator.mul),
    "cummax": _running_extreme(1),
    "cummin": _running_extreme(-1),
    "logcumsumexp": _running(POINTWISE["logaddexp"]),
    "sort": _sort,
    "topk": lambda array, count, dim=-1, largest=True, ordered=True: _sort(array, dim, largest, count=count),
    "searchsorted": _search,
    "isin": lambda values, tests: np.frompyfunc(lambda x: sum(map(x.equals, np.ravel(tests))), 1, 1)(values),
    "linspace": lambda start, end, steps: start + (end - start) * np.linspace(0, 1, steps).astype(object),
    "bucketize": lambda values, edges, **options: _search(edges, values, **options),
}
