"""Thirty firms, whose owners each give a manager a weight on cost."""

from collections.abc import Iterator

import numpy as np

from benchmarks.harness import Bench, Result, Row, timed, times
from contract_lab.api import solve
from contract_lab.environments import Managers


def rows(bench: Bench) -> Iterator[Row]:
    size = 3 if bench.quick else 30
    ours = bench.measure(in_contract_lab, size, 0 if bench.quick else 1)
    yield Row(f"{size} competing firms, and their collusion", times(ours), accuracy=f"error {ours['answers']:.0e}")


def in_contract_lab(size: int, repeats: int) -> Result:
    model = Managers(size=size, demand=40.0, c=tuple(np.linspace(4, 8, size)), steepness=2.0)

    def error() -> float:
        return float(np.abs(solve(model).t.numpy() - model.optimum()[1]).max())  # type: ignore[index]

    return timed(error, repeats)
