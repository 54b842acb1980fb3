"""An entry of the contract with no slope in any output, such as a quota on a count, has to be moved by hand."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from contract_lab.forms.dense.expansion import Point
from contract_lab.numerics.batched import take
from contract_lab.numerics.tolerances import ROUNDING
from contract_lab.solvers.dense.pool import is_valid
from contract_lab.solvers.dense.runs import start_runs
from contract_lab.solvers.dense.starts import Standing, Starts
from contract_lab.solvers.dense.task import Task
from contract_lab.solvers.dense.trials import try_contracts

HOP_LENGTHS = (0.01, 0.025, 0.06, 0.15, 0.4, 1.0)  # in sizes


def hops(task: Task, standing: Standing) -> Iterator[Starts]:
    """The best run with one such entry moved. The other entries must adapt before a hop can show a gain."""
    n = task.oracle.batch.n
    lanes, z = _moved(task, take(standing.best.runs.point, is_valid(standing.best)))
    if len(z):
        trials = take(try_contracts(task, lanes, z[:, None, n:], z[:, None, :n]), (slice(None), 0))
        yield Starts(start_runs(task, lanes, trials.z, trials.deviations))


def _moved(task: Task, point: Point) -> tuple[Tensor, Tensor]:
    """The lanes and points reached by moving one such entry, wherever that changes the outputs in a new way."""
    oracle, n = task.oracle, task.oracle.batch.n
    if not len(point.lanes):
        return point.lanes, point.z
    jet, box = oracle.jet(point.lanes, point.z), oracle.batch.contract[point.lanes]
    idle = (jet.gradient[..., n:] == 0).all(1) & (jet.hessian[:, :, n:] == 0).all(3).all(1) & (box.lower < box.upper)
    run, entry = idle.nonzero().unbind(1)
    if not len(run):
        return run, point.z[run]
    lengths = point.z.new_tensor([*HOP_LENGTHS, *(-length for length in HOP_LENGTHS)])
    box, z = box[run], point.z[run, None].repeat(1, len(lengths), 1)
    moves = lengths[:, None] * (torch.eye(oracle.batch.m).to(z)[entry] * box.size_at(z[:, 0, n:]))[:, None]
    z[..., n:] = (z[..., n:] + moves).clamp(box.lower[:, None], box.upper[:, None])
    lanes, z = point.lanes[run].repeat_interleave(len(lengths)), z.flatten(0, 1)
    outputs = oracle.values(lanes, z[:, :n], z[:, n:]).unflatten(0, (len(run), -1))
    here = jet.value[run, None]
    nearer = torch.cat([here, outputs[:, :-1]], 1).index_copy(1, run.new_tensor([len(HOP_LENGTHS)]), here)
    new = ((outputs - nearer).abs() > ROUNDING * here.abs()).any(2).flatten()
    return lanes[new], z[new]
