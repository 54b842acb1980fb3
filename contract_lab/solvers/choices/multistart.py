"""Search for any other contract by local solves from many starts. The result is evidence, and no proof."""

from __future__ import annotations

import functools
import math

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.clock import in_time
from contract_lab.core.settings import Newton
from contract_lab.forms.finite.claim import Attempt
from contract_lab.forms.finite.epigraph import EpigraphMenu, epigraph_near, maxima_of
from contract_lab.forms.finite.maxima import Maxima
from contract_lab.forms.finite.menu import Menu, Requirements
from contract_lab.model.expectations import PRINCIPAL
from contract_lab.numerics.linear_programs import Outcome
from contract_lab.numerics.tolerances import ROUNDING, TINY
from contract_lab.solvers.choices.kkt import polish
from contract_lab.solvers.choices.local import least_violation, local_optimum
from contract_lab.solvers.choices.programs import Programs
from contract_lab.solvers.choices.starts import most_promising, peaks_on_lines, scattered_contracts, violation

LINE_ROUNDS = 3  # each can move one more entry into a band
KINK_REACHES = (0.02, 0.3, 0.02, 1e-4)  # sizes within which kinks become rows, in turn until Newton's method finishes
FINISHED = 1e-9  # sizes from a stationary point
AS_LOW = 1e-9  # sizes by which a relaxation's variables may exceed their maxima through rounding
FEW_STARTS = 3  # for one of a game's many programs, and for one round of peaks
NO_GAIN = 1e-3  # of the spread of u1; SLSQP may gain this much by not quite meeting a row


class Searches(Programs):
    """The program of each action, solved from scanned contracts and then from the peaks along each entry."""

    method = "search"

    def __init__(self, menu: Menu, settings: Newton) -> None:
        super().__init__(menu)
        self.settings, seed = settings, menu.model.batch.seeds[menu.lane]
        self.steps = settings.outer_steps // 2 + 1
        self.contracts = scattered_contracts(menu, settings.contract_scan if settings.global_search else 8, seed)
        self.scanned = menu.table(self.contracts)  # [contracts, actions, columns]
        self.searched = f"{settings.contract_scan} contracts and up to {settings.starts} local solves for each action"

    def first_best(self, action: int) -> Attempt:
        y = np.zeros(len(self.menu.requirements(action).column))
        return Attempt(Outcome.BEATEN, self.menu.some_contract.cpu().numpy(), y, math.inf)

    def solve(self, action: int, start: Attempt, near: tuple[int, Attempt] | None, cutoff: float) -> Attempt:
        rows, settings = self.menu.requirements(action), self.settings
        u1, slack = self.scanned[:, action, PRINCIPAL], rows.slack(self.scanned)
        units, count = _spread(torch.cat([u1[:, None], slack], 1)), settings.starts if settings.global_search else 1
        starts = list(self.contracts[most_promising(rows, u1 / units[0], slack / units[1:], count)])
        if near is not None and settings.global_search:
            starts.insert(1, u1.new_tensor(near[1].t))
        best = start._replace(outcome=Outcome.INFEASIBLE, bound=-math.inf)
        for t in in_time(starts):
            best = _better(best, self._from(rows, t, units))
        if best.outcome == Outcome.INFEASIBLE:
            best = self._from_least_violation(best, rows, starts[0], units)
        if settings.global_search and best.outcome != Outcome.UNBOUNDED:
            best = self._from_peaks(best, rows, units)
        return self._finished(best, rows, units) if best.outcome == Outcome.SOLVED else best

    def meet(self, rows: Requirements, start: Attempt) -> Attempt:
        """The best contract that meets any rows, from `start` and a few others: it is one of many such programs."""
        u1, slack = self.scanned[:, rows.action, PRINCIPAL], rows.slack(self.scanned)
        units, first = _spread(torch.cat([u1[:, None], slack], 1)), u1.new_tensor(start.t)
        best = start._replace(outcome=Outcome.INFEASIBLE, bound=-math.inf)
        for t in [first, *self.contracts[most_promising(rows, u1 / units[0], slack / units[1:], FEW_STARTS - 1)]]:
            best = _better(best, self._from(rows, t, units))
        if best.outcome == Outcome.INFEASIBLE:
            best = self._from_least_violation(best, rows, first, units)
        if best.outcome == Outcome.FAILED:
            return best._replace(bound=start.bound)
        return polish(self.menu, rows, best)[0] if best.outcome == Outcome.SOLVED else best

    def _finished(self, best: Attempt, rows: Requirements, units: Tensor) -> Attempt:
        """Start again from where SLSQP stopped short of an optimum, until Newton's method can finish."""
        best, distance = polish(self.menu, rows, best)
        for reach in KINK_REACHES:
            if distance <= FINISHED:
                break
            found, left = self._again(best, rows, units, reach)
            if found is not None and found.bound >= best.bound - NO_GAIN * float(units[0]):
                best, distance = found, left
        return best

    def _again(self, best: Attempt, rows: Requirements, units: Tensor, reach: float) -> tuple[Attempt | None, float]:
        """A polished run from `best`, in which the kinks within `reach` sizes are rows, and how far it is from done."""
        t, action = units.new_tensor(best.t), rows.action
        relaxed = None if self._maxima is None else epigraph_near(self._maxima, rows, t, best.y, reach)
        if relaxed is None:
            return self._polished(self.menu, rows, t, units)
        units = torch.cat([units[:1], relaxed.row_scales, units[1:]])
        found, distance = self._polished(relaxed, relaxed.requirements(action), relaxed.lifted(action, t), units)
        return found and lowered(relaxed, action, found), distance

    def _polished(self, menu: Menu, rows: Requirements, start: Tensor, units: Tensor) -> tuple[Attempt | None, float]:
        found = local_optimum(menu, rows, start, units, self.steps)
        return (None, math.inf) if found is None else polish(menu, rows, found)

    @functools.cached_property
    def _maxima(self) -> Maxima | None:
        return maxima_of(self.menu)

    def _from(self, rows: Requirements, start: Tensor, units: Tensor) -> Attempt | None:
        return local_optimum(self.menu, rows, start, units, self.steps)

    def _from_least_violation(self, best: Attempt, rows: Requirements, start: Tensor, units: Tensor) -> Attempt:
        """SLSQP's failure shows nothing, so the action counts as infeasible only if this search converges too."""
        t, infeasible = least_violation(self.menu, rows, start, units)
        best = best._replace(outcome=Outcome.INFEASIBLE if infeasible else Outcome.FAILED, t=t)
        return best if infeasible else _better(best, self._from(rows, start.new_tensor(t), units))

    def _from_peaks(self, best: Attempt, rows: Requirements, units: Tensor) -> Attempt:
        """Start again from the peaks along each entry of the best contract, for as long as that gains."""
        for _ in range(LINE_ROUNDS):
            before = best
            for t in in_time(peaks_on_lines(self.menu, rows, before, units)[:FEW_STARTS]):
                best = _better(best, self._from(rows, t, units))
            if not best.bound > before.bound + NO_GAIN * float(units[0]):
                break
        return best


def lowered(relaxed: EpigraphMenu, action: int, found: Attempt) -> Attempt | None:
    """A relaxation's optimum as one of the menu itself, if its contract does as well there in u1 and in the rows."""
    if found.outcome != Outcome.SOLVED:
        return None
    x, rows = relaxed.actions.new_tensor(found.t), relaxed.whole.requirements(action)
    promised, true, stretched = relaxed.table(
        torch.stack([x, relaxed.lifted(action, x[: relaxed.size]), x + AS_LOW * relaxed.bounds.size_at(x)])
    )
    rounding = ((stretched - promised).abs() + AS_LOW * promised.abs())[action]
    lost = violation(rows, rows.slack(true)[None]) - violation(rows, rows.slack(promised)[None])
    if lost <= rounding[rows.column].sum() and (promised - true)[action, PRINCIPAL] <= rounding[PRINCIPAL]:
        return found._replace(t=found.t[: relaxed.size], y=found.y[relaxed.new_rows :])
    return None


def _better(best: Attempt, found: Attempt | None) -> Attempt:
    return found if found is not None and found.bound > best.bound else best


def _spread(values: Tensor) -> Tensor:
    """[columns] a typical difference between the scanned contracts."""
    values = values.where(values.isfinite(), math.nan)
    middle = values.nanmedian(0).values
    spread = (values - middle).abs().nanmedian(0).values.nan_to_num(1.0)
    return torch.where(spread > ROUNDING * middle.abs() + TINY, spread, middle.abs().nan_to_num(0.0) + 1.0)
