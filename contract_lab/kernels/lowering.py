"""ATen's arithmetic, written out entry by entry on a scalar graph. Arrays here hold node numbers."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from contract_lab.kernels.graph import ONE, ZERO, Graph, UntraceableError

_DIRECT = "exp expm1 log log1p sqrt sigmoid tanh sin cos atan asinh erf erfc floor ceil lgamma neg mul div pow lt le eq"


def _smaller(g: Graph, x: int, y: int) -> int:
    return g.apply("where", g.apply("lt", y, x), y, x)


def _larger(g: Graph, x: int, y: int) -> int:
    return g.apply("where", g.apply("lt", x, y), y, x)


def _clamp(g: Graph, x: int, lower: int | None = None, upper: int | None = None) -> int:
    x = x if lower is None else _larger(g, x, lower)
    return x if upper is None else _smaller(g, x, upper)


def _sign(g: Graph, x: int) -> int:
    return g.sub(g.apply("lt", ZERO, x), g.apply("lt", x, ZERO))


def _softplus(g: Graph, x: int, beta: int = ONE, threshold: int | None = None) -> int:
    scaled = g.mul(beta, x)
    linear = g.apply("lt", g.constant(20) if threshold is None else threshold, scaled)
    return g.apply("where", linear, x, g.apply("div", g.apply("log1p", g.apply("exp", scaled)), beta))


def _hyperbolic(combine: str) -> Callable[..., int]:
    def lower(g: Graph, x: int) -> int:
        return g.mul(g.constant(0.5), g.apply(combine, g.apply("exp", x), g.apply("exp", g.apply("neg", x))))

    return lower


def _direct(op: str, g: Graph, *args: int) -> int:
    return g.apply(op, *args)


ELEMENTWISE: dict[str, Callable[..., int]] = {op: functools.partial(_direct, op) for op in _DIRECT.split()} | {
    "add": lambda g, x, y, alpha=ONE: g.add(x, g.mul(alpha, y)),
    "sub": lambda g, x, y, alpha=ONE: g.sub(x, g.mul(alpha, y)),
    "rsub": lambda g, x, y, alpha=ONE: g.sub(y, g.mul(alpha, x)),
    "reciprocal": Graph.recip,
    "rsqrt": lambda g, x: g.recip(g.apply("sqrt", x)),
    "sinh": _hyperbolic("sub"),
    "cosh": _hyperbolic("add"),
    "tan": lambda g, x: g.apply("div", g.apply("sin", x), g.apply("cos", x)),
    "logit": lambda g, x: g.sub(g.apply("log", x), g.apply("log1p", g.apply("neg", x))),
    "xlogy": lambda g, x, y: g.apply("where", g.apply("eq", x, ZERO), ZERO, g.mul(x, g.apply("log", y))),
    "softplus": _softplus,
    "gt": lambda g, x, y: g.apply("lt", y, x),
    "ge": lambda g, x, y: g.apply("le", y, x),
    "ne": lambda g, x, y: g.sub(ONE, g.apply("eq", x, y)),
    "where": functools.partial(_direct, "where"),
    "masked_fill": lambda g, x, mask, value: g.apply("where", mask, value, x),
    "minimum": _smaller,
    "maximum": _larger,
    "clamp": _clamp,
    "clamp_min": _larger,
    "clamp_max": _smaller,
    "relu": lambda g, x: _larger(g, ZERO, x),
    "sign": _sign,
    "sgn": _sign,
    "abs": lambda g, x: g.mul(_sign(g, x), x),
    "bitwise_and": Graph.mul,
    "bitwise_or": _larger,
    "bitwise_not": lambda g, x: g.sub(ONE, x),
    "detach": functools.partial(_direct, "detach"),
}


def elementwise(g: Graph, function: Callable[..., int], *arrays: Any) -> np.ndarray:
    return np.asarray(np.frompyfunc(functools.partial(function, g), len(arrays), 1)(*arrays), dtype=np.int64)


def _reduce(g: Graph, combine: Callable[..., int], array: np.ndarray, dims: Any = None, *_: Any) -> np.ndarray:
    dims = [dims] if isinstance(dims, int) else list(dims or range(array.ndim))
    if not array.ndim:
        return array
    moved = np.moveaxis(array, dims, range(len(dims)))
    rows = moved.reshape(-1, *moved.shape[len(dims) :])
    return functools.reduce(lambda x, y: elementwise(g, combine, x, y), rows)


def _sum(g: Graph, array: np.ndarray, *options: Any) -> np.ndarray:
    return _reduce(g, Graph.add, array, *options)


def _mean(g: Graph, array: np.ndarray, *options: Any) -> np.ndarray:
    total = _sum(g, array, *options)
    return elementwise(g, Graph.mul, total, g.constant(np.size(total) / array.size))


def _matmul(g: Graph, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    if y.ndim == 1:
        return _sum(g, elementwise(g, Graph.mul, x, y), -1)
    return _sum(g, elementwise(g, Graph.mul, x[..., None], y[..., None, :, :]), -2)


def _norm(g: Graph, array: np.ndarray, order: float = 2, *options: Any) -> np.ndarray:
    if order != 2:
        raise UntraceableError(f"it takes a norm of order {order}")
    return elementwise(g, ELEMENTWISE["sqrt"], _sum(g, elementwise(g, Graph.mul, array, array), *options))


def _softmax(g: Graph, array: np.ndarray, dim: int, *_: Any) -> np.ndarray:
    peak = elementwise(g, ELEMENTWISE["detach"], np.expand_dims(_reduce(g, _larger, array, dim), dim))
    mass = elementwise(g, ELEMENTWISE["exp"], elementwise(g, Graph.sub, array, peak))
    return elementwise(g, ELEMENTWISE["div"], mass, np.expand_dims(_sum(g, mass, dim), dim))


def _cumsum(g: Graph, array: np.ndarray, dim: int) -> np.ndarray:
    rows = itertools.accumulate(np.moveaxis(array, dim, 0), lambda x, y: elementwise(g, Graph.add, x, y))
    return np.stack(list(rows), dim)


def _sort(g: Graph, array: np.ndarray, dim: int = -1, descending: bool = False) -> np.ndarray:
    rows = list(np.moveaxis(array, dim, 0))
    for end in range(1, len(rows)):
        for i in range(end, 0, -1):
            swap = elementwise(g, ELEMENTWISE["lt"], rows[i], rows[i - 1])
            low, high = (
                elementwise(g, ELEMENTWISE["where"], swap, rows[j], rows[k]) for j, k in ((i, i - 1), (i - 1, i))
            )
            rows[i - 1 : i + 1] = low, high
    return np.stack(rows[::-1] if descending else rows, dim)


def _gather(g: Graph, array: np.ndarray, dim: int, index: np.ndarray) -> np.ndarray:
    picked = np.full(index.shape, ZERO)
    for position in range(array.shape[dim]):
        here = elementwise(g, ELEMENTWISE["eq"], index, g.constant(position))
        entries = np.take_along_axis(array, np.full(index.shape, position), dim)
        picked = elementwise(g, ELEMENTWISE["where"], here, entries, picked)
    return picked


# Each takes the graph, then the operator's own arguments; the result is reshaped to the operator's.
STRUCTURED: dict[str, Callable[..., np.ndarray]] = {
    "sum": _sum,
    "mean": _mean,
    "prod": lambda g, array, *options: _reduce(g, Graph.mul, array, *options),
    "amax": lambda g, array, *options: _reduce(g, _larger, array, *options),
    "amin": lambda g, array, *options: _reduce(g, _smaller, array, *options),
    "dot": _matmul,
    "mv": _matmul,
    "mm": _matmul,
    "bmm": _matmul,
    "linalg_vector_norm": _norm,
    "_softmax": _softmax,
    "cumsum": _cumsum,
    "sort": _sort,
    "gather": _gather,
}
STRUCTURED |= {"max": STRUCTURED["amax"], "min": STRUCTURED["amin"]}
