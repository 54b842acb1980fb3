"""Free wages, beside the recorded times of Azevedo and Wolff's solver."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.cases import free_wage_model
from benchmarks.harness import Bench, Result, Row, beside, timed
from contract_lab.api import solve
from contract_lab.environments import wages


def rows(bench: Bench) -> Iterator[Row]:
    for case in json.loads(Path(bench.data, "free_wage.json").read_text()):
        if case["target_action"] is None:
            ours = bench.measure(in_contract_lab, case)
            error = abs(ours["answers"] - case["u1"]) / case["expected_wage"]
            peer = {"moralhazard": {"warm": case["peer_seconds"]}}
            yield beside(f"free wage, {case['name']}", ours, peer, f"error {error:.0e}")


def in_contract_lab(case: dict[str, Any]) -> Result:
    return timed(lambda: solve(free_wage_model(case, wages.Free())).u1, 7)
