"""The best contract for a small game whose agents play the equilibrium that the principal likes least.

No contract earns more than the one that is best if she picks the equilibrium. So that one is the answer if it supports
none that is worse. Otherwise the value has jumps, and is searched without derivatives.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from contract_lab.core.clock import out_of_time
from contract_lab.core.monitor import Monitor
from contract_lab.core.solution import History
from contract_lab.forms.claims import Assignment, Candidate, End, Proposal
from contract_lab.forms.dense.agent import ACTION_REACH
from contract_lab.forms.dense.equilibria import distinct_rows, spread_profiles
from contract_lab.forms.dense.pessimism import (
    JUMP_RADII,
    Equilibria,
    WorstEquilibriumProposal,
    equilibria_under,
    probes_around,
)
from contract_lab.model.expectations import AGENT, PRINCIPAL
from contract_lab.model.games import BeliefModel, GameModel
from contract_lab.numerics import clouds
from contract_lab.numerics.batched import take
from contract_lab.numerics.boxes import remoteness
from contract_lab.numerics.evolution import Islands, next_generation, scored
from contract_lab.numerics.points import sobol_points
from contract_lab.numerics.tolerances import SLACK, TINY
from contract_lab.solvers.dense import route as dense
from contract_lab.solvers.dense.challengers import obeyed
from contract_lab.solvers.dense.task import Task
from contract_lab.solvers.games import small

MAX_GUARDED_ENTRIES = 8  # of the contract; the search's work grows with about their cube
MEMBERS_PER_ENTRY = 5  # of an island, which has as many again
SHORT_OF_THE_LIMIT = 2e-7  # spread of u1, relative, at which an island's centre is near its limit and yet clear of it
ON_THE_PEAK = 1e-13  # the same where the best is attained: it pins a smooth peak's contract to about its root
TRAILS = 3.0  # times its own spread, by which an island must trail the best to be given up
RESTART_REACH = 1e-2  # sizes around the best, over which a fresh island is spread
MOST_RESTARTS = 6
GENERATIONS_PER_STEP = 5  # for each of outer_steps
QUICK_PROFILES, REMEMBERED = 4, 8  # starts of the search for equilibria in a generation: spread out, and met before
QUICK_SCAN = 128  # in place of action_scan, in a generation
CONTRACT_REACH = 1e4  # scales that the scan of an open side takes in


def propose(assignment: Assignment, monitor: Monitor) -> Iterator[Proposal]:
    """A lane's second proposal replaces its first."""
    game = assignment.model
    assert isinstance(game, GameModel)
    task = dense.make_task(dataclasses.replace(assignment, model=BeliefModel(game)))
    for hopeful in small.propose_for(task, assignment, monitor):
        yield hopeful
        for lane, t, candidate in zip(hopeful.lanes[:, None], hopeful.t, hopeful.candidates, strict=True):
            with torch.inference_mode(task.oracle.compiled):
                search = _Search(task, lane)
                found = None if search.supports(t, candidate) else search.run(t)
            if found is not None:
                yield search.proposal(assignment, *found)


class _Search:
    def __init__(self, task: Task, lane: Tensor) -> None:
        batch = task.oracle.batch
        self.task, self.lane, self.action = task, lane, batch.action[lane]
        self.bounds = batch.contract[lane][:, : -batch.n]
        self.met = batch.action.lower[:0]  # [k, n] the worst equilibria under some contracts, the latest first
        self.generator = torch.Generator("cpu").manual_seed(batch.seeds[int(lane)])
        self.members = MEMBERS_PER_ENTRY * (self.bounds.lower.shape[1] + 1)
        self.generations = 0

    def supports(self, t: Tensor, candidate: Candidate) -> bool:
        """Whether the agents play the candidate's own equilibrium under its contract."""
        u1 = self._thorough(t[None]).played(1)[0]
        return candidate.end == End.STATIONARY and bool((u1 - candidate.u1).abs() <= SLACK * abs(candidate.u1))

    def run(self, hopeful: Tensor) -> tuple[Tensor, End]:
        """Evolve islands from a scan, and then fresh ones around the best until that no longer gains."""
        islands = self._evolved(self._first_islands(hopeful), SHORT_OF_THE_LIMIT)
        for _ in range(MOST_RESTARTS):
            best = islands.x[0, 0]
            if islands.violation[0, 0] > 0 or self._must_stop(best):
                break
            u1, violation = self._thorough(best[None]).played(1)
            self._thorough(probes_around(self.bounds, best, JUMP_RADII[:1]))
            fresh = self._evolved(self._around(best), SHORT_OF_THE_LIMIT)
            gain = fresh.value[0, 0] - u1
            if violation == 0 and fresh.violation[0, 0] == 0 and gain.abs() <= SHORT_OF_THE_LIMIT * u1.abs():
                return self._finished(fresh), End.STATIONARY
            islands = fresh
        best = islands.x[0, 0]
        if remoteness(self.bounds, best[None]) > ACTION_REACH:
            return best, End.RUNAWAY
        return best, End.BUDGET if self._must_stop(best) else End.STALLED

    def _finished(self, island: Islands) -> Tensor:
        """Beside a jump, the island's centre, which is clear of it. Anywhere else, the peak itself."""
        best, u1 = island.x[0, 0], float(island.value[0, 0])
        beside = self._quick(probes_around(self.bounds, best, JUMP_RADII))
        if not beside.has_jump_beside(self._quick(best[None]).a[0], u1):
            return self._evolved(island, ON_THE_PEAK).x[0, 0]
        middle = rounded = island.x[0].mean(0)
        for bound in (self.bounds.lower[0], self.bounds.upper[0]):
            rounded = torch.where((best - bound).abs() <= JUMP_RADII[-1] * self.bounds.size_at(best)[0], bound, rounded)
        for centre in (rounded, middle):
            value, violation = self._score(centre[None])
            if violation == 0 and value >= u1 - 2 * SHORT_OF_THE_LIMIT * abs(u1):
                return centre
        return island.x[0, island.x.shape[1] // 2]

    def _first_islands(self, hopeful: Tensor) -> Islands:
        """Each island starts with the best of its own share of the scan."""
        settings, size = self.task.settings, len(hopeful)
        count, seed = max(1, settings.starts // 2), self.task.oracle.batch.seeds[int(self.lane)]
        each = max(self.members, settings.contract_scan * size // count)
        unit = clouds.with_faces(sobol_points(count * each, size, seed).to(hopeful), 1 / (2 * each))
        covers = clouds.evenly(self.bounds, unit), clouds.by_magnitude(self.bounds, unit, CONTRACT_REACH)
        x = torch.cat([cover.view(count, each, size) for cover in covers], 1)
        x[0, 0] = self.bounds.clamp(hopeful.nan_to_num(0.0, 0.0, 0.0))[0]
        self._thorough(x[0, : self.members])
        return scored(self._score, x).ranked(self.members)

    def _around(self, t: Tensor) -> Islands:
        steps = torch.randn(self.members, len(t), generator=self.generator, device="cpu").to(t)
        steps[0] = 0.0
        return scored(self._score, self.bounds.clamp(t + RESTART_REACH * steps * self.bounds.size_at(t[None]))[None])

    def _evolved(self, islands: Islands, precision: float) -> Islands:
        """The best island, once every other trails it or has closed in too."""
        while True:
            leaders = Islands(*(x[None, :, 0] for x in islands)).ranked(1)
            lead, best, spread = leaders.value[0, 0], leaders.x[0, 0], islands.spread
            self.generations += 1
            going = ~(spread <= precision * lead.abs() + TINY) & ~(islands.value[:, 0] + TRAILS * spread < lead)
            least, most = islands.violation[:, 0], islands.violation[:, -1]
            going &= (least == 0) | (most - least > SHORT_OF_THE_LIMIT * least)  # else it cannot be feasible
            if not going.any() or self._must_stop(best):
                return take(islands, (islands.x[:, 0] == best).all(1).nonzero()[0])
            evolved = next_generation(self._score, take(islands, going), self.bounds, self.generator)
            islands = Islands(*(torch.cat([new, old[~going]]) for new, old in zip(evolved, islands, strict=True)))

    def _must_stop(self, best: Tensor) -> bool:
        spent = self.generations >= GENERATIONS_PER_STEP * self.task.settings.outer_steps
        return spent or bool(remoteness(self.bounds, best[None]) > ACTION_REACH) or out_of_time()

    def _score(self, t: Tensor) -> tuple[Tensor, Tensor]:
        return self._quick(t).played(len(t))

    def _quick(self, t: Tensor) -> Equilibria:
        starts = torch.cat([self.met, spread_profiles(self.action, QUICK_PROFILES)])
        holds = functools.partial(obeyed, self.task.with_settings(action_scan=QUICK_SCAN))
        return equilibria_under(self.task.oracle, self.lane, t, starts, holds)

    def _thorough(self, t: Tensor) -> Equilibria:
        """A fuller search, whose finds are starts for every later one."""
        starts = torch.cat([self.met, spread_profiles(self.action)])
        found = equilibria_under(self.task.oracle, self.lane, t, starts, functools.partial(obeyed, self.task))
        profiles = torch.cat([found.a, self.met])
        self.met = profiles[distinct_rows(self.action, profiles, RESTART_REACH)][:REMEMBERED]
        return found

    def proposal(self, assignment: Assignment, t: Tensor, end: End) -> WorstEquilibriumProposal:
        game, t, found = assignment.model, t.clone()[None], self._thorough(t.clone()[None])
        a = self.action.clamp(self.action.centre)
        if len(found.a):
            tied = found.u1 <= found.u1[0] + SLACK * found.u1[0].abs()
            a = found.a[tied][found.violation[tied].argmin()][None].clone()
        shown = game.settle(self.lane, a, t)
        outputs = game.evaluate(self.lane, a, shown, game.nodes())[0]
        candidate = Candidate(
            t=shown.reshape(game.problem.contract_box.shape),
            a=a.reshape(game.problem.action_box.shape),
            u1=float(outputs[PRINCIPAL]),
            u2=float(outputs[AGENT]),
            end=end,
            history=History(torch.tensor([self.generations], device=a.device), a, shown),
            steps=self.generations,
        )
        searched = f"{self.generations} generations of contracts, with equilibria sought from many profiles"
        return WorstEquilibriumProposal(
            assignment=assignment,
            lanes=self.lane,
            a=a,
            t=t,
            candidates=[candidate],
            threats=self.met.clone(),
            searched=searched,
        )
