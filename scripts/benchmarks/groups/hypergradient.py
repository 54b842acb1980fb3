"""One hypergradient of the coupled tasks, at the agent's exact response and to the same CG residual."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from scipy.sparse.linalg import spsolve

from benchmarks.harness import Bench, Result, Row, beside, timed
from contract_lab.core.settings import Integration, Newton
from contract_lab.environments import CoupledTasks
from contract_lab.forms.large.lane import Lane, Programs
from contract_lab.forms.large.program import PrincipalAt, Stage
from contract_lab.model.batch import Batch
from contract_lab.model.preflight import build_model

TASKS = 10_000
RESIDUAL = 1e-11


def rows(bench: Bench) -> Iterator[Row]:
    ours, jaxopt = bench.measure(measured, False), bench.measure(measured, True)
    accuracy = f"error {ours['answers']:.0e}; JAXopt {jaxopt['answers']:.0e}"
    yield beside(f"one hypergradient, {TASKS:,} tasks", ours, {"JAXopt": jaxopt}, accuracy)


def measured(in_jaxopt: bool) -> Result:
    value, b = np.random.default_rng(0).uniform(0.5, 1.5, TASKS), np.full(TASKS, 0.5)
    model = CoupledTasks(tasks=TASKS, v=value)  # type: ignore[arg-type]
    cost, noise = model.cost_matrix.factored(TASKS)[0].tocsc(), model.covariance.factored(TASKS)[0]
    a = spsolve(cost, b)
    if in_jaxopt:
        from benchmarks.peer_jax import jaxopt_hypergradient

        result = timed(jaxopt_hypergradient(value, a, b, RESIDUAL), 30)
    else:
        result = timed(_own_hypergradient(model, a, b), 30)
    return result | {"answers": float(np.abs(result["answers"] - (spsolve(cost, value - b) - noise @ b)).max())}


def _own_hypergradient(environment: CoupledTasks, a: np.ndarray, b: np.ndarray) -> Callable[[], np.ndarray]:
    model = build_model(Batch([environment.problem()], [0]), Integration())
    stage = Stage.of(Lane(model, Newton(), 0, Programs(compile=True)))
    start = stage.start(torch.from_numpy(np.append(0.0, b)), torch.from_numpy(a))
    return torch.no_grad()(lambda: PrincipalAt(stage, start, RESIDUAL).gradient[1:].numpy())
