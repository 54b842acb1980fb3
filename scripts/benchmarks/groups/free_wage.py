"""Free wages, held to the recorded answers of Azevedo and Wolff's solver."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import free_wage_model
from benchmarks.harness import Bench, Result, Row, timed, times
from contract_lab.api import solve, sweep
from contract_lab.environments import wages

SWEPT = 100


def rows(bench: Bench) -> Iterator[Row]:
    cases = json.loads(Path(bench.data, "free_wage.json").read_text())
    for case in cases:
        if case["target_action"] is None or case is cases[0]:
            ours = bench.measure(in_contract_lab, case)
            error = abs(ours["answers"] - case["u1"]) / case["expected_wage"]
            work = "free wage" if case["target_action"] is None else "free wage for a target"
            yield Row(f"{work}, {case['name']}", times(ours), accuracy=f"error {error:.0e}")
    count = 5 if bench.quick else SWEPT
    ours = bench.measure(swept, cases[1], count)
    yield Row(f"a sweep of {count} free wages", times(ours), accuracy=f"{ours['answers']} converged")


def swept(case: dict[str, Any], count: int) -> Result:
    grid = {"c": (case["c"] * np.linspace(0.8, 1.2, count)).tolist()}
    return timed(lambda: sum(x.converged for x in sweep(free_wage_model(case, wages.Free()), grid)), 1)


def in_contract_lab(case: dict[str, Any]) -> Result:
    return timed(lambda: solve(free_wage_model(case, wages.Free())).u1, 7)
