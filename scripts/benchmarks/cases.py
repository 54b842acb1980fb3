"""The reference cases as Contract Lab's models, and the measurements on them that several groups share."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.formulas import FORMULAS
from benchmarks.harness import Result, timed
from contract_lab import environments
from contract_lab.api import solve_many
from contract_lab.core.settings import Newton, Paper
from contract_lab.environments import outputs, utilities, wages

Cases = list[dict[str, Any]]


def built(module: Any, name: str, params: dict[str, Any]) -> Any:
    return getattr(module, name.title().replace("_", ""))(**params)


def free_wage_model(row: dict[str, Any], wage: wages.Wage) -> environments.MoralHazard:
    output, utility = (dict(row[key]) for key in ("output", "utility"))
    parts = {
        "output": built(outputs, output.pop("name"), output),
        "utility": built(utilities, utility.pop("name"), utility),
    }
    rest = {key: row[key] for key in ("c", "u_res", "w_min", "action_bounds", "target_action")}
    return environments.MoralHazard(**parts, wage=wage, **rest)


def paper_cases(data: str) -> Cases:
    """The paper's runs with their optima; those with noise come last."""
    return json.loads(Path(data, "paper_optima.json").read_text())


def is_noisy(case: dict[str, Any]) -> bool:
    return FORMULAS[case["environment"]].noise is not None


def solved(cases: Cases, solver: Newton | Paper) -> list[Any]:
    """(a, t, converged) of each case, with t as the peers state it."""
    solutions = solve_many([built(environments, case["environment"], case["params"]) for case in cases], solver)
    return [
        (solution.a, solution.t[-FORMULAS[case["environment"]].m :], solution.converged)
        for case, solution in zip(cases, solutions, strict=True)
    ]


def listed(result: Result) -> Result:
    """A timing of `solved`, ready for JSON."""
    answers = [[a.tolist(), t.tolist()] for a, t, _ in result["answers"]]
    return result | {"answers": answers, "converged": sum(converged for _, _, converged in result["answers"])}


def errors(answers: list[Any], others: list[Any]) -> np.ndarray:
    """Of each pair (a, t), relative to max(1, norm)."""

    def error(found: list[float], exact: list[float]) -> float:
        return float(np.linalg.norm(np.subtract(found, exact[-len(found) :]))) / max(1.0, math.hypot(*exact))

    return np.array([max(map(error, *pair)) for pair in zip(answers, others, strict=True)])


def optima(cases: Cases) -> list[Any]:
    return [(case["a"], case["t"]) for case in cases]


def by_newton(cases: Cases, global_search: bool, repeats: int) -> Result:
    return listed(timed(lambda: solved(cases, Newton(global_search=global_search)), repeats))


def by_ipopt(cases: Cases, repeats: int) -> Result:
    from benchmarks.peer_casadi import solve_rows

    return timed(lambda: solve_rows(cases), repeats)
