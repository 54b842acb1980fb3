"""Repeated contracts, to a proved gap."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.harness import Bench, Result, Row, beside, timed, times
from contract_lab.api import solve
from contract_lab.core.settings import Newton
from contract_lab.environments import RepeatedFinite
from contract_lab.environments.utilities import Crra

PHELAN_TOWNSEND = {
    "probabilities": [[0.9, 0.1], [0.6, 0.4], [0.4, 0.6], [0.25, 0.75]],
    "rewards": [1.0, 2.0],
    "costs": [-2 * (1 - effort) ** 0.5 for effort in (0.0, 0.2, 0.4, 0.6)],
    "w_max": 2.25,
}


def rows(bench: Bench) -> Iterator[Row]:
    cases = [  # the work, the model, and the gap
        ("Phelan and Townsend, β = 0.8", PHELAN_TOWNSEND | {"discount": 0.8, "promise": 15.0}, 1e-5),
        ("Phelan and Townsend, β = 0.95", PHELAN_TOWNSEND | {"discount": 0.95, "promise": 60.0}, 1e-5),
        ("10 actions and 10 outcomes, β = 0.9", uneven_table(10) | {"discount": 0.9, "promise": 25.0}, 1e-4),
    ]
    for name, model, gap in cases[: 1 if bench.quick else None]:
        ours = bench.measure(in_contract_lab, model, gap, 0 if bench.quick else 2)
        yield Row(f"repeated, {name}", times(ours), accuracy=f"proved gap {ours['answers']:.0e}")
    yield _limited_commitment(bench)


def _limited_commitment(bench: Bench) -> Row:
    """Both outside options bind, and he starts at his own."""
    model = PHELAN_TOWNSEND | {"discount": 0.95, "promise": 60.0}
    committed, ours = (
        bench.measure(in_contract_lab, model | rules, 1e-5, 0 if bench.quick else 2)
        for rules in ({}, {"agent_outside": 3.0, "principal_outside": 0.9})
    )
    work, accuracy = (
        "repeated, Phelan and Townsend, β = 0.95, both outside options",
        f"proved gap {ours['answers']:.0e}",
    )
    return beside(work, ours, {"full commitment": committed}, accuracy)


def uneven_table(size: int) -> dict[str, Any]:
    """Effort shifts the outcome up, but the likelihood ratios are in no order."""
    steps, counts = np.linspace(0, 1, size), np.arange(1, size + 1)
    weights = np.exp(-8 * (steps - 0.2 - 0.6 * steps[:, None]) ** 2) * (1 + 0.3 * np.sin(np.outer(counts, counts)))
    tables = {"probabilities": weights / weights.sum(1, keepdims=True), "rewards": 10 * steps, "costs": 1.5 * steps**2}
    return {name: table.tolist() for name, table in tables.items()} | {"w_max": 16.0}


def in_contract_lab(model: dict[str, Any], gap: float, repeats: int) -> Result:
    def relative_gap() -> float:
        solution = solve(RepeatedFinite(utility=Crra(gamma=0.5, wealth=0.0), **model), Newton(gap=gap))
        return solution.certificate.upper_bound / solution.u1 - 1

    return timed(relative_gap, repeats)
