"""The global search: solve from each start, carry the agent's distant peaks, and probe around the best."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.core.clock import out_of_time
from contract_lab.forms.claims import End
from contract_lab.forms.dense.agent import deviation_slack
from contract_lab.numerics.batched import choose, gain_slack, join, largest, put, take, where_true
from contract_lab.numerics.boxes import distance
from contract_lab.numerics.peak_scan import SAME_PEAK
from contract_lab.numerics.points import sobol_points
from contract_lab.numerics.tolerances import ROUNDING, TINY
from contract_lab.solvers.dense.challenges import best_challengers, starts_on_flats
from contract_lab.solvers.dense.expansion import NEAR_RIVAL, Point, Task
from contract_lab.solvers.dense.kinks import improve_along_kinks
from contract_lab.solvers.dense.local import improve
from contract_lab.solvers.dense.runs import FEASIBLE, Runs, by_lane, highest_in_lane, start_runs
from contract_lab.solvers.dense.trials import (
    Trials,
    choose_starts,
    fine_peaks,
    rivals_among,
    scan_contracts,
    single_start,
    try_contracts,
)

ROUNDS = 8  # of adding rivals, and of restarting from a better probe
RUGGED = 3  # distinct local optima that make a lane worth a wider search
SAME_END = 1e-6  # relative distance within which two runs have met
ROUGH_END, ROUGH_STEPS = 1e-2, 25  # about what the scans' rule resolves, and steps that most runs need to get there
RELAXED_STEPS = 20  # enough to show that a relaxed run passes the best, if it will
_FINAL = (End.NON_FINITE, End.OVERTAKEN, End.ON_RIDGE)  # ends that another rival would not change
_HOP_LENGTHS = (0.01, 0.025, 0.06, 0.15, 0.4, 1.0)
_PROBE_LENGTHS = (1e-3, 1e-2, 0.05, 0.15, 0.4, 1.0, 2.5, 8.0, 100.0)


class Field(NamedTuple):
    """The runs of a search, with what the fine scan made of each."""

    runs: Runs
    obeyed: Tensor  # [runs] the agent has no better action


def solve_runs(task: Task, runs: Runs) -> Field:
    """Solve from every start. A run that was overtaken goes on if the agent does not obey the one that passed it."""
    field = _solve_obeyed(task, runs)
    runs, overtaken = field.runs, field.runs.end == End.OVERTAKEN
    if not overtaken.any():
        return field
    resumed = overtaken & (
        highest_in_lane(runs, is_valid(field)) < runs.passed_by - gain_slack(runs.passed_by, runs.stakes)
    )
    kept = take(field, ~overtaken)
    return join(kept, solve_runs(task, take(runs, resumed))) if resumed.any() else kept


def _roughed_out(task: Task, runs: Runs) -> Runs:
    """Where the rule is large, the scans' own takes the starts most of the way, and those that meet go on as one."""
    if (rough := task.roughly()) is task:
        return runs
    settings = dataclasses.replace(task.settings, tolerance=ROUGH_END, outer_steps=ROUGH_STEPS)
    z, rivals = runs.point.z.clone(), runs.point.rivals.clone()
    ends = improve(dataclasses.replace(rough, settings=settings), runs)
    lost = (ends.end == End.NON_FINITE) | (ends.end == End.RUNAWAY)
    ends.point.z[lost], ends.point.rivals[lost] = z[lost], rivals[lost]
    ends.end[~lost] = End.STATIONARY
    point = take(ends.point, _distinct(task, ends, ROUGH_END))
    return start_runs(task, point.lanes, point.z, point.rivals)


def _solve_obeyed(task: Task, runs: Runs) -> Field:
    """Improve the runs; wherever the agent would then deviate, add its peaks as rivals and go on."""
    runs = improve_along_kinks(task, runs)
    obeyed = torch.ones_like(runs.end, dtype=torch.bool)
    if not (task.incentives and task.settings.global_search):
        return Field(runs, obeyed)
    runs = take(runs, _distinct(task, runs))
    obeyed = obeyed[: len(runs.end)]
    open_runs, n = where_true(runs.end != End.OVERTAKEN), task.oracle.batch.n
    for attempt in range(ROUNDS):
        point = take(runs.point, open_runs)
        peaks = fine_peaks(task, point.lanes, point.z, point.rivals)
        here = task.oracle.agent_values(point.lanes, point.z[:, None, :n], point.z[:, n:])[:, 0]
        tempted = ~(peaks.value[:, 0] - here <= deviation_slack(task.oracle, point.lanes, point.z, peaks.a[:, 0]))
        obeyed[open_runs] = ~tempted
        action = task.oracle.batch.action[point.lanes]
        distant = distance(action, point.z[:, :n], peaks.a[:, :1])[:, 0] > NEAR_RIVAL
        known = ((distance(action, peaks.a[:, 0], point.rivals) < SAME_PEAK) & point.tracked).any(1)
        again = where_true(tempted & distant & ~known & ~torch.isin(runs.end[open_runs], runs.end.new_tensor(_FINAL)))
        if not len(again) or attempt == ROUNDS - 1 or out_of_time():
            break
        point, peaks, open_runs = take(point, again), take(peaks, again), open_runs[again]
        # Keep the rivals of old, after the peaks that tempt now, so that two peaks cannot take turns.
        tempting = peaks.a.masked_fill(~(peaks.value >= here[again, None])[..., None], torch.nan)[:, : task.rivals - 2]
        rivals = rivals_among(task, point.lanes, point.z[:, :n], torch.cat([tempting, point.rivals], 1))
        put(runs.point, open_runs, point._replace(rivals=rivals, tracked=rivals.isfinite().all(2)))
        put(runs, open_runs, improve_along_kinks(task, take(runs, open_runs)))
    return Field(runs, obeyed)


def _distinct(task: Task, runs: Runs, within: float = SAME_END) -> Tensor:
    """Positions of the runs that did not end where an earlier run of their lane did."""
    table = by_lane(runs.point.lanes)
    z = runs.point.z[table]
    scale = torch.cat([task.oracle.batch.action.scale, task.oracle.batch.contract.scale], 1)[runs.point.lanes[table]]
    twin = torch.zeros_like(table, dtype=torch.bool)
    for place in range(table.shape[1] - 1):
        close = largest((z[:, place + 1 :] - z[:, place, None]) / (z.abs() + scale)[:, place, None]) < within
        twin[:, place + 1 :] |= close & (runs.end[table[:, place, None]] == End.STATIONARY)
    return table[(table >= 0) & ~twin]


def is_valid(field: Field) -> Tensor:
    runs = field.runs
    return field.obeyed & (runs.violation <= FEASIBLE) & (runs.end != End.NON_FINITE) & (runs.end != End.OVERTAKEN)


def best_runs(field: Field) -> Tensor:
    """[lanes] each lane's best valid run; among equals a stationary one, and then the smallest."""
    runs = field.runs
    table = by_lane(runs.point.lanes)
    valid = is_valid(field)[table] & (table >= 0)
    u1 = (runs.u1 - 100 * runs.violation * runs.stakes)[table].masked_fill(~valid, -torch.inf)
    top, first = u1.max(1, keepdim=True)
    equal = valid & (u1 >= top - gain_slack(top, runs.stakes[table.gather(1, first)]) / 2)
    doubt = 1e3 * (runs.end != End.STATIONARY) + torch.log1p(largest(runs.point.z)).mul(4).round()
    # With no valid run, show the one nearest to feasibility.
    miss = torch.log(runs.violation + TINY).nan_to_num(1e3) + 1e4 * (runs.end == End.NON_FINITE)
    rank = torch.where(equal, doubt[table], 1e6 + miss[table]).masked_fill(table < 0, torch.inf)
    return table.gather(1, rank.argmin(1, keepdim=True))[:, 0]


def relaxation_gains(task: Task, field: Field, best: Runs) -> Tensor:
    """[lanes] whether ignoring the agent's distant peaks would promise more than `best`, from any run that one binds.

    The first-order approach then fails even if no tie binds at the optimum itself.
    """
    runs, n = field.runs, task.oracle.batch.n
    first = runs.point.z.shape[1] + n + 1
    row = torch.searchsorted(best.point.lanes, runs.point.lanes)
    binds = (runs.multipliers[:, first : first + runs.point.rivals.shape[1]] != 0).any(1)
    trailing = where_true(binds & (runs.u1 + gain_slack(runs.u1, runs.stakes) < best.u1[row]))
    gains = torch.zeros_like(best.u1, dtype=torch.bool)
    if len(trailing):
        brief = dataclasses.replace(task, settings=dataclasses.replace(task.settings, outer_steps=RELAXED_STEPS))
        point = take(runs.point, trailing)
        relaxed = improve(brief, start_runs(brief, point.lanes, point.z, point.rivals[:, :0]))
        higher = relaxed.u1 > (best.u1 + gain_slack(best.u1, best.stakes))[row[trailing]]
        gains[row[trailing][higher & (relaxed.violation <= FEASIBLE)]] = True
    return gains


def probe(task: Task, runs: Runs, scanned: Trials) -> Trials:
    """The best feasible contract among the scan and steps of many lengths from each run, under a fine scan."""
    batch, point = task.oracle.batch, runs.point
    t, bounds = point.z[:, batch.n :], batch.contract[point.lanes]
    slanted = 2 * sobol_points(min(2 * batch.m - 2, 6), batch.m, 0) - 1 if batch.m > 1 else torch.zeros(0, 1)
    directions = torch.cat([torch.eye(batch.m).to(t), slanted.to(t)])
    lengths = t.new_tensor(_PROBE_LENGTHS)
    moves = (torch.cat([lengths, -lengths])[:, None, None] * directions).flatten(0, 1)
    contracts = t[:, None] + torch.cat([moves[:1] * 0, moves]) * bounds.size_at(t)[:, None]
    seeds = torch.cat([point.z[:, None, : batch.n], point.rivals], 1)
    near = try_contracts(task, point.lanes, contracts.clamp(bounds.lower[:, None], bounds.upper[:, None]), seeds)
    trials = Trials(*(torch.cat(pair, 1) for pair in zip(near, scanned, strict=True)))
    row = torch.arange(len(t), device=t.device)
    place = trials.u1.masked_fill(trials.shortfall > 0, -torch.inf).topk(2).indices
    checked = try_contracts(task, point.lanes, trials.z[row[:, None], place, batch.n :], seeds, fine=True)
    checked = checked._replace(u1=checked.u1.masked_fill(checked.shortfall > 0, -torch.inf))
    return take(checked, (row, checked.u1.argmax(1)))


def widened(task: Task) -> Task:
    """The search for a lane with many local optima, where more are likely to have been missed."""
    settings, factor = task.settings, 6 if task.oracle.compiled else 2
    starts, scan = min(settings.starts * factor, 4096), min(settings.contract_scan * 2 * factor, 2**20)
    return dataclasses.replace(task, settings=dataclasses.replace(settings, starts=starts, contract_scan=scan))


def _count_optima(field: Field) -> Tensor:
    """[lanes] distinct values of u1 among the valid runs."""
    table = by_lane(field.runs.point.lanes)
    u1, order = field.runs.u1[table].masked_fill(~is_valid(field)[table] | (table < 0), torch.nan).sort(1)
    slack = 100 * gain_slack(u1, field.runs.stakes[table].gather(1, order))
    return 1 + (u1.diff(dim=1) > slack[:, 1:]).sum(1)


def search(task: Task, lanes: Tensor) -> tuple[Field, Tensor, Tensor]:
    """Every run made, the best u1 that any tried contract gave [lanes], and where the agent was always unbounded."""
    if not task.settings.global_search:
        field = _restart_while_beaten(task, lanes, solve_runs(task, single_start(task, lanes)), None)[0]
        return field, torch.full_like(lanes, torch.nan, dtype=torch.float64), torch.zeros_like(lanes, dtype=torch.bool)
    scanned = scan_contracts(task, lanes)
    field = solve_runs(task, _roughed_out(task, choose_starts(task, lanes, scanned)))
    wider = widened(task)
    for rugged in lanes[_count_optima(field) >= RUGGED].split(8) if task.incentives else ():
        if len(rugged) and not out_of_time():
            starts = choose_starts(wider, rugged, scan_contracts(wider, rugged))
            field = join(field, solve_runs(task, _roughed_out(task, starts)))
    field, on_flats = _search_flats(task, lanes, _hop_plateaus(task, field), scanned)
    field, tried = _restart_while_beaten(task, lanes, field, scanned)
    return field, tried.maximum(on_flats), scanned.runaway.any(1) & (scanned.u1 == -torch.inf).all(1)


def _to_beat(best: Field) -> Tensor:
    return (best.runs.u1 + gain_slack(best.runs.u1, best.runs.stakes)).masked_fill(~is_valid(best), -torch.inf)


def _restart_while_beaten(task: Task, lanes: Tensor, field: Field, scanned: Trials | None) -> tuple[Field, Tensor]:
    """Start again from any probe or challenger that beats a lane's best run. Also returns the best u1 that one gave."""
    tried = torch.full_like(lanes, -torch.inf, dtype=torch.float64)
    rows = torch.arange(len(lanes), device=lanes.device)
    for attempt in range(ROUNDS if task.incentives else 0):
        if out_of_time():
            break
        best = take(field, best_runs(field)[rows])
        to_beat = torch.maximum(_to_beat(best), tried[rows]).masked_fill(best.runs.end == End.RUNAWAY, torch.inf)
        z, u1 = best_challengers(task, lanes[rows], best.runs.point.z, to_beat, best.runs.stakes)
        rivals = best.runs.point.rivals
        if scanned is not None:
            found = probe(task, best.runs, take(scanned, rows))
            z, rivals, u1 = choose(found.u1 > u1, found, found._replace(z=z, rivals=rivals, u1=u1))[:3]
        tried[rows], again = torch.maximum(tried[rows], u1), u1 > to_beat
        again &= highest_in_lane(field.runs, field.runs.end == End.ON_RIDGE)[best_runs(field)[rows]].isinf() | (
            attempt == 0
        )
        rows = rows[again]
        if not len(rows) or attempt == ROUNDS - 1:
            break
        field = join(field, solve_runs(task, start_runs(task, lanes[rows], z[again], rivals[again])))
    return field, tried


def _search_flats(task: Task, lanes: Tensor, field: Field, scanned: Trials) -> tuple[Field, Tensor]:
    """Solve from points at which the agent is indifferent, while that gains. Also returns the best u1 that one gave."""
    tried = torch.full_like(lanes, -torch.inf, dtype=torch.float64)
    rows, even_half = torch.arange(len(lanes), device=lanes.device), scanned.z[:, : scanned.z.shape[1] // 2]
    for _ in range(ROUNDS):
        best = take(field, best_runs(field)[rows])
        to_beat = _to_beat(best) + task.settings.tolerance * best.runs.stakes
        starts, u1 = starts_on_flats(task, lanes[rows], best.runs.point.z, even_half[rows], to_beat)
        if starts is None:
            break
        tried[rows] = torch.maximum(tried[rows], u1)
        # A step leaves a curved set of such contracts by a hair, after which a climb would run to the flat's end.
        field = join(field, solve_runs(dataclasses.replace(task, agent_climbs=False), starts))
        after = take(field, best_runs(field)[rows])
        if not len(rows := rows[is_valid(after) & (after.runs.u1 > to_beat)]):
            break
    return field, tried


def _hop_plateaus(task: Task, field: Field) -> Field:
    """An entry with no slope in any output, such as a quota on a count, is moved by hand, and the rest solved again."""
    n, rows = task.oracle.batch.n, slice(None)
    for _ in range(ROUNDS if task.incentives else 0):
        best = take(field, best_runs(field)[rows])
        lanes, z = _hops(task, take(best.runs.point, is_valid(best)))
        if not len(z) or out_of_time():
            break
        trials = take(try_contracts(task, lanes, z[:, None, n:], z[:, None, :n]), (slice(None), 0))
        before = _to_beat(take(field, best_runs(field)))
        field = join(field, solve_runs(task, start_runs(task, lanes, trials.z, trials.rivals)))
        rows = where_true(field.runs.u1[best_runs(field)] > before)  # type: ignore[assignment]
        if not len(before[rows]):
            break
    return field


def _hops(task: Task, point: Point) -> tuple[Tensor, Tensor]:
    """The lanes and points reached by moving one such entry, wherever that changes the outputs in a new way."""
    oracle, n = task.oracle, task.oracle.batch.n
    if not len(point.lanes):
        return point.lanes, point.z
    jet, box = oracle.jet(point.lanes, point.z), oracle.batch.contract[point.lanes]
    idle = (jet.gradient[..., n:] == 0).all(1) & (jet.hessian[:, :, n:] == 0).all(3).all(1) & (box.lower < box.upper)
    run, entry = idle.nonzero().unbind(1)
    if not len(run):
        return run, point.z[run]
    lengths = point.z.new_tensor([*_HOP_LENGTHS, *(-length for length in _HOP_LENGTHS)])
    box, z = box[run], point.z[run, None].repeat(1, len(lengths), 1)
    moves = lengths[:, None] * (torch.eye(oracle.batch.m).to(z)[entry] * box.size_at(z[:, 0, n:]))[:, None]
    z[..., n:] = (z[..., n:] + moves).clamp(box.lower[:, None], box.upper[:, None])
    lanes, z = point.lanes[run].repeat_interleave(len(lengths)), z.flatten(0, 1)
    outputs = oracle.values(lanes, z[:, :n], z[:, n:]).unflatten(0, (len(run), -1))
    here = jet.value[run, None]
    nearer = torch.cat([here, outputs[:, :-1]], 1).index_copy(1, run.new_tensor([len(_HOP_LENGTHS)]), here)
    new = ((outputs - nearer).abs() > ROUNDING * here.abs()).any(2).flatten()
    return lanes[new], z[new]
