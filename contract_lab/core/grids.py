"""The axes of a grid, as a sweep, a set of scenarios or a set of types states them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from contract_lab.core.errors import InputError
from contract_lab.core.fields import Checked, setting

MAX_GRID = 200_000
Axis = list[dict[str, Any]]  # at each position, the parameters that it sets


@dataclass(frozen=True)
class _Range(Checked):
    start: float
    stop: float
    count: int = setting(at_least=1, at_most=MAX_GRID)


def grid_axes(grid: Mapping[str, Any], paired: Mapping[str, Any]) -> list[Axis]:
    """An axis for each parameter of `grid`, and one more along which those of `paired` move together."""
    apart, together = dict(_flattened(grid, "grid")), dict(_flattened(paired, "paired"))
    axes = [[{name: value} for value in values] for name, values in apart.items()]
    for name in apart.keys() & together.keys():
        raise InputError(f"paired.{name}", together[name], "this is an axis of grid too; keep one.")
    if len({len(values) for values in together.values()}) > 1:
        lengths = {name: len(values) for name, values in together.items()}
        raise InputError("paired", lengths, "these lists move together, so give them equal lengths.")
    if together:
        axes.append([dict(zip(together, values, strict=True)) for values in zip(*together.values(), strict=True)])
    return axes


def _flattened(node: Mapping[str, Any], key: str, prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    """Axes by dotted name, whether they were written nested or dotted."""
    for name, given in node.items():
        where, value = f"{key}.{prefix}{name}", given.tolist() if hasattr(given, "tolist") else given
        if isinstance(value, dict) and value and not value.keys() <= {"linear", "log"}:
            yield from _flattened(value, key, f"{prefix}{name}.")
        elif isinstance(value, dict) and len(value) == 1:
            yield f"{prefix}{name}".removeprefix("environment."), _spaced(where, *next(iter(value.items())))
        elif isinstance(value, list | tuple | range) and value:
            yield f"{prefix}{name}".removeprefix("environment."), list(value)
        else:
            raise InputError(
                where, value, "give a list such as [0.1, 0.2], or {log: [from, to, count]}, or {linear: ...}."
            )


def _spaced(key: str, kind: str, given: Any) -> list[float]:
    if not isinstance(given, list | tuple) or len(given) != 3:
        raise InputError(f"{key}.{kind}", given, "give [from, to, count].")
    try:
        span = _Range(*given)
    except InputError as error:
        raise error.under(f"{key}.{kind}") from None
    if kind == "log" and min(span.start, span.stop) <= 0:
        raise InputError(f"{key}.log", given, "a log range needs positive ends; use linear.")
    values = (np.geomspace if kind == "log" else np.linspace)(span.start, span.stop, span.count)
    return [float(f"{value:.14g}") for value in values]  # 0.3, not 0.30000000000000004
