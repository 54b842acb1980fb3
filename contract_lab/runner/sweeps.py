"""A sweep's axes, written out as points."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from contract_lab.core.errors import InputError
from contract_lab.core.fields import Checked, setting
from contract_lab.runner.schema import Sweep

MAX_RUNS = 200_000
Axis = list[dict[str, Any]]  # at each position, the parameters that it sets


@dataclass(frozen=True)
class _Range(Checked):
    start: float
    stop: float
    count: int = setting(at_least=1, at_most=MAX_RUNS)


def axes_of(sweep: Sweep) -> list[Axis]:
    grid, paired = dict(_flattened(sweep.grid, "sweep.grid")), dict(_flattened(sweep.paired, "sweep.paired"))
    axes = [[{name: value} for value in values] for name, values in grid.items()]
    for name in grid.keys() & paired.keys():
        raise InputError(f"sweep.paired.{name}", paired[name], "this is an axis of sweep.grid too; keep one.")
    if len({len(values) for values in paired.values()}) > 1:
        lengths = {name: len(values) for name, values in paired.items()}
        raise InputError("sweep.paired", lengths, "these lists move together, so give them equal lengths.")
    if paired:
        axes.append([dict(zip(paired, values, strict=True)) for values in zip(*paired.values(), strict=True)])
    check_size(math.prod(map(len, axes)) * len(sweep.seeds or [0]))
    return axes


def check_size(runs: int) -> None:
    if runs > MAX_RUNS:
        raise InputError("sweep", f"{runs:,} runs", f"the limit is {MAX_RUNS:,}; use fewer values, or several jobs.")


def positions(axes: list[Axis]) -> Iterator[tuple[dict[str, Any], ...]]:
    return itertools.product(*axes)


def _flattened(node: dict, key: str, prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    """Axes by dotted name, whether they were written nested or dotted."""
    for name, value in node.items():
        where = f"{key}.{prefix}{name}"
        if isinstance(value, dict) and value and not value.keys() <= {"linear", "log"}:
            yield from _flattened(value, key, f"{prefix}{name}.")
        elif isinstance(value, dict) and len(value) == 1:
            yield f"{prefix}{name}".removeprefix("environment."), _spaced(where, *next(iter(value.items())))
        elif isinstance(value, list) and value:
            yield f"{prefix}{name}".removeprefix("environment."), value
        else:
            raise InputError(
                where, value, "give a list such as [0.1, 0.2], or {log: [from, to, count]}, or {linear: ...}."
            )


def _spaced(key: str, kind: str, given: Any) -> list[float]:
    if not isinstance(given, list) or len(given) != 3:
        raise InputError(f"{key}.{kind}", given, "give [from, to, count].")
    try:
        span = _Range(*given)
    except InputError as error:
        raise error.under(f"{key}.{kind}") from None
    if kind == "log" and min(span.start, span.stop) <= 0:
        raise InputError(f"{key}.log", given, "a log range needs positive ends; use linear.")
    values = (np.geomspace if kind == "log" else np.linspace)(span.start, span.stop, span.count)
    return [float(f"{value:.14g}") for value in values]  # 0.3, not 0.30000000000000004
