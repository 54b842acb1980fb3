"""From a small model to certified solutions."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import torch
from torch import Tensor

from contract_lab.core.certificate import Certificate
from contract_lab.core.monitor import Monitor
from contract_lab.core.resources import COLLECTOR_PAUSED
from contract_lab.core.settings import Newton
from contract_lab.core.solution import History, LocalOptimum, Solution
from contract_lab.core.status import Status
from contract_lab.kernels.oracle import Oracle, make_oracle
from contract_lab.model.expectations import AGENT, PRINCIPAL, Model
from contract_lab.solvers.dense.certify import certify
from contract_lab.solvers.dense.expansion import Task
from contract_lab.solvers.dense.local import TRAIL, End, Runs, improve, start_runs
from contract_lab.solvers.dense.search import Field, best_runs, by_lane, is_valid, relaxation_gains, search
from contract_lab.solvers.dense.statics import Sensitivity
from contract_lab.solvers.tensors import gain_slack, take, where_true

MAX_VARIABLES = 72  # of the action and the contract together; beyond this no Hessian is formed
MAX_ACTION, MAX_BOUNDED_ACTION = 8, 32  # bounds make kinks, which only this route can follow
FINEST_LEVEL = 5
WORKING_ENTRIES = 2**23  # Hessian and trail entries in memory at once


def fits(model: Model) -> bool:
    boxes = (model.problem.action_box, model.problem.contract_box)
    batch = model.batch
    bounded = bool(batch.action.lower.isfinite().any() or batch.action.upper.isfinite().any())
    small = batch.n <= (MAX_BOUNDED_ACTION if bounded else MAX_ACTION) and batch.n + batch.m <= MAX_VARIABLES
    return small and not any(box.projection for box in boxes)


def solve(model: Model, settings: Newton, monitor: Monitor, incentives: bool = True) -> list[Solution]:
    task = Task(make_oracle(model, settings.compile), settings, incentives)
    model.announce(monitor)
    solutions: list[Solution] = []
    for lanes in chunks(task):
        with COLLECTOR_PAUSED:
            solutions += _solve_lanes(task, lanes)
        monitor.progress(len(solutions) / len(model.batch))
    return solutions


def chunks(task: Task) -> Iterator[Tensor]:
    batch, settings = task.oracle.batch, task.settings
    count = batch.n + batch.m
    entries = count * (count * (batch.n + 8) + TRAIL)
    if settings.global_search:
        entries = (
            entries * settings.starts + 64 * settings.contract_scan * batch.n + min(settings.contract_scan, 1024) ** 2
        )
    yield from batch.lanes.split(max(1, WORKING_ENTRIES // entries))


def _solve_lanes(task: Task, lanes: Tensor) -> list[Solution]:
    """Search, certify, and go round again under a finer rule for the lanes whose quadrature was too coarse."""
    solved: dict[int, Solution] = {}
    open_lanes = lanes
    while True:
        with (
            torch.inference_mode() if task.oracle.compiled else torch.no_grad()
        ):  # trims every small operation's overhead
            field, tried, agent_runs = search(task, open_lanes)
        best = take(field.runs, best_runs(field))
        verdicts = certify(task, best, tried)
        certificates = verdicts.certificates
        for row in where_true(relaxation_gains(task, field, best)).tolist():
            certificates[row] = dataclasses.replace(certificates[row], first_order_approach_holds=False)
        optima = _local_optima(task.oracle, field)
        for row, (lane, parts) in enumerate(zip(open_lanes.tolist(), _reported(task.oracle, best), strict=True)):
            solved[lane] = Solution(
                **parts,
                status=Status.UNBOUNDED_AGENT if agent_runs[row] else verdicts.statuses[row],
                certificate=certificates[row],
                problem=task.oracle.batch.problems[lane],
                local_optima=optima[row],
                sensitivity=Sensitivity(task, verdicts, row) if task.incentives else None,
            )
        # A coarse rule can also ripple the utilities enough to stall a run.
        rippled = (Status.STALLED, Status.BUDGET_SPENT, Status.AGENT_DEVIATES, Status.LOCAL_OPTIMUM)
        coarse = [
            status == Status.INTEGRATION_ERROR
            or (status in rippled and found.integration_shift > task.settings.tolerance)
            for status, found in zip(verdicts.statuses, verdicts.certificates, strict=True)
        ]
        again = where_true(lanes.new_tensor(coarse))
        if task.oracle.model.rule.kind != "quadrature" or task.oracle.level == FINEST_LEVEL or not len(again):
            return [solved[lane] for lane in lanes.tolist()]
        task = dataclasses.replace(task, oracle=task.oracle.at_level(task.oracle.level + 1))
        open_lanes = open_lanes[again]


def _reported(oracle: Oracle, runs: Runs) -> Iterator[dict]:
    """The contract, action, utilities and history of each run."""
    model, n, lanes = oracle.model, oracle.batch.n, runs.point.lanes
    a = runs.point.z[:, :n].clone()
    t = model.settle(lanes, a, runs.point.z[:, n:].clone())
    outputs = oracle.reported_values(lanes, a, t).tolist()
    a_shape, t_shape = model.problem.action_box.shape, model.problem.contract_box.shape
    count = torch.arange(TRAIL, device=a.device)
    trail = runs.trail[:, : int(runs.steps.max()) + 1].clone()
    for row, steps in enumerate(runs.steps.tolist()):
        step = count[: steps + 1] if steps < TRAIL else torch.cat([count[:-1], runs.steps[row, None]])
        path = trail[row, : steps + 1]
        yield {
            "t": t[row].view(t_shape),
            "a": a[row].view(a_shape),
            "u1": outputs[row][PRINCIPAL],
            "u2": outputs[row][AGENT],
            "steps": steps,
            "history": History(step, path[:, :n], path[:, n:]),
        }


def _local_optima(oracle: Oracle, field: Field) -> list[tuple[LocalOptimum, ...]]:
    """Each lane's stationary points that differ in u1 or lie apart, best first."""
    runs, n = field.runs, oracle.batch.n
    usable = (is_valid(field) & (runs.end == End.STATIONARY)).tolist()
    a = runs.point.z[:, :n].clone()
    t = oracle.model.settle(runs.point.lanes, a, runs.point.z[:, n:].clone())
    a = a.reshape(-1, *oracle.model.problem.action_box.shape)
    t = t.reshape(-1, *oracle.model.problem.contract_box.shape)
    u1, slack, z = runs.u1.tolist(), gain_slack(runs.u1, runs.stakes).tolist(), runs.point.z.tolist()

    def same(one: int, other: int) -> bool:
        """Equal worth and the same action make one optimum, however many contracts reach it."""
        close = all(abs(x - y) <= 1e-4 * (1 + abs(x)) for x, y in zip(z[one][:n], z[other][:n], strict=True))
        return close and abs(u1[one] - u1[other]) <= 10 * slack[one]

    optima = []
    for positions in by_lane(runs.point.lanes).tolist():
        kept: list[int] = []
        for run in sorted((i for i in positions if i >= 0 and usable[i]), key=lambda i: -u1[i]):
            if not any(same(other, run) for other in kept):
                kept.append(run)
        optima.append(tuple(LocalOptimum(t[run], a[run], u1[run]) for run in kept))
    return optima


def examine(model: Model, settings: Newton, a: Tensor, t: Tensor) -> list[tuple[Status, Certificate]]:
    """Certify, to `settings.tolerance`, a point in each lane that another solver reached."""
    task = Task(make_oracle(model, settings.compile), settings)
    exact = dataclasses.replace(task, settings=dataclasses.replace(settings, tolerance=Newton().tolerance))
    verdicts: list[tuple[Status, Certificate]] = []
    for lanes in chunks(task):
        field = search(exact, lanes)[0]
        best = take(field, best_runs(field))
        z, rivals = torch.cat([a[lanes], t[lanes]], 1), a.new_zeros(len(lanes), 0, a.shape[1])
        # Compare peaks with peaks: the point's own distance from its peak is judged by its stationarity.
        own = improve(exact, start_runs(exact, lanes, z.clone(), rivals)).u1
        lead = (best.runs.u1 - own).masked_fill(~is_valid(best), torch.nan)
        tried = task.oracle.values(lanes, a[lanes], t[lanes])[:, PRINCIPAL] + lead
        judged = certify(task, start_runs(task, lanes, z, rivals), tried)
        verdicts += zip(judged.statuses, judged.certificates, strict=True)
    return verdicts
