"""Utilities and constraints that are affine in the contract: a linear program for each action."""

from __future__ import annotations

import math

import numpy as np
import torch

from contract_lab.forms.finite.claim import Attempt
from contract_lab.forms.finite.menu import NOBODY, Menu, Requirements
from contract_lab.model.expectations import PRINCIPAL
from contract_lab.numerics.linear_programs import NEW_ROWS, LinearProgram, Outcome, solve_linear
from contract_lab.numerics.tolerances import ROUNDING
from contract_lab.solvers.choices.programs import Programs, carried_over, impossibility


class LinearPrograms(Programs):
    method = "linear"

    def __init__(self, menu: Menu) -> None:
        super().__init__(menu)
        origin = menu.bounds.clamp(torch.zeros_like(menu.some_contract))
        values, slopes = menu.slopes(origin)
        self.constants, self.slopes = (values - slopes @ origin).cpu().numpy(), slopes.cpu().numpy()
        self.origin, self.lower, self.upper = (x.cpu().numpy() for x in (origin, menu.bounds.lower, menu.bounds.upper))

    def _program(self, rows: Requirements) -> LinearProgram:
        weights, needed = rows.differences(self.slopes), rows.least.cpu().numpy() - rows.differences(self.constants)
        weights[np.abs(weights) <= ROUNDING * np.abs(self.slopes[rows.own, rows.column])] = 0.0
        needed[np.abs(needed) <= ROUNDING * np.abs(self.constants[rows.own, rows.column])] = 0.0
        return LinearProgram(self.slopes[rows.action, PRINCIPAL], weights, needed, rows.equal, self.lower, self.upper)

    def first_best(self, action: int) -> Attempt:
        """The better of two bounds: paying the least allowed, and meeting the last row in the cheapest way."""
        rows = self.menu.requirements(action)
        options = [np.zeros(len(rows.column))]
        program = self._program(rows.only(np.arange(len(rows.column))[-1:]))
        if len(rows.column) and rows.other[-1] == NOBODY and (helps := program.weights[0] > 0).any():
            options.append(
                np.append(options[0][1:], max(0.0, (-program.gain[helps] / program.weights[0, helps]).min()))
            )
        bounds = [self._bound(action, program, y[-1:]) for y in options]
        return Attempt(Outcome.BEATEN, self.origin, options[np.argmin(bounds)], min(bounds))

    def _bound(self, action: int, program: LinearProgram, y: np.ndarray) -> float:
        reduced = program.gain + y @ program.weights
        moves = np.abs(reduced) > ROUNDING * np.abs(program.gain)
        best = reduced[moves] @ np.where(reduced > 0, self.upper, self.lower)[moves]
        return float(self.constants[action, PRINCIPAL] + best - y @ program.needed)

    def solve(self, action: int, start: Attempt, near: tuple[int, Attempt] | None, cutoff: float) -> Attempt:
        return self.meet(self.menu.requirements(action), start, cutoff, near)

    def meet(
        self, rows: Requirements, start: Attempt, cutoff: float = -math.inf, near: tuple[int, Attempt] | None = None
    ) -> Attempt:
        """The best contract that meets these rows, whatever they are."""
        program, constant = self._program(rows), float(self.constants[rows.action, PRINCIPAL])
        first = rows.other == NOBODY
        first[:: len(first) // NEW_ROWS + 1] = True
        if near is not None:
            first |= carried_over(self.menu, rows, near) != 0
        outcome, t, y = solve_linear(program, first, cutoff - constant)
        if outcome in (Outcome.SOLVED, Outcome.BEATEN):
            return Attempt(outcome, t, y, constant + float(program.gain @ t))
        if (ray := impossibility(program, rows)) is not None:
            return Attempt(Outcome.INFEASIBLE, ray.z, ray.y, -math.inf)
        if outcome == Outcome.UNBOUNDED:
            return Attempt(outcome, t, y, math.inf)
        return start._replace(outcome=Outcome.FAILED)
