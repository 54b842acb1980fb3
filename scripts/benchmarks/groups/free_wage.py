"""Free wages, beside the recorded times of Azevedo and Wolff's solver."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import free_wage_model
from benchmarks.harness import Bench, Result, Row, beside, timed
from contract_lab.api import solve, sweep
from contract_lab.environments import wages

SWEPT = 100


def rows(bench: Bench) -> Iterator[Row]:
    cases = json.loads(Path(bench.data, "free_wage.json").read_text())
    for case in cases:
        if case["target_action"] is None or case is cases[0]:
            ours = bench.measure(in_contract_lab, case)
            error = abs(ours["answers"] - case["u1"]) / case["expected_wage"]
            peer = {"moralhazard": {"warm": case["peer_seconds"]}}
            work = "free wage" if case["target_action"] is None else "free wage for a target"
            yield beside(f"{work}, {case['name']}", ours, peer, f"error {error:.0e}")
    count = 5 if bench.quick else SWEPT
    ours, peer = bench.measure(swept, cases[1], count), {"moralhazard": {"warm": count * cases[1]["peer_seconds"]}}
    yield beside(f"a sweep of {count} free wages", ours, peer, f"{ours['answers']} converged")


def swept(case: dict[str, Any], count: int) -> Result:
    grid = {"c": (case["c"] * np.linspace(0.8, 1.2, count)).tolist()}
    return timed(lambda: sum(x.converged for x in sweep(free_wage_model(case, wages.Free()), grid)), 1)


def in_contract_lab(case: dict[str, Any]) -> Result:
    return timed(lambda: solve(free_wage_model(case, wages.Free())).u1, 7)
