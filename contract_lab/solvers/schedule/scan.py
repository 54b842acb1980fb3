"""Bound the value of many actions against a scan of deviations, to find the few that should be polished."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from contract_lab.core.clock import in_time
from contract_lab.forms.schedule import FIRST_DEVIATION, FIRST_ORDER, PARTICIPATION
from contract_lab.numerics.tolerances import ROUNDING
from contract_lab.solvers.convex.dual import Dual, Rows, flat_start, solve_dual
from contract_lab.solvers.convex.kinks import kinks_of
from contract_lab.solvers.convex.pay import Payer
from contract_lab.solvers.schedule.design import Design, Program, merged, program_at, row_of
from contract_lab.solvers.schedule.economy import Economy

CANDIDATES = 25  # evenly spaced actions
ROUGH = 1e-3  # relative error in the rows while actions are only being compared
ROUGH_STEPS, MAX_ROUNDS = 40, 12
NEGLIGIBLE_GAIN = 1e-10  # of the range of the cost of effort: a smaller gain cannot change how actions compare
MARGIN = 0.02  # of the range of revenue: an action that trails by less may have a better one beside it
DOUBTFUL = 2  # actions that were neither solved nor ruled out, and are polished all the same


class _Tried(NamedTuple):
    deviations: np.ndarray  # positions in the scan
    y: np.ndarray
    dual: Dual
    solved: bool


class ActionScan:
    def __init__(self, economy: Economy) -> None:
        self.economy = economy
        self.scan = economy.agent_at(economy.actions.scan, economy.outcomes)
        self.searched = np.isin(economy.actions.scan, economy.searched_deviations)
        self.flat_utility = self.scan[0] + self.scan[1].sum(1) * economy.typical_utility
        self.negligible_gain = NEGLIGIBLE_GAIN * np.ptp(self.flat_utility) + ROUNDING * np.abs(self.flat_utility).max()
        self.shirking = int(
            (self.flat_utility >= (1 - ROUNDING * np.sign(self.flat_utility)) * self.flat_utility.max()).argmax()
        )
        self.cheapest = float(economy.actions.scan[self.shirking])
        self.actions = self._candidates()
        self.values, self.slopes = economy.local(self.actions, economy.outcomes)
        self.revenue = (np.exp(self.values.log_mass) * self.values.payoff).sum(1)
        self.margin = MARGIN * float(np.ptp(self.revenue))
        self.bounds = self._first_best()
        self.tried: dict[int, _Tried] = {}
        self._solve_in_order()

    def _candidates(self) -> np.ndarray:
        asked = self.economy.actions.asked
        even = np.linspace(*asked, CANDIDATES)
        # A flat wage buys the cheapest action, and the best one may lie far closer to it than the even spacing.
        offsets = (even[1] - even[0]) * 4.0 ** -np.arange(1, 8)
        near = self.cheapest + np.concatenate([-offsets, [0.0], offsets])
        return np.union1d(even, near.clip(*asked))

    def _first_best(self) -> np.ndarray:
        """Bound each action's u1 by what a risk-neutral principal gets under the flat wage that meets participation."""
        economy, knots = self.economy, self.economy.curve.knots
        if economy.price is None:
            return np.full(len(self.actions), math.inf)
        needed = (
            (-math.inf if economy.reservation is None else economy.reservation) - self.values.base
        ) / self.values.factor
        flat = knots.wage[(np.searchsorted(knots.utility, needed) - 1).clip(0)]
        return self.revenue - economy.price * (flat - economy.typical_wage)

    def _program(self, candidate: int, deviations: np.ndarray) -> Program:
        own = row_of(self.values, candidate), row_of(self.slopes, candidate)
        others = self.scan[0][deviations], self.scan[1][deviations]
        return program_at(self.economy, float(self.actions[candidate]), self.economy.outcomes, own, others)

    def _solve_in_order(self) -> None:
        """Solve the cheapest action, which can always be had, and then the others by their bounds, until one trails."""
        best, cheapest = -math.inf, int(np.abs(self.actions - self.cheapest).argmin())
        for candidate in in_time(dict.fromkeys([cheapest, *np.lexsort([self.actions, -self.bounds]).tolist()])):
            if self.bounds[candidate] < best - self.margin:
                break
            self.tried[candidate] = tried = self._solve(candidate, best)
            self.bounds[candidate] = tried.dual.bound
            best = max(best, tried.dual.bound) if tried.solved else best

    def _solve(self, candidate: int, best: float) -> _Tried:
        """Take in the scan's most profitable deviations until none is left. Shirking is held off from the start."""
        economy, a = self.economy, self.actions[candidate]
        apart = self.searched & (np.abs(economy.actions.scan - a) > ROUGH * economy.spacing_at(a))
        taken, y = self._start(candidate, best)
        kept = np.append([True, True], apart[taken])
        taken, y = taken[apart[taken]], None if y is None else y[kept]
        for _ in range(MAX_ROUNDS):
            rows, payer, signs = self._program(candidate, taken)
            rows.rounding[FIRST_DEVIATION:] = self.negligible_gain
            start = self._flat_start(rows, payer) if y is None else np.where(rows.equal, y, (y * signs).clip(0))
            dual = solve_dual(rows, payer, start, best - self.margin, ROUGH, ROUGH_STEPS)
            profitable = self._profitable(candidate, dual, apart, taken) if dual.error <= ROUGH else taken[:0]
            found = _Tried(taken, dual.y * signs, dual, dual.error <= ROUGH and not len(profitable))
            if not len(profitable):
                break
            taken, y = np.append(taken, profitable), np.append(found.y, np.zeros(len(profitable)))
        return found

    def _profitable(self, candidate: int, dual: Dual, apart: np.ndarray, taken: np.ndarray) -> np.ndarray:
        """The top of each stretch of the scan that beats the action."""
        (log_mass, base, factor, _), utility = row_of(self.values, candidate), dual.pay.utility
        own = base + factor * (np.exp(log_mass) @ utility)
        gains = self.scan[0] + self.scan[1] @ utility - own
        gains[~apart] = 0.0
        gains[taken] = 0.0
        cost_gaps = np.abs(
            self.flat_utility - np.interp(self.actions[candidate], self.economy.actions.scan, self.flat_utility)
        )
        pays = gains > ROUGH * cost_gaps + self.negligible_gain
        stretches = np.split(np.arange(len(gains)), np.flatnonzero(np.diff(pays)) + 1) if pays.any() else []
        return np.array([x[gains[x].argmax()] for x in stretches if pays[x[0]]], int)

    def _start(self, candidate: int, best: float) -> tuple[np.ndarray, np.ndarray | None]:
        """The deviations that bind for a neighbour, and its multipliers unless they were running away."""
        for near in (self.tried[x] for x in (candidate + 1, candidate - 1) if x in self.tried):
            if near.y[FIRST_ORDER] != 0 and -math.inf < best < near.dual.bound + self.margin / MARGIN:
                kept = (near.y[FIRST_DEVIATION:] > 0) | (near.deviations == self.shirking)
                return near.deviations[kept], near.y[np.append([True, True], kept)]
        return np.array([self.shirking]), None

    def _flat_start(self, rows: Rows, payer: Payer) -> np.ndarray:
        return flat_start(rows, payer, None if self.economy.reservation is None else PARTICIPATION)

    def promising_designs(self) -> list[Design]:
        """The local maxima of the principal's value that are within the margin, best first."""
        solved = np.array([x in self.tried and self.tried[x].solved for x in range(len(self.actions))])
        values = np.where(solved, self.bounds, -math.inf)
        around = np.pad(values, 1, constant_values=-math.inf)
        peaks = np.flatnonzero((values >= around[:-2]) & (values > around[2:]) & (values >= values.max() - self.margin))
        doubtful = [x for x in self.tried if not self.bounds[x] <= values.max()]
        chosen = sorted(peaks.tolist(), key=lambda x: -values[x])[: self.economy.settings.starts]
        chosen += sorted(doubtful, key=lambda x: -self.bounds[x])[:DOUBTFUL]
        return [self._design(x) for x in chosen or list(self.tried)[:1]]

    def _design(self, candidate: int) -> Design:
        economy, tried = self.economy, self.tried[candidate]
        kinks = kinks_of(economy.outcomes, tried.dual.indices, tried.dual.pay)
        design = Design(float(self.actions[candidate]), economy.actions.scan[tried.deviations], tried.y, kinks)
        return merged(economy, design, 0.0)

    def relaxation_gains(self, u1: float) -> bool:
        """Whether some action promises more than `u1` when only the first-order condition holds the agent to it."""
        enough = u1 + self.margin / 20
        for candidate, tried in self.tried.items():
            if tried.y[FIRST_DEVIATION:].any():
                rows, payer, _ = self._program(candidate, tried.deviations[:0])
                relaxed = solve_dual(rows, payer, self._flat_start(rows, payer), enough, ROUGH, ROUGH_STEPS)
                if relaxed.error <= ROUGH and relaxed.bound > enough:
                    return True
        return False
