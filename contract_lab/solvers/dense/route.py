"""From a small model to candidates."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import torch
from torch import Tensor

from contract_lab.core.clock import pool_time
from contract_lab.core.monitor import Monitor
from contract_lab.core.resources import COLLECTOR_PAUSED
from contract_lab.core.settings import Newton
from contract_lab.core.solution import History, LocalOptimum
from contract_lab.forms.claims import Assignment, Candidate, End, Kernel, WarmStart
from contract_lab.forms.dense.claim import DenseProposal
from contract_lab.kernels.oracle import Oracle, make_oracle
from contract_lab.model.expectations import AGENT, PRINCIPAL, Model
from contract_lab.numerics.batched import gain_slack, take, where_true
from contract_lab.solvers.dense.indifference import SEPARATE_TASKS, may_have_flats
from contract_lab.solvers.dense.local import improve
from contract_lab.solvers.dense.pool import Pool, best_runs, is_valid, relaxation_gains
from contract_lab.solvers.dense.runs import TRAIL, Runs, by_lane, start_runs
from contract_lab.solvers.dense.search import search
from contract_lab.solvers.dense.starts import RUGGED, widened
from contract_lab.solvers.dense.task import Task
from contract_lab.solvers.dense.trials import fine_peaks

MAX_VARIABLES = 72  # of the action and the contract together; beyond this no Hessian is formed
MAX_ACTION, MAX_BOUNDED_ACTION = 8, 32  # bounds make kinks, which only this route can follow
SAME_ACTION = 1e-4  # relative distance within which two optima of equal u1 are one
HESSIAN_ENTRIES = 2**23  # Hessian and trail entries in memory at once
_KINK_ADVICE = (
    "The agent's best action lies on a kink in its utility, which can be followed only for a single action. Smooth the "
    "kink with softplus or logsumexp, or write |a| as the sum of two actions that are at least 0."
)


def fits(model: Model) -> bool:
    boxes = (model.problem.action_box, model.problem.contract_box)
    batch = model.batch
    bounded = bool(batch.action.lower.isfinite().any() or batch.action.upper.isfinite().any())
    small = batch.n <= (MAX_BOUNDED_ACTION if bounded else MAX_ACTION) and batch.n + batch.m <= MAX_VARIABLES
    return small and not any(box.projection for box in boxes)


def may_be_indifferent(model: Model, lane: int, t: Tensor) -> bool:
    """Whether this route would look for a flat along each of several actions, to judge by u2 under this contract."""
    lanes = model.batch.lanes[lane, None]
    looks = model.batch.target is None and 1 < model.batch.n <= SEPARATE_TASKS
    return looks and bool(may_have_flats(Oracle(model), lanes, t.reshape(1, 1, -1)))


def propose(assignment: Assignment, monitor: Monitor) -> Iterator[DenseProposal]:
    yield from propose_for(make_task(assignment, assignment.warm), assignment, monitor)


def propose_for(task: Task, assignment: Assignment, monitor: Monitor) -> Iterator[DenseProposal]:
    """`propose`, for a caller that has further use for the task's compiled model."""
    assignment.model.announce(monitor)
    for lanes in _chunks(task):
        pool_time(len(lanes))
        # Inference mode trims every small operation's overhead, but an eager oracle needs autograd.
        with COLLECTOR_PAUSED, torch.inference_mode(task.oracle.compiled), torch.no_grad():
            pool, tried, agent_runs = search(task, lanes)
            order = best_runs(pool)
            relaxed = relaxation_gains(task, pool, take(pool.runs, order))
        order = order.clone()
        best, _, peaks = take(pool, order)
        best.end[agent_runs] = End.AGENT_RUNAWAY
        with COLLECTOR_PAUSED:
            a, t = _reported(task.oracle, pool.runs)
            optima = _local_optima(task.oracle, pool, a, t)
            candidates = _candidates(task.oracle, best, a[order], t[order], optima, tried - best.u1)
        for row in where_true(torch.isin(lanes, pool.runs.point.lanes[pool.runs.end == End.STUCK_ON_KINK])).tolist():
            candidates[row] = dataclasses.replace(candidates[row], advice=_KINK_ADVICE)
        yield _proposal(assignment, task, best, peaks, candidates, relaxed)
        monitor.progress((int(lanes[-1]) + 1) / len(assignment.model.batch))


def adopt(assignment: Assignment, a: Tensor, t: Tensor, candidates: list[Candidate]) -> Iterator[DenseProposal]:
    """Points that another solver reached, with what a search of this one's makes of them."""
    task = make_task(assignment)
    exact = task.with_settings(tolerance=Newton().tolerance)
    for lanes in _chunks(task):
        z, deviations = torch.cat([a[lanes], t[lanes]], 1), a.new_zeros(len(lanes), 0, a.shape[1])
        unknown = a.new_full((len(lanes), task.deviation_places, a.shape[1]), torch.nan)
        pool, tried, _ = search(exact, lanes, start_runs(exact, lanes, z.clone(), unknown))
        best = take(pool, best_runs(pool))
        # Compare peaks with peaks: the point's own distance from its peak is judged by its stationarity.
        own = improve(exact, start_runs(exact, lanes, z.clone(), deviations)).u1
        lead = torch.maximum(best.runs.u1.masked_fill(~is_valid(best), -torch.inf), tried) - own
        pairs = zip((candidates[lane] for lane in lanes.tolist()), _known(lead), strict=True)
        claims = [dataclasses.replace(x, best_other=x.u1 + more) for x, more in pairs]
        runs = start_runs(task, lanes, z, deviations)
        peaks = fine_peaks(task, lanes, z, deviations).present if task.settings.global_search else deviations
        yield _proposal(assignment, task, runs, peaks, claims, torch.zeros_like(best.obeyed))


def make_task(assignment: Assignment, warm: WarmStart | None = None) -> Task:
    model, settings, warm = assignment.model, assignment.settings, warm or WarmStart()
    warm.oracle = make_oracle(model, settings.compile) if warm.oracle is None else warm.oracle.for_model(model)
    return Task(warm.oracle, settings, last_answers=warm.answers)


def _proposal(
    assignment: Assignment, task: Task, runs: Runs, peaks: Tensor, candidates: list[Candidate], relaxed: Tensor
) -> DenseProposal:
    oracle, point = task.oracle, runs.point
    return DenseProposal(
        assignment=assignment,
        lanes=point.lanes,
        a=point.z[:, : oracle.batch.n],
        t=point.z[:, oracle.batch.n :],
        candidates=candidates,
        kernel=Kernel(oracle.model, oracle.first_order) if oracle.compiled else None,
        point=point,
        multipliers=runs.multipliers,
        peaks=peaks,
        relaxation_gains=relaxed,
        searched=_searched(task),
    )


def _searched(task: Task) -> str:
    settings = task.settings
    if not settings.global_search:
        return "one start only: distant actions and contracts were not looked at"
    return (
        f"{task.scan_points(True)} actions over the whole domain (an open side to 1e6 scales), the best peaks "
        f"polished; {settings.contract_scan} contracts, {settings.starts} local solves "
        f"({widened(task).settings.starts} more if they find {RUGGED} optima), and probes around the best"
    )


def _chunks(task: Task) -> Iterator[Tensor]:
    batch, settings = task.oracle.batch, task.settings
    count = batch.n + batch.m
    entries = count * (count * (batch.n + 8) + TRAIL)
    if settings.global_search:
        entries = (
            entries * settings.starts + 64 * settings.contract_scan * batch.n + min(settings.contract_scan, 1024) ** 2
        )
    yield from batch.lanes.split(max(1, HESSIAN_ENTRIES // entries))


def _reported(oracle: Oracle, runs: Runs) -> tuple[Tensor, Tensor]:
    """Each run's action and settled contract, flat. The copies are no inference tensors."""
    a, t = (x.clone() for x in runs.point.z.tensor_split([oracle.batch.n], 1))
    return a, oracle.model.settle(runs.point.lanes, a, t)


def _shaped(oracle: Oracle, a: Tensor, t: Tensor) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
    problem = oracle.model.problem
    return a.reshape(-1, *problem.action_box.shape).unbind(), t.reshape(-1, *problem.contract_box.shape).unbind()


def _known(lead: Tensor) -> list[float]:
    return lead.nan_to_num(-torch.inf, torch.inf, -torch.inf).tolist()


def _candidates(
    oracle: Oracle, runs: Runs, a: Tensor, t: Tensor, optima: list[tuple[LocalOptimum, ...]], lead: Tensor
) -> list[Candidate]:
    """`lead` [runs] is how much more u1 some other contract gave."""
    outputs, (actions, contracts) = oracle.values(runs.point.lanes, a, t).tolist(), _shaped(oracle, a, t)
    ends, steps, histories, leads = runs.end.tolist(), runs.steps.tolist(), _histories(runs, a.shape[1]), _known(lead)
    return [
        Candidate(
            t=contracts[row],
            a=actions[row],
            u1=u[PRINCIPAL],
            u2=u[AGENT],
            end=End(ends[row]),
            history=histories[row],
            steps=steps[row],
            local_optima=optima[row],
            best_other=u[PRINCIPAL] + leads[row],
        )
        for row, u in enumerate(outputs)
    ]


def _histories(runs: Runs, n: int) -> list[History]:
    count, found = torch.arange(TRAIL, device=runs.steps.device), {}
    for steps in runs.steps.unique().tolist():  # runs of one length are cut together, which a large sweep needs
        rows = where_true(runs.steps == steps)
        step = count[: steps + 1] if steps < TRAIL else torch.cat([count[:-1], count.new_tensor([steps])])
        trail = runs.trail[rows, : steps + 1]
        paths = zip(rows.tolist(), trail[..., :n].unbind(), trail[..., n:].unbind(), strict=True)
        found.update({row: History(step, a, t) for row, a, t in paths})
    return [found[row] for row in range(len(found))]


def _local_optima(oracle: Oracle, pool: Pool, a: Tensor, t: Tensor) -> list[tuple[LocalOptimum, ...]]:
    """Each lane's stationary points that differ in u1 or lie apart, best first."""
    runs, n = pool.runs, oracle.batch.n
    usable = (is_valid(pool) & (runs.end == End.STATIONARY)).tolist()
    actions, contracts = _shaped(oracle, a, t)
    u1, slack, z = runs.u1.tolist(), gain_slack(runs.u1, runs.u1_scale).tolist(), runs.point.z.tolist()

    def same(one: int, other: int) -> bool:
        """Equal u1 and the same action make one optimum, however many contracts reach it."""
        close = all(abs(x - y) <= SAME_ACTION * (1 + abs(x)) for x, y in zip(z[one][:n], z[other][:n], strict=True))
        return close and abs(u1[one] - u1[other]) <= 10 * slack[one]

    optima = []
    for positions in by_lane(runs.point.lanes).tolist():
        kept: list[int] = []
        for run in sorted((i for i in positions if i >= 0 and usable[i]), key=lambda i: -u1[i]):
            if not any(same(other, run) for other in kept):
                kept.append(run)
        optima.append(tuple(LocalOptimum(contracts[run], actions[run], u1[run]) for run in kept))
    return optima
