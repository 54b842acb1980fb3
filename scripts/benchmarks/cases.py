"""Each measurement, run in a process of its own. Imports are not timed; building the models is."""

from __future__ import annotations

import json
import resource
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.formulas import FORMULAS
from contract_lab import environments
from contract_lab.api import solve, solve_many
from contract_lab.core.settings import Integration, Newton, Paper
from contract_lab.environments import outputs, utilities, wages
from contract_lab.model.batch import Batch
from contract_lab.model.preflight import build_model
from contract_lab.solvers.matrix_free.objective import ADJOINT_RESIDUAL, PrincipalAt, Stage, State

Rows = list[dict[str, Any]]
Result = dict[str, Any]
SLICES, SLICE_STEPS = 12, 3  # of the eager peer, in each run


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


def _rows(data: str, which: str, share: float) -> Rows:
    if which == "sweep":
        values = np.geomspace(0.1, 1, round(10_000 * share))
        return [
            {"environment": "logistic", "params": {"c": float(c), "s": 1.0, "a0": 0.0, "w_min": 0.25}} for c in values
        ]
    rows = json.loads(Path(data, "paper_optima.json").read_text())
    return [row for row in rows if which == "all" or FORMULAS[row["environment"]].noise]


def _timed(work: Callable[[], Any], repeats: int) -> Result:
    """The first call is cold; the median of the rest is warm."""
    seconds = []
    for _ in range(1 + repeats):
        started = time.perf_counter()
        answers = work()
        seconds.append(time.perf_counter() - started)
    return {"cold": seconds[0], "warm": statistics.median(seconds[1:] or seconds), "answers": answers}


def _solved(rows: Rows, solver: Newton | Paper) -> Any:
    return solve_many([built(environments, row["environment"], row["params"]) for row in rows], solver)


def _answers(rows: Rows, solutions: Any) -> list[Any]:
    return [
        [s.a.tolist(), s.t[-FORMULAS[row["environment"]].m :].tolist()] for row, s in zip(rows, solutions, strict=True)
    ]


def newton(data: str, which: str, share: float, global_search: bool, repeats: int) -> Result:
    rows = _rows(data, which, share)
    result = _timed(lambda: _solved(rows, Newton(global_search=global_search)), repeats)
    return result | {
        "answers": _answers(rows, result["answers"]),
        "converged": sum(s.converged for s in result["answers"]),
    }


def ipopt(data: str, which: str, share: float, repeats: int, nodes: int | None = None) -> Result:
    from benchmarks.peer_casadi import solve_rows

    rows = _rows(data, which, share)
    return _timed(lambda: solve_rows(rows, nodes), repeats)


def paper(data: str, share: float) -> Result:
    """Also times the eager pseudocode from iterates along each run, weighted by the steps that each stands for."""
    from benchmarks.peer_torch import seconds_per_step

    rows = _rows(data, "all", share)
    noisy = sum(FORMULAS[row["environment"]].noise is None for row in rows)
    parts = [
        (rows[:noisy], Paper(outer_steps=round(share * 10**6))),
        (rows[noisy:], Paper(outer_steps=round(share * 10**5))),
    ]
    result = _timed(lambda: [solution for part in parts for solution in _solved(*part)], 1)
    torch.set_num_threads(1)
    eager = 0.0
    for row, solution in zip(rows, result["answers"], strict=True):
        history, m = solution.history, FORMULAS[row["environment"]].m
        marks = np.linspace(0, len(history.step) - 1, SLICES + 1).round().astype(int)
        for start, end in zip(marks[:-1], marks[1:], strict=True):  # noqa: RUF007
            point = history.a[end].tolist(), history.t[end, -m:].tolist()  # the cheaper end of the stretch
            eager += seconds_per_step(row["environment"], row["params"], *point, SLICE_STEPS) * int(
                history.step[end] - history.step[start]
            )
    return result | {"answers": _answers(rows, result["answers"]), "eager": eager}


def paper_in_jax(data: str, share: float) -> Result:
    from benchmarks.peer_jax import paper_protocol

    return paper_protocol(_rows(data, "all", share), share)


def _coupled(tasks: int) -> environments.CoupledTasks:
    return environments.CoupledTasks(tasks=tasks, v=np.random.default_rng(0).uniform(0.5, 1.5, tasks))  # type: ignore[arg-type]


def _peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def coupled(tasks: int, repeats: int) -> Result:
    """One start at every size, which is what the default comes to from 8,192 tasks up."""
    solve(_coupled(100), Newton(starts=1))
    result = _timed(lambda: solve(_coupled(tasks), Newton(starts=1)), repeats)
    solution, peak = result.pop("answers"), _peak_bytes()
    floor = _timed(_coupled(tasks).closed_form, 3)
    a, b = floor["answers"]
    error = max(np.abs(solution.a.numpy() - a).max(), np.abs(solution.t.numpy()[1:] - b).max())
    return result | {"bytes": peak, "error": float(error), "scipy": floor["warm"]}


def dense_hessian(tasks: int) -> Result:
    """One Newton step with dense matrices, which is exact here. They are written down, not differentiated for."""
    model = _coupled(tasks)

    def work() -> float:
        cost, noise = (
            torch.from_numpy(matrix.factored(tasks)[0].toarray()) for matrix in (model.cost_matrix, model.covariance)
        )
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(cost))
        slopes = torch.cholesky_solve(
            inverse @ torch.as_tensor(model.v)[:, None], torch.linalg.cholesky(inverse + noise)
        )
        return float(np.abs(slopes.numpy()[:, 0] - model.closed_form()[1]).max())

    return _timed(work, int(tasks < 5000)) | {"bytes": _peak_bytes()}


def hypergradient(tasks: int, peer: str) -> Result:
    """At the agent's exact response to b = 1/2, to the same CG residual."""
    from scipy.sparse.linalg import spsolve

    model, b = _coupled(tasks), np.full(tasks, 0.5)
    cost, noise = model.cost_matrix.factored(tasks)[0].tocsc(), model.covariance.factored(tasks)[0]
    a, value = spsolve(cost, b), np.asarray(model.v)
    if peer == "jaxopt":
        from benchmarks.peer_jax import jaxopt_hypergradient

        work = jaxopt_hypergradient(value, a, b, ADJOINT_RESIDUAL)
    elif peer == "torchopt":
        from benchmarks.peer_torch import torchopt_hypergradient

        work = torchopt_hypergradient(value, a, b, ADJOINT_RESIDUAL)
    else:
        work = _own_hypergradient(model, a, b)
    result = _timed(work, 30)
    return result | {"answers": float(np.abs(result["answers"] - (spsolve(cost, value - b) - noise @ b)).max())}


def _own_hypergradient(environment: Any, a: np.ndarray, b: np.ndarray) -> Callable[[], np.ndarray]:
    model = build_model(Batch([environment.problem()], [0]), Integration())
    stage = Stage(model, Newton(), model.batch.lanes, model.nodes())
    action, t = torch.from_numpy(a)[None], torch.from_numpy(np.append(0.0, b))[None]
    state = State(action, [], action[:, :0].bool())
    return torch.no_grad()(lambda: PrincipalAt(stage, state, t, settled=True).gradient[0, 1:].numpy())


def free_wage(data: str) -> Result:
    results = {}
    for row in json.loads(Path(data, "free_wage.json").read_text()):
        if row["target_action"] is None:
            timed = _timed(lambda: solve(free_wage_model(row, wages.Free())), 7)  # noqa: B023
            error = abs(timed.pop("answers").u1 - row["u1"]) / row["expected_wage"]
            results[row["name"]] = timed | {"error": error, "peer": row["peer_seconds"]}
    return results


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
