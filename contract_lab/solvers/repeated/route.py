"""From a repeated problem to a policy and the multipliers that bound it, on ever finer grids."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch

from contract_lab.core.clock import out_of_time
from contract_lab.core.commitment import agent_stays, not_ruled_out
from contract_lab.core.monitor import Monitor
from contract_lab.core.promises import Plans, Promises, between
from contract_lab.core.repeated import Repeated
from contract_lab.core.settings import Newton
from contract_lab.core.solution import History
from contract_lab.forms.claims import Assignment, Candidate, End
from contract_lab.forms.repeated.claim import Proof, RepeatedProposal
from contract_lab.forms.repeated.promises import Ask, gap_scale
from contract_lab.forms.repeated.stage import stage_menu
from contract_lab.model.expectations import shaped_action
from contract_lab.solvers.repeated.ceiling import Layer, improve
from contract_lab.solvers.repeated.economy import Economy
from contract_lab.solvers.repeated.enforcement import descend, is_enclosed, settle_range
from contract_lab.solvers.repeated.policy import plans_of
from contract_lab.solvers.repeated.refinement import Errors, errors_of, grids_of, pieces_for, subdivided

AIM = 0.8  # of the allowed gap, so that the judge's own sums stay within it
FEW_HISTORIES = 1000  # with fewer, the gap comes from a few points, and closing it further costs little
ELSEWHERE = 4.0  # times the allowed gap is aimed at for the other promises and dates
FINEST_ELSEWHERE = 1e-5  # a finer gap is sought at the first promise alone
REMOTE_PROMISE = 3.0  # scales of u1 away from it, beyond which the aim for other promises eases off
POINTS_ELSEWHERE = 1500  # of one date, that may be spent on them
ROUND_GAIN = 30.0  # by which one round may cut the gap: the visits are only as good as the present grid
USUAL_ROUNDS = 24  # after these the gap is measured in every round, whatever the errors suggest
PATIENCE = 6  # rounds in a row that fail to narrow the bounds by a tenth
MAX_MULTIPLIERS = 6e7  # multipliers in memory: about 1 GB with their copies
MAX_POINTS = 200_000  # of one date
RESIDUAL = 1e-3  # share of the gap that an unfinished endless sum may take
RANGE_FEEDBACK = 100.0  # allows for her outside option, by which a loss narrows the promises, which adds to the loss
DESCENT_STEPS = 400  # a range that only just vanishes takes the most


def propose(assignment: Assignment, monitor: Monitor) -> Iterator[RepeatedProposal]:
    model, count = assignment.model, len(assignment.model.batch)
    for lane, problem in enumerate(model.batch.problems):
        assert isinstance(problem, Repeated)
        with np.errstate(all="ignore"):
            economy = Economy(stage_menu(model, lane), problem.terms)
            search = _Search(economy, assignment.settings, lambda x: monitor.progress((lane + x) / count))  # noqa: B023
            proposal = _proposal(assignment, search, search.run())
        yield proposal
        monitor.progress((lane + 1) / count)


def best_promise(plans: Plans, ask: Ask) -> float:
    """The promise asked for, or the principal's favourite among those that are at least as high."""
    if ask.exactly:
        return ask.promise
    promises = np.append(max(ask.promise, plans.promise[0]), plans.promise[plans.promise > ask.promise])
    return float(promises[plans.value_at(promises).argmax()])


def first_plan(plans: Plans, promise: float) -> int:
    """The likelier of the two plans between which the promise lies."""
    left, right, share = between(plans.promise, np.array(promise))
    return int(right if share > 0.5 else left)


class _Search:
    """Each round improves the multipliers, and refines the grids once that no longer helps much."""

    def __init__(self, economy: Economy, settings: Newton, progress: Callable[[float], None]) -> None:
        self.economy, self.settings, self.progress = economy, settings, progress
        periods, (grid,) = economy.terms.periods, grids_of(economy, [economy.first_grid()])
        self.layers = [Layer.first_best(economy, grid, date) for date in range((periods or 0) + 1)]
        histories = min(economy.chances.shape[1] ** min(periods or 64, 64), FEW_HISTORIES)
        self.aim = AIM * settings.gap * max(histories / FEW_HISTORIES, 1e-3 if periods else 1.0)
        self.aim = max(self.aim, min(AIM * settings.gap, 1e-8))  # further down, rounding makes it costly
        self.size = economy.terms.annuity() * economy.multiplier_scale * economy.utility_scale
        self.rounds, self.done = 0, 0.0
        self.upper, self.error = math.inf, self.size
        self.plans: list[Plans] | None = None  # of this round, once they are asked for
        self.descent: list[Proof] = []  # to no contract
        if periods is None:
            self.layers[0].allowed = agent_stays(economy.terms)

    def run(self) -> End:
        economy, steps = self.economy, self.settings.outer_steps
        tighter, narrowest, idle = 1.0, math.inf, 0  # `tighter` makes up for errors that were understated
        while True:
            before, self.plans, self.rounds = self.upper, None, self.rounds + 1
            if not self._improve():
                self.plans = []
                return End.STATIONARY
            errors = errors_of(economy, self.layers, self.upper)
            self.error, wanted = sum(float(x.local @ x.visits) for x in errors), self.aim * self.size
            allowed, late = self._allowed(errors), self.rounds > USUAL_ROUNDS
            rough = any((x.local > 4 * most).any() for x, most in zip(errors, allowed, strict=True))
            settled = late or economy.terms.periods is not None or abs(before - self.upper) <= max(self.error, wanted)
            if late or idle or (self.error <= 2 * tighter * wanted and not rough):
                gap = self._gap()
                narrowest, idle = (gap, 0) if gap < 0.9 * narrowest else (narrowest, idle + 1)
                if gap <= wanted or (idle and gap <= AIM * self.settings.gap * self.size):
                    return End.STATIONARY
                if idle >= PATIENCE:
                    return End.STALLED
                if settled:
                    tighter = min(tighter, self.error / wanted) * max(0.7 * wanted / gap, 0.25)
            goal = max(tighter * wanted, self.error / ROUND_GAIN)
            if self.rounds == steps or out_of_time():
                return End.BUDGET
            if settled and not self._refine(pieces_for(errors, goal, allowed)):
                return End.BUDGET

    def _improve(self) -> bool:
        """Lower the ceilings. Says whether they leave room for a contract."""
        economy, layers = self.economy, self.layers
        if not (self._improve_endless() if economy.terms.periods is None else self._improve_dates()):
            return False
        lines, first = layers[0].ceiling.lines_from(*economy.ask), layers[0]
        self.upper, pay = float(lines.min()), economy.stage.price * first.grid.wage[lines.argmin()]
        self.size = gap_scale(economy.stage, economy.terms, self.upper, pay)
        return True

    def _improve_dates(self) -> bool:
        economy, layers = self.economy, self.layers
        for date in reversed(range(len(layers) - 1)):
            layer, after = layers[date], layers[date + 1]
            if after.entering.empty:
                return False
            if self.rounds == 1:
                layer.mu = after.mu
            improve(economy, layer, after, self._margin, self._tolerance)
            layer.kept = economy.promises(after.entering)
            layer.allowed = not_ruled_out(layer.ceiling, economy.stage, economy.terms, date)
            self._report(1 - date / (len(layers) - 1))
        return economy.can_start(layers[1].entering)

    def _improve_endless(self) -> bool:
        economy, (layer,) = self.economy, self.layers
        if not economy.can_start(layer.entering):
            return False
        improve(economy, layer, layer, self._margin, self._tolerance)
        if economy.terms.principal_outside is not None and not settle_range(
            economy, layer, self._margin, self._tolerance
        ):
            steps = min(DESCENT_STEPS, math.ceil(MAX_MULTIPLIERS / layer.mu.size))
            self.descent = descend(economy, layer, self._margin, self._tolerance, steps)
        self._report(1.0)
        return not self.descent

    @property
    def _margin(self) -> float:
        """By how much an action must trail another to be given up."""
        return max(min(self.error, 1e-2 * self.size), self.aim * self.size) / self.economy.terms.annuity()

    @property
    def _tolerance(self) -> float:
        """The residual that is allowed in an endless sum."""
        terms = self.economy.terms
        share = RESIDUAL if terms.principal_outside is None else RESIDUAL / RANGE_FEEDBACK
        return share * self.aim * self.size / terms.annuity()

    def _allowed(self, errors: list[Errors]) -> list[np.ndarray]:
        """The local errors that keep the bounds close at any promise, and ever less so at remote ones."""
        economy = self.economy
        scale = max(self.size, economy.terms.annuity() * np.ptp(economy.revenue))
        each = ELSEWHERE * max(self.settings.gap, FINEST_ELSEWHERE) * scale / economy.terms.annuity()
        allowed = [each * (1 + (x.remoteness / (REMOTE_PROMISE * scale)) ** 2) for x in errors]
        points = [np.sqrt(x.local / most).sum() for x, most in zip(errors, allowed, strict=True)]
        return [most * max(1, count / POINTS_ELSEWHERE) ** 2 for most, count in zip(allowed, points, strict=True)]

    def policy(self) -> list[Plans]:
        """This round's plans, if they break no rule and can keep the first promise."""
        if self.plans is None:
            plans, economy = plans_of(self.economy, self.layers, self._margin, self._tolerance), self.economy
            starts = plans and economy.ask.is_among(economy.stage, Promises(*plans[0].promise[[0, -1]]))
            self.plans = plans if starts else []
        return self.plans

    def _gap(self) -> float:
        """The distance between the bounds, which is infinite while either is missing. Renegotiation may swap them."""
        economy = self.economy
        is_bound = economy.terms.periods is not None or is_enclosed(economy, self.layers[0], self._tolerance)
        if not (is_bound and (plans := self.policy())):
            return math.inf
        gap = self.upper - float(plans[0].value_at(best_promise(plans[0], economy.ask)))
        return abs(gap) if economy.terms.renegotiation_proof else gap

    def _refine(self, pieces: list[np.ndarray]) -> bool:
        """Cut each interval into its number of pieces, unless that would not fit in memory. Says whether it did."""
        finer = [subdivided(x.grid.multiplier, count) for x, count in zip(self.layers, pieces, strict=True)]
        entries = sum(map(len, finer)) * len(self.economy.cost) * max(self.economy.chances.shape)
        if entries > MAX_MULTIPLIERS or max(map(len, finer)) > MAX_POINTS:
            return False
        grids = grids_of(self.economy, finer)
        self.layers = [layer.on(self.economy, grid) for layer, grid in zip(self.layers, grids, strict=True)]
        return True

    def _report(self, share_of_round: float) -> None:
        """Report progress. The work goes with the number of points, and that with the root of the gap."""
        reached = math.sqrt(self.aim * self.size / max(self.error, self.aim * self.size))
        self.done = max(self.done, 0.95 * reached * (1 + 3 * share_of_round) / 4)
        self.progress(self.done)


def _proposal(assignment: Assignment, search: _Search, end: End) -> RepeatedProposal:
    economy, plans = search.economy, search.policy()
    menu, u1, promise = economy.menu, math.nan, math.nan
    action, wages = economy.cheapest, np.full(economy.chances.shape[1], math.nan)
    if plans:
        promise = best_promise(plans[0], economy.ask)
        plan = first_plan(plans[0], promise)
        u1, action, wages = float(plans[0].value_at(promise)), plans[0].action[plan], plans[0].wages[plan]
    a, t = menu.actions[action], menu.wage.tensor(wages)
    candidate = Candidate(
        t=t,
        a=shaped_action(menu.problem, a),
        u1=u1,
        u2=promise,
        end=end,
        history=History(torch.tensor([search.rounds], device=a.device), a[None], t[None]),
        steps=search.rounds,
        outcomes=menu.outcomes.x,
    )
    return RepeatedProposal(
        assignment=assignment,
        lanes=menu.model.batch.lanes[[menu.lane]],
        a=a[None],
        t=menu.some_contract[None, :1],
        candidates=[candidate],
        plans=plans,
        proofs=search.descent or [layer.claim for layer in search.layers],
        beaten_by=economy.beaten_by,
    )
