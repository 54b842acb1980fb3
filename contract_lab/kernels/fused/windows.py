"""The arithmetic of windows, and operations that only place one window's entries within another."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

from contract_lab.kernels.tape import Window


class UnfusedError(Exception):
    """This step is not a sweep along one dimension."""


def flat_stride(window: Window) -> int:
    """The one step between its entries, in row-major order."""
    dims = [(length, stride) for length, stride in zip(window.shape, window.strides, strict=True) if length != 1]
    if any(outer != length * inner for (_, outer), (length, inner) in itertools.pairwise(dims)):
        raise UnfusedError
    return dims[-1][1] if dims else 1


def expanded(window: Window, shape: tuple[int, ...]) -> Window:
    kept = [stride if length != 1 else 0 for length, stride in zip(window.shape, window.strides, strict=True)]
    return dataclasses.replace(window, shape=shape, strides=(*[0] * (len(shape) - len(kept)), *kept))


def permuted(window: Window, order: list[int]) -> Window:
    shape, strides = (tuple(values[dim] for dim in order) for values in (window.shape, window.strides))
    return dataclasses.replace(window, shape=shape, strides=strides)


def _narrowed(window: Window, dim: int, start: int | None, end: int | None) -> Window:
    span, shape = range(window.shape[dim])[start:end], list(window.shape)
    shape[dim] = len(span)
    return dataclasses.replace(window, shape=tuple(shape), offset=window.offset + span.start * window.strides[dim])


Placement = tuple[float, list[tuple[Window, Window]]]


def _joined(result: Window, parts: tuple[Window, ...], dim: int = 0) -> Placement:
    pairs, begin = [], 0
    for part in parts:
        end = begin + part.size * result.shape[dim] // result.size
        pairs.append((_narrowed(result, dim, begin, end), part))
        begin = end
    return 0, pairs


def _rolled(result: Window, source: Window, shifts: tuple[int, ...], dims: tuple[int, ...] = ()) -> Placement:
    if len(shifts) > 1 or (not dims and len(source.shape) != 1):
        raise UnfusedError
    dim = dims[0] if dims else 0
    cut = -shifts[0] % source.shape[dim]
    return _joined(result, (_narrowed(source, dim, cut, None), _narrowed(source, dim, 0, cut)), dim)


def _padded(result: Window, source: Window, widths: tuple[int, ...], value: float = 0) -> Placement:
    for back, (before, after) in enumerate(zip(widths[::2], widths[1::2], strict=True), 1):
        source = _narrowed(source, -back, max(0, -before), source.shape[-back] - max(0, -after))
        result = _narrowed(result, -back, max(0, before), result.shape[-back] - max(0, after))
    return value, [(result, source)]


def _unsliced(
    result: Window, source: Window, shape: Any, dim: int, start: int, end: int | None, step: int
) -> Placement:
    if step != 1:
        raise UnfusedError
    return 0, [(_narrowed(result, dim, start, end), source)]


# From the result's window and the operator's arguments.
PLACEMENTS: dict[str, Callable[..., Placement]] = {
    "cat": _joined,
    "stack": _joined,
    "roll": _rolled,
    "constant_pad_nd": _padded,
    "slice_backward": _unsliced,
    "select_backward": lambda result, source, shape, dim, at: _unsliced(
        result, source, shape, dim, at, at + 1 or None, 1
    ),
}
