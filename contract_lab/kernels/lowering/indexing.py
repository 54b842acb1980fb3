"""Operations that move entries, by positions that are fixed or computed, on NumPy arrays of scalars."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from contract_lab.kernels.graph import UntraceableError
from contract_lab.kernels.lowering.reductions import REDUCTIONS
from contract_lab.kernels.scalars import Scalar

select: Any = np.frompyfunc(Scalar.where, 3, 1)  # numpy.where, for a condition that is known only at run time


def _choose(rows: np.ndarray, index: Any) -> Any:
    """rows[index]. Where torch would raise an IndexError, this is NaN."""
    if index.value is not None:
        return rows[int(index.value)]
    index, chosen = (index < 0).where(index + len(rows), index), index.constant(math.nan)
    for position, row in enumerate(rows):
        chosen = select(index.equals(position), row, chosen)
    return chosen


def _index(array: np.ndarray, indices: Sequence[np.ndarray | None]) -> np.ndarray:
    dims = [dim for dim, index in enumerate(indices) if index is not None]
    given = np.broadcast_arrays(*(index for index in indices if index is not None))
    array, shape = np.moveaxis(array, dims, range(len(dims))), given[0].shape
    result = np.empty((*shape, *array.shape[len(dims) :]), dtype=object)
    for place in np.ndindex(shape):
        part = array
        for index in given:
            part = _choose(part, index[place])
        result[place] = part
    first = dims[0] if dims[-1] - dims[0] < len(dims) else 0  # adjacent indices keep their place
    return np.moveaxis(result, range(len(shape)), range(first, first + len(shape)))


def _index_select(array: np.ndarray, dim: int, index: np.ndarray) -> np.ndarray:
    array = np.atleast_1d(array)
    return _index(array, [*[None] * (dim % array.ndim), index.reshape(-1)])


def _gather(array: np.ndarray, dim: int, index: np.ndarray, sparse_grad: bool = False) -> np.ndarray:
    rows, index = (np.moveaxis(np.atleast_1d(each), dim, -1) for each in (array, index))
    result = np.empty(index.shape, dtype=object)
    for place in np.ndindex(index.shape):
        result[place] = _choose(rows[place[:-1]], index[place])
    return np.moveaxis(result, -1, dim)


def _written(array: np.ndarray, locate: Callable[[np.ndarray], np.ndarray], values: Any, add: bool) -> np.ndarray:
    """A copy of `array` with `values` in the entries that `locate` would read."""
    flat = array.flatten()
    positions = locate(np.array([flat[0].constant(i) for i in range(flat.size)]).reshape(array.shape))
    for position, value in zip(positions.flat, np.broadcast_to(values, positions.shape).flat, strict=True):
        for i in range(flat.size) if position.value is None else [int(position.value)]:
            flat[i] = position.equals(i).where(flat[i] + value if add else value, flat[i])
    return flat


def _index_put(array: np.ndarray, indices: Any, values: np.ndarray, accumulate: bool = False, *_: Any) -> np.ndarray:
    return _written(array, lambda positions: _index(positions, indices), values, accumulate)


def _scatter(add: bool) -> Callable[..., np.ndarray]:
    def lower(array: np.ndarray, dim: int, index: np.ndarray, source: Any) -> np.ndarray:
        values = source[tuple(map(slice, index.shape))] if isinstance(source, np.ndarray) else source
        return _written(array, lambda positions: _gather(positions, dim, index), values, add)

    return lower


def _scatter_reduce(
    array: np.ndarray, dim: int, index: np.ndarray, source: np.ndarray, reduce: str, include_self: bool = True
) -> np.ndarray:
    """Within groups that are fixed."""
    flat, groups = array.flatten(), dict[int, list[Scalar]]()
    positions = _gather(np.arange(flat.size).astype(object).reshape(array.shape), dim, index)
    for position, value in zip(positions.flat, source[tuple(map(slice, index.shape))].flat, strict=True):
        if not isinstance(position, int):
            raise UntraceableError("it uses torch's scatter_reduce with computed groups")
        groups.setdefault(position, [flat[position]] if include_self else []).append(value)
    for position, members in groups.items():
        flat[position] = np.asarray(REDUCTIONS[reduce](np.array(members, dtype=object))).item()
    return flat


def _index_write(add: bool) -> Callable[..., np.ndarray]:
    def lower(array: np.ndarray, dim: int, index: np.ndarray, source: Any, alpha: Any = 1) -> np.ndarray:
        return _written(array, lambda positions: _index_select(positions, dim, index), alpha * source, add)

    return lower


def _moved(name: str, sources: int = 1, filler: Any = 0) -> Callable[..., np.ndarray]:
    """Torch itself says where entries go, by moving their serial numbers. The first `sources` arguments hold them."""

    def lower(*args: Any, **options: Any) -> np.ndarray:
        entries = [filler]

        def numbered(source: Any) -> Any:
            if isinstance(source, tuple):
                return [numbered(part) for part in source]
            entries.extend(source.flat)
            return torch.arange(len(entries) - source.size, len(entries), device="cpu").reshape(source.shape)

        serials = getattr(torch.ops.aten, name)(*map(numbered, args[:sources]), *args[sources:], **options)
        return np.array(entries, dtype=object)[serials.numpy()]

    return lower


_MOVES = "cat stack flip roll repeat diag_embed tril triu diagonal_copy replication_pad1d reflection_pad1d"

INDEXING: dict[str, Callable[..., Any]] = {
    **{name: _moved(name) for name in _MOVES.split()},
    **{name: _moved(name, 2) for name in ("select_scatter", "slice_scatter", "diagonal_scatter")},
    "block_diag": _moved("block_diag"),
    "constant_pad_nd": lambda array, widths, value=0: _moved("constant_pad_nd", filler=value)(array, widths),
    "index": _index,
    "index_select": _index_select,
    "gather": _gather,
    "take": lambda array, index: _index(array.reshape(-1), [index]),
    "embedding": lambda table, index, *_: _index(table, [index]),
    "index_put": _index_put,
    "_index_put_impl": _index_put,
    "scatter": _scatter(add=False),
    "scatter_add": _scatter(add=True),
    "scatter_reduce": _scatter_reduce,
    "index_add": _index_write(add=True),
    "index_copy": _index_write(add=False),
    "index_fill": _index_write(add=False),
}
