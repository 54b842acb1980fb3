"""A model that is linear, or a sum over wages, once each maximum in it is a variable: solve that relaxation."""

from __future__ import annotations

import functools

from contract_lab.core.settings import Newton
from contract_lab.forms.finite.claim import Attempt
from contract_lab.forms.finite.epigraph import EpigraphMenu
from contract_lab.numerics.linear_programs import Outcome
from contract_lab.solvers.choices.multistart import Searches, lowered
from contract_lab.solvers.choices.programs import Programs


class RelaxedPrograms(Programs):
    """An action that the relaxation does not settle is left to a search, and the proof is then lost."""

    def __init__(self, epigraph: EpigraphMenu, programs: Programs, settings: Newton) -> None:
        super().__init__(epigraph.whole)
        self.epigraph, self.programs, self.settings = epigraph, programs, settings
        self.method, self.searched = programs.method, programs.searched

    def first_best(self, action: int) -> Attempt:
        return self._with_proof(self.programs.first_best(action))

    def solve(self, action: int, start: Attempt, near: tuple[int, Attempt] | None, cutoff: float) -> Attempt:
        warm = None if near is None or near[1].relaxed is None else (near[0], near[1].relaxed)
        found = self.programs.solve(action, start.relaxed or self.programs.first_best(action), warm, cutoff)
        settled = found.outcome in (Outcome.BEATEN, Outcome.INFEASIBLE)
        attained = lowered(self.epigraph, action, found)
        if self.programs.method != "search" and (settled or attained is not None):
            return self._with_proof(found)
        self.method, self.searched = "search", self._searches.searched
        searched = self._searches.solve(action, self._searches.first_best(action), None, cutoff)
        return attained if attained is not None and attained.bound >= searched.bound else searched

    @functools.cached_property
    def _searches(self) -> Searches:
        return Searches(self.menu, self.settings)

    def _with_proof(self, found: Attempt) -> Attempt:
        return found._replace(t=found.t[: self.epigraph.size], y=found.y[self.epigraph.new_rows :], relaxed=found)
