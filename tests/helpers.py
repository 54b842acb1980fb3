import json
import subprocess
import sys
from math import inf
from pathlib import Path

import numpy as np
import pytest

import contract_lab as cl
from benchmarks.cases import built
from contract_lab import environments
from contract_lab.model.batch import Batch
from contract_lab.model.preflight import build_model

ROOT = Path(__file__).resolve().parents[1]
TRAIN = [sys.executable, str(ROOT / "scripts/train.py")]
LINE = cl.Box([-inf], [inf])
QUIET = "figures.enabled=false"


def reference(name):
    return json.loads((ROOT / f"tests/data/{name}.json").read_text())


def environment_of(row):
    return built(environments, row["environment"], row["params"])


def error(found, expected):
    """Relative to max(1, norm)."""
    return np.linalg.norm(np.ravel(np.asarray(found)) - np.ravel(expected)) / max(1, np.linalg.norm(expected))


def worst_error(solution, row):
    return max(error(getattr(solution, key), row[key]) for key in ("t", "a", "u1"))


def model_of(problem, seeds=(0,), quadrature=True, **crn):
    problem = problem.problem() if hasattr(problem, "problem") else problem
    return build_model(Batch([problem] * len(seeds), list(seeds)), cl.Integration(**crn), quadrature)


def scalar_problem(principal, agent, action=LINE, contract=LINE, **more):
    """From functions of two numbers."""
    return cl.Problem(lambda a, t: principal(a[0], t[0]), lambda a, t: agent(a[0], t[0]), action, contract, **more)


def follows(a, t):
    """An agent who does what the contract says."""
    return -((a - t) ** 2)


def status_of(problem, solver="newton", **more):
    return cl.solve(problem, solver, raise_on_failure=False, **more).status


def records(folder):
    return [json.loads(line) for line in (Path(folder) / "results.jsonl").read_text().splitlines()]


def numbers(folder):
    return [{key: value for key, value in record.items() if key != "history"} for record in records(folder)]


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(text if isinstance(text, bytes) else text.encode())


def run(command, folder, **options):
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=400, check=False, **options)


def slow(*values):
    """Parameters that only make test-all runs."""
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]
