"""Score contracts under the agent's global response, and choose starts among them."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.core.clock import in_time
from contract_lab.forms.dense.agent import Peaks, ascend_past_corners, deviation_slack, find_peaks, respond
from contract_lab.forms.dense.equilibria import settle_beliefs
from contract_lab.forms.dense.expansion import NEAR_DEVIATION
from contract_lab.kernels.oracle import Oracle
from contract_lab.model.expectations import AGENT, FIRST_CONSTRAINT, PRINCIPAL
from contract_lab.numerics import clouds
from contract_lab.numerics.batched import largest, outer, where_true
from contract_lab.numerics.boxes import distance, remoteness, typical_point
from contract_lab.numerics.points import mixed_seed, sobol_points
from contract_lab.numerics.tolerances import NEGLIGIBLE, REMOTE, ROUNDING, TINY
from contract_lab.solvers.dense.runs import Runs, start_runs
from contract_lab.solvers.dense.task import Task

PLACES = 16  # peaks kept from a fine scan
ON_FACE = 0.15  # share of the scanned contracts that lie on each finite bound
# No run starts from a larger shortfall, since on an exponential constraint a step gains only a factor of e.
HOPELESS_SHORTFALL = 1e4
FEW_DIGITS = 1e3 * ROUNDING  # share of u2 below which its changes cannot guide a run
CONTRACT_REACH = 1e4  # scales that the scan of an open side takes in
SCAN_PIECE = 4096  # contracts times actions scored between two looks at the clock; each piece spans the whole cover


class Trials(NamedTuple):
    """Contracts scored under the agent's global response, [lanes, points, ...]."""

    z: Tensor
    deviations: Tensor
    u1: Tensor  # -inf where it is undefined
    shortfall: Tensor  # 0 where every constraint holds
    runaway: Tensor  # the agent's utility is unbounded

    @classmethod
    def none(cls, task: Task, lanes: Tensor) -> Trials:
        """No contract in each lane."""
        batch = task.oracle.batch
        z = batch.action.scale.new_zeros(len(lanes), 0, batch.n + batch.m)
        return cls(z, z[..., None, : batch.n], z[..., 0], z[..., 0], z[..., 0].bool())


def fine_peaks(task: Task, lanes: Tensor, z: Tensor, deviations: Tensor) -> Peaks:
    n = task.oracle.batch.n
    seeds = torch.cat([z[:, None, :n], deviations], 1)
    return find_peaks(task.oracle, lanes, z[:, n:], task.scan_points(True), PLACES, task.settings.inner_steps, seeds)


def try_contracts(
    task: Task, lanes: Tensor, contracts: Tensor, seeds: Tensor | None = None, fine: bool = False
) -> Trials:
    """Score contracts [lanes, points, m]. `seeds` [lanes, k, n] are actions worth climbing from."""
    oracle, batch = task.oracle if fine else task.oracle.for_scans(), task.oracle.batch
    shape = contracts.shape[:2]
    rows, t = lanes.repeat_interleave(shape[1]), contracts.flatten(0, 1)
    seeds = None if seeds is None else seeds.repeat_interleave(shape[1], 0)
    places = max(PLACES, task.deviation_places) if fine else task.deviation_places * min(batch.n, 2)
    t, settled = settle_beliefs(oracle, rows, t) if oracle.model.players > 1 else (t, None)
    peaks = find_peaks(oracle, rows, t, task.scan_points(fine), places, task.settings.inner_steps, seeds)
    a, outputs, slack = _played(task, rows, t, peaks, settled)
    lost = saturated(oracle, rows, torch.cat([a, t], 1), outputs[:, AGENT], peaks.value[:, 1])
    usable = outputs.isfinite().all(1) & ~lost & peaks.value[:, 0].isfinite() & ~peaks.runaway
    u1 = outputs[:, PRINCIPAL].masked_fill(~usable, -torch.inf).view(shape)
    deviations = deviations_among(task, rows, a, peaks.a.masked_fill(~peaks.value.isfinite()[..., None], torch.nan))
    if not task.agent_responds:  # a target starts from the relaxed problem, in which the agent's peak comes to it
        deviations = torch.full_like(deviations, torch.nan)
    z, shortfall = torch.cat([a, t], 1).unflatten(0, shape), shortfalls(task, slack.unflatten(0, shape))
    return Trials(z, deviations.unflatten(0, shape), u1, shortfall, peaks.runaway.view(shape))


def shortfalls(task: Task, slack: Tensor) -> Tensor:
    """[lanes, points] how far each point misses its rows [lanes, points, rows], the model's constraints first."""
    equalities = task.oracle.model.equalities + [False] * (slack.shape[2] - len(task.oracle.model.equalities))
    missed = torch.where(slack.new_tensor(equalities).bool(), slack.abs(), (-slack).clamp_min(0))
    return (missed / _ordinary_size(slack)).sum(2).nan_to_num(torch.inf)


def _ordinary_size(slack: Tensor) -> Tensor:
    """[lanes, 1, rows] the lower quartile of each row's magnitudes, since half of a scan lies very far out."""
    sizes = slack.abs().masked_fill(~slack.isfinite() | (slack == 0), torch.nan)
    return sizes.nanquantile(0.25, 1, keepdim=True).nan_to_num(1.0) if slack.shape[2] else slack


def saturated(oracle: Oracle, lanes: Tensor, z: Tensor, u2: Tensor, next_best: Tensor) -> Tensor:
    """[rows] float64 no longer shows how u2 moves, as happens to a CARA utility under huge pay."""
    lost = u2.abs() < TINY**0.5
    level = where_true((u2 == 0) | ((next_best - u2).abs() <= ROUNDING * u2.abs()))
    if len(level):
        lanes, z, n = lanes[level], z[level], oracle.batch.n
        jet, contract = oracle.agent_full_jet(lanes, z), oracle.batch.contract[lanes]
        size = oracle.batch.joint[lanes].size_at(z)
        terms = largest(jet.gradient * size) + largest(largest(jet.hessian * outer(size)))
        lost[level] = (terms < TINY**0.5 + u2[level].abs() * FEW_DIGITS) & (remoteness(contract, z[:, n:]) > REMOTE)
    return lost


def _played(task: Task, lanes: Tensor, t: Tensor, peaks: Peaks, settled: Tensor | None) -> tuple[Tensor, ...]:
    """The action, the outputs, and each constraint's slack; with obedience last, if the action is no response."""
    oracle, batch = task.oracle, task.oracle.batch
    if batch.target is None and settled is None:
        a, outputs = respond(oracle, lanes, t, peaks)
        return a, outputs, outputs[:, FIRST_CONSTRAINT:]
    a = t[:, -batch.n :] if batch.target is None else batch.target[lanes]
    outputs = oracle.values(lanes, a, t)
    lead = outputs[:, AGENT] - peaks.value[:, 0]
    if settled is not None:
        slack = deviation_slack(oracle, lanes, torch.cat([a, t], 1), peaks.a[:, 0])
        lead = torch.where(settled, lead * (lead < -NEGLIGIBLE * slack), lead.clamp_max(0) - slack - TINY)
    return a, outputs, torch.cat([outputs[:, FIRST_CONSTRAINT:], lead[:, None]], 1)


def deviations_among(task: Task, lanes: Tensor, a: Tensor, candidates: Tensor) -> Tensor:
    """[rows, deviations, n] the first candidates that are distant from `a`."""
    distant = distance(task.oracle.batch.action[lanes], a, candidates) > NEAR_DEVIATION
    order = (~distant).to(torch.int8).argsort(dim=1, stable=True)[:, : task.deviation_places, None]
    return candidates.masked_fill(~distant[..., None], torch.nan).take_along_dim(order, 1)


def scan_contracts(task: Task, lanes: Tensor) -> Trials:
    """A seeded cover of the contracts, scored."""
    batch = task.oracle.batch
    count = task.settings.contract_scan
    unit = batch.per_seed(lambda seed: sobol_points(count, batch.m, mixed_seed(seed, 1)))[batch.seed_index[lanes]]
    bounds = batch.contract[lanes]
    on_face = clouds.with_faces(unit, ON_FACE)
    unit = torch.where(torch.where(unit < 0.5, bounds.lower[:, None], bounds.upper[:, None]).isfinite(), on_face, unit)
    even, wide = unit.split([count - count // 2, count // 2], 1)
    contracts = torch.cat([clouds.evenly(bounds, even), clouds.by_magnitude(bounds, wide, CONTRACT_REACH)], 1)
    contracts[:, 0] = bounds.clamp(bounds.centre)
    pieces = math.ceil(count * batch.n / SCAN_PIECE)
    scored = [try_contracts(task, lanes, contracts[:, first::pieces]) for first in in_time(range(pieces))]
    return Trials(*(torch.cat(column, 1) for column in zip(*scored, strict=True)))


def choose_starts(task: Task, lanes: Tensor, trials: Trials) -> Runs:
    """The best trials, and the good ones furthest from any better one, which lie in other basins."""
    shortfall = trials.shortfall.masked_fill(trials.u1 == -torch.inf, torch.inf)
    order = trials.u1.argsort(dim=1, descending=True, stable=True)
    order = order.gather(1, shortfall.gather(1, order).argsort(dim=1, stable=True))
    starts = min(task.settings.starts, order.shape[1])
    order = order[:, : max(starts, min(order.shape[1] // 2, 512))]
    row = torch.arange(len(lanes), device=lanes.device)[:, None]
    # Ranks in each coordinate give a distance that no scale or outlier distorts.
    z = trials.z[row, order].mT.contiguous()
    place = torch.searchsorted(z.sort(2).values, z).to(z).mT
    apart = torch.cdist(place, place, p=1.0)
    isolation = apart.add_(torch.full_like(apart[0], torch.inf).triu()).amin(2)
    isolation[:, : (starts + 3) // 4] = torch.inf
    hopeless = shortfall[row, order] > (shortfall[row, order[:, :1]] + 1) * HOPELESS_SHORTFALL
    place = isolation.masked_fill(hopeless, -1.0).argsort(dim=1, descending=True, stable=True)[:, :starts]
    chosen = order.gather(1, place * ~hopeless.gather(1, place))  # too few: the best is repeated
    z, deviations = trials.z[row, chosen].flatten(0, 1), trials.deviations[row, chosen].flatten(0, 1)
    return start_runs(task, lanes.repeat_interleave(starts), z, deviations)


def single_start(task: Task, lanes: Tensor) -> Runs:
    batch = task.oracle.batch
    t, a = typical_point(batch.contract[lanes]), typical_point(batch.action[lanes])
    if task.oracle.model.players > 1:
        t = settle_beliefs(task.oracle, lanes, t)[0]
        a = t[:, -batch.n :]
    steps = task.settings.inner_steps
    a = ascend_past_corners(task.oracle, lanes, a, t, steps)[0] if batch.target is None else batch.target[lanes]
    return start_runs(task, lanes, torch.cat([a, t], 1), a.new_zeros(len(a), 0, batch.n))


def warm_start(task: Task, lanes: Tensor, a: Tensor, t: Tensor) -> Runs:
    """From an earlier answer [every lane, ...], with the agent at the best peak that the settings let him find."""
    batch, steps = task.oracle.batch, task.settings.inner_steps
    a, t = a[lanes], t[lanes] if task.oracle.model.players == 1 else torch.cat([t[lanes], a[lanes]], 1)
    if task.settings.global_search:
        trial = try_contracts(task, lanes, t[:, None], a[:, None])
        return start_runs(task, lanes, trial.z[:, 0], trial.deviations[:, 0])
    if batch.target is None:
        both = torch.cat([a, typical_point(batch.action[lanes])])
        peaks, u2 = ascend_past_corners(task.oracle, lanes.repeat(2), both, t.repeat(2, 1), steps)
        a = torch.where((u2[len(a) :] > u2[: len(a)])[:, None], peaks[len(a) :], peaks[: len(a)])
    else:
        a = batch.target[lanes]
    return start_runs(task, lanes, torch.cat([a, t], 1), a.new_zeros(len(a), 0, batch.n))
