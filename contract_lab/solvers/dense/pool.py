"""Solve from many starts until the agent obeys, and rank the runs."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.core.clock import out_of_time
from contract_lab.forms.claims import End
from contract_lab.forms.dense.agent import deviation_slack
from contract_lab.forms.dense.expansion import NEAR_DEVIATION
from contract_lab.numerics.batched import gain_slack, join, largest, put, take, where_true
from contract_lab.numerics.boxes import distance
from contract_lab.numerics.peak_scan import TWIN_PEAKS
from contract_lab.numerics.tolerances import TINY
from contract_lab.solvers.dense.kinks import improve_along_kinks
from contract_lab.solvers.dense.local import improve
from contract_lab.solvers.dense.runs import COMPETING_VIOLATION, Runs, by_lane, highest_in_lane, start_runs
from contract_lab.solvers.dense.task import Task
from contract_lab.solvers.dense.trials import PLACES, deviations_among, fine_peaks

OBEDIENCE_ROUNDS = 8  # of adding the peaks that tempt the agent
SAME_END = 1e-6  # relative distance within which two runs have met
ROUGH_END, ROUGHING_STEPS = 1e-2, 25  # about what the scans' rule resolves, and steps that most runs need to get there
RELAXED_STEPS = 20  # enough to show that a relaxed run passes the best, if it will
_FINAL = (End.NON_FINITE, End.OVERTAKEN, End.STUCK_ON_KINK)  # ends that another deviation would not change


class Pool(NamedTuple):
    """The runs of a search, with what the fine scan made of each."""

    runs: Runs
    obeyed: Tensor  # [runs] the agent has no better action
    peaks: Tensor  # [runs, places, n] of his utility, NaN in an empty place; there are no places without a scan


def solve_runs(task: Task, runs: Runs) -> Pool:
    """Solve from every start. A run that was overtaken goes on if the agent does not obey the one that passed it."""
    pool = _solve_obeyed(task, runs)
    runs, overtaken = pool.runs, pool.runs.end == End.OVERTAKEN
    if not overtaken.any():
        return pool
    resumed = overtaken & (
        highest_in_lane(runs, is_valid(pool)) < runs.passed_by - gain_slack(runs.passed_by, runs.u1_scale)
    )
    kept = take(pool, ~overtaken)
    return join(kept, solve_runs(task, take(runs, resumed))) if resumed.any() else kept


def roughed_out(task: Task, runs: Runs) -> Runs:
    """Where the rule is large, the scans' own takes the starts most of the way, and those that meet go on as one."""
    if (rough := task.roughly()) is task:
        return runs
    z, deviations = runs.point.z.clone(), runs.point.deviations.clone()
    ends = improve(rough.with_settings(tolerance=ROUGH_END, outer_steps=ROUGHING_STEPS), runs)
    lost = (ends.end == End.NON_FINITE) | (ends.end == End.RUNAWAY)
    ends.point.z[lost], ends.point.deviations[lost] = z[lost], deviations[lost]
    ends.end[~lost] = End.STATIONARY
    point = take(ends.point, _distinct(task, ends, ROUGH_END))
    return start_runs(task, point.lanes, point.z, point.deviations)


def _solve_obeyed(task: Task, runs: Runs) -> Pool:
    """Improve the runs; wherever the agent would then deviate, add his peaks as deviations and go on."""
    runs = improve_along_kinks(task, runs)
    obeyed = torch.ones_like(runs.end, dtype=torch.bool)
    if not task.settings.global_search:
        return Pool(runs, obeyed, runs.point.deviations[:, :0])
    runs = take(runs, _distinct(task, runs))
    obeyed = obeyed[: len(runs.end)]
    open_runs, n = where_true(runs.end != End.OVERTAKEN), task.oracle.batch.n
    found = runs.u1.new_full((len(obeyed), PLACES, n), torch.nan)
    for attempt in range(OBEDIENCE_ROUNDS):
        point = take(runs.point, open_runs)
        peaks = fine_peaks(task, point.lanes, point.z, point.deviations)
        here = task.oracle.agent_values(point.lanes, point.z[:, None, :n], point.z[:, n:])[:, 0]
        tempted = ~(peaks.value[:, 0] - here <= deviation_slack(task.oracle, point.lanes, point.z, peaks.a[:, 0]))
        obeyed[open_runs], found[open_runs, : peaks.a.shape[1]] = ~tempted, peaks.present
        action = task.oracle.batch.action[point.lanes]
        distant = distance(action, point.z[:, :n], peaks.a[:, :1])[:, 0] > NEAR_DEVIATION
        known = ((distance(action, peaks.a[:, 0], point.deviations) < TWIN_PEAKS) & point.tracked).any(1)
        again = where_true(tempted & distant & ~known & ~torch.isin(runs.end[open_runs], runs.end.new_tensor(_FINAL)))
        if not len(again) or attempt == OBEDIENCE_ROUNDS - 1 or out_of_time():
            break
        point, peaks, open_runs = take(point, again), take(peaks, again), open_runs[again]
        # Keep the old deviations, after the peaks that tempt now, so that two peaks cannot take turns.
        tempts = peaks.value >= here[again, None]
        tempting = peaks.a.masked_fill(~tempts[..., None], torch.nan)[:, : task.deviation_places - 2]
        deviations = deviations_among(task, point.lanes, point.z[:, :n], torch.cat([tempting, point.deviations], 1))
        put(runs.point, open_runs, point._replace(deviations=deviations, tracked=deviations.isfinite().all(2)))
        put(runs, open_runs, improve_along_kinks(task, take(runs, open_runs)))
    return Pool(runs, obeyed, found)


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


def is_valid(pool: Pool) -> Tensor:
    runs = pool.runs
    return (
        pool.obeyed
        & (runs.violation <= COMPETING_VIOLATION)
        & (runs.end != End.NON_FINITE)
        & (runs.end != End.OVERTAKEN)
    )


def best_runs(pool: Pool) -> Tensor:
    """[lanes] each lane's best valid run; among equals a stationary one, and then the smallest."""
    runs = pool.runs
    table = by_lane(runs.point.lanes)
    valid = is_valid(pool)[table] & (table >= 0)
    u1 = (runs.u1 - 100 * runs.violation * runs.u1_scale)[table].masked_fill(~valid, -torch.inf)
    top, first = u1.max(1, keepdim=True)
    equal = valid & (u1 >= top - gain_slack(top, runs.u1_scale[table.gather(1, first)]) / 2)
    doubt = 1e3 * (runs.end != End.STATIONARY) + torch.log1p(largest(runs.point.z)).mul(4).round()
    # With no valid run, show the one nearest to feasibility.
    miss = torch.log(runs.violation + TINY).nan_to_num(1e3) + 1e4 * (runs.end == End.NON_FINITE)
    rank = torch.where(equal, doubt[table], 1e6 + miss[table]).masked_fill(table < 0, torch.inf)
    return table.gather(1, rank.argmin(1, keepdim=True))[:, 0]


def relaxation_gains(task: Task, pool: Pool, best: Runs) -> Tensor:
    """[lanes] whether ignoring the agent's distant peaks would promise more than `best`, from any run that one binds.

    The first-order approach then fails even if no tie binds at the optimum itself.
    """
    runs, n = pool.runs, task.oracle.batch.n
    first = runs.point.z.shape[1] + n + 1
    row = torch.searchsorted(best.point.lanes, runs.point.lanes)
    binds = (runs.multipliers[:, first : first + runs.point.deviations.shape[1]] != 0).any(1)
    trailing = where_true(binds & (runs.u1 + gain_slack(runs.u1, runs.u1_scale) < best.u1[row]))
    gains = torch.zeros_like(best.u1, dtype=torch.bool)
    if len(trailing):
        brief = task.with_settings(outer_steps=RELAXED_STEPS)
        point = take(runs.point, trailing)
        relaxed = improve(brief, start_runs(brief, point.lanes, point.z, point.deviations[:, :0]))
        higher = relaxed.u1 > (best.u1 + gain_slack(best.u1, best.u1_scale))[row[trailing]]
        gains[row[trailing][higher & (relaxed.violation <= COMPETING_VIOLATION)]] = True
    return gains


def count_optima(pool: Pool) -> Tensor:
    """[lanes] distinct values of u1 among the valid runs."""
    table = by_lane(pool.runs.point.lanes)
    u1, order = pool.runs.u1[table].masked_fill(~is_valid(pool)[table] | (table < 0), torch.nan).sort(1)
    slack = 100 * gain_slack(u1, pool.runs.u1_scale[table].gather(1, order))
    return 1 + (u1.diff(dim=1) > slack[:, 1:]).sum(1)
