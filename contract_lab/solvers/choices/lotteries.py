"""Relax one action's program by letting each wage be a lottery, which makes it linear whatever the utilities are.

The values must be sums of functions of one wage each. The linear program holds a few prizes for each wage, and its
multipliers price others: those of a fixed grid, and those around the prizes in use (column generation). Where the
Lagrangian is concave in a wage, the lottery shrinks to a point.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch

from contract_lab.core.clock import in_time
from contract_lab.forms.finite.menu import Menu, Requirements
from contract_lab.model.expectations import PRINCIPAL
from contract_lab.numerics.linear_programs import LinearProgram, Outcome, solve_linear
from contract_lab.numerics.tolerances import FAR, ROUNDING, TINY
from contract_lab.solvers.choices.local import RUNAWAY

GRID_STEPS = np.geomspace(1e-6, 10 * RUNAWAY, 150)  # scales from the floor, the cap and a typical wage
STENCIL = np.append(0.0, np.outer([1, -1], 3.0 ** -np.arange(1, 13)))  # sizes from a prize in use
PRICING_ROUNDS = 40
ROUGH_WEIGHTS = 1e-9  # relative error in the multipliers, which come from differences between close prizes
UNSEEN_GAIN = 10.0  # times the gain of the best prize that was priced, which a prize between those may add


class Prizes(NamedTuple):
    """The columns of the linear program."""

    entry: np.ndarray  # [prizes] of the contract
    wage: np.ndarray  # [prizes]
    terms: np.ndarray  # [prizes, 1 + rows] what it adds to u1 and to each row

    def only(self, kept: np.ndarray) -> Prizes:
        return Prizes(*(field[kept] for field in self))


class Box(NamedTuple):
    lower: np.ndarray  # [m]
    upper: np.ndarray


class Relaxed(NamedTuple):
    """The best lotteries within a box. Each array but `y` is [m]."""

    outcome: Outcome
    bound: float  # on u1, as far as the prizes that were priced show
    y: np.ndarray  # [rows]
    unit: float  # how much u1 changes with the wages
    mean: np.ndarray
    prizes: Box  # the lowest and the highest in use
    best: np.ndarray  # the prize that the Lagrangian values most
    spread: np.ndarray  # by how much the mean wage differs from its lottery in u1 and the rows, in units of u1


class Grid:
    """Wages that span each entry's range, and the menu's terms there. Every action's program shares them."""

    def __init__(self, menu: Menu, landmarks: np.ndarray) -> None:
        bounds, self.menu, self.origin = menu.bounds, menu, menu.some_contract.cpu().numpy()
        lower, upper, scale = (x.cpu().numpy() for x in (bounds.lower, bounds.upper, bounds.scale))
        reach = GRID_STEPS[-1] * scale
        self.box = Box(np.maximum(lower, self.origin - reach), np.minimum(upper, self.origin + reach))
        steps, has_floor = GRID_STEPS[:, None] * scale, self.origin - lower < FAR * scale
        wages = [np.where(has_floor, lower, self.origin) + steps, np.where(has_floor, lower, self.origin - steps)]
        wages += [*self.box, self.origin]
        self.wages = np.unique(np.vstack([*wages, landmarks[:, None] + 0 * scale]).clip(*self.box), axis=0)
        self.at_origin, self.values = menu.terms(menu.some_contract[None]), menu.table(menu.some_contract[None])[0]
        self.terms = self.terms_at(self.wages)

    def terms_at(self, wages: np.ndarray) -> np.ndarray:
        """[actions, columns, points, m] what each wage adds to the values at the origin."""
        return (self.menu.terms(self.values.new_tensor(wages)) - self.at_origin).permute(2, 3, 0, 1).cpu().numpy()


class Lotteries:
    """The relaxed program of one action."""

    def __init__(self, grid: Grid, rows: Requirements) -> None:
        self.grid, self.rows = grid, rows
        self.constants = np.append(float(grid.values[rows.action, PRINCIPAL]), rows.slack(grid.values).cpu())
        self.candidates = self._prizes(grid.wages, grid.terms)

    def relax(self, box: Box, start: np.ndarray, cutoff: float, goal: float) -> Relaxed:
        """Add prizes until they gain less than `goal` units, or the bound is below `cutoff`."""
        candidates, centres = self.candidates, np.stack([start.clip(*box)] * 3)
        waiting = (box.lower[candidates.entry] <= candidates.wage) & (candidates.wage <= box.upper[candidates.entry])
        taken, (near, units) = np.zeros_like(waiting), self._around(centres, box)
        for _ in in_time(range(PRICING_ROUNDS)):
            prizes = _joined(near, candidates.only(taken))
            feasible, chances, weights, value = self._mix(prizes, units)
            if not chances.any():  # HiGHS has failed
                return Relaxed(Outcome.FAILED, math.inf, weights[1:], units[0], start, box, start, 0 * start)
            used, chances = prizes.only(chances > 0), chances[chances > 0]
            centres = _centres(used, chances, len(start))
            near, units = self._around(centres, box)
            mixed = np.zeros((len(start), len(units)))
            np.add.at(mixed, used.entry, used.terms * chances[:, None])
            entering, gains = _best_of_each(candidates, waiting & ~taken, weights, mixed)
            taken[entering[gains > 0]] = True
            nearest, near_gains = _best_of_each(near, np.ones(len(near.entry), bool), weights, mixed)
            gain = float(np.maximum(gains, near_gains).sum())
            bound, spread = value + UNSEEN_GAIN * gain, self._spread(near, centres[0], mixed, weights, units)
            enough = goal * units[0] if feasible else -value / UNSEEN_GAIN**2
            runs_away = feasible and self._runs_away(centres[0])
            if gain <= enough or runs_away or (feasible and bound < cutoff):
                break
        outcome = Outcome.UNBOUNDED if runs_away else Outcome.BEATEN if bound < cutoff else Outcome.SOLVED
        if not feasible:
            outcome, bound = Outcome.INFEASIBLE if gain <= enough else Outcome.FAILED, -math.inf
        best = np.where(gains > near_gains, candidates.wage[entering], near.wage[nearest])
        return Relaxed(outcome, bound, weights[1:], units[0], centres[0], Box(*centres[1:]), best, spread)

    def _prizes(self, wages: np.ndarray, terms: np.ndarray) -> Prizes:
        """The distinct wages of [points, m] at which everything is finite, sorted by entry and then by wage."""
        rows, size = self.rows, wages.shape[1]
        listed = rows.column < terms.shape[1]  # The rest keep a free wage rising.
        order = np.diff(np.eye(size), axis=0)[rows.column[~listed] - terms.shape[1], None]
        table = np.empty((1 + len(listed), *wages.shape))
        table[0], table[1:][listed] = terms[rows.action, PRINCIPAL], rows.only(listed).differences(terms)
        table[1:][~listed] = order * (wages - self.grid.origin)
        prizes = Prizes(np.tile(np.arange(size), len(wages)), wages.ravel(), table.reshape(len(table), -1).T)
        prizes = prizes.only(np.unique(prizes.entry + 1j * prizes.wage, return_index=True)[1])
        return prizes.only(np.isfinite(prizes.terms).all(1))

    def _around(self, centres: np.ndarray, box: Box) -> tuple[Prizes, np.ndarray]:
        """The prizes around the lotteries, and how much u1 and each row change around their means [1 + rows].

        Along a linear stretch a lottery may hold a remote prize at no cost, which must not set those units.
        """
        size = self.grid.menu.bounds.size_at(torch.from_numpy(centres).to(self.grid.values)).cpu().numpy()
        stencils = centres[1:, None] + size[1:, None] * STENCIL[:, None]
        beside_mean = centres[0] + size[0] * np.array([[-0.5], [0.0], [0.5]])
        wages = np.unique(np.vstack([beside_mean, *stencils]).clip(*box), axis=0)
        near = self._prizes(wages, self.grid.terms_at(wages))
        usual = near.only(np.abs(near.wage - centres[0, near.entry]) <= size[0, near.entry])
        firsts = np.flatnonzero(np.diff(usual.entry, prepend=-1))
        units = (np.maximum.reduceat(usual.terms, firsts) - np.minimum.reduceat(usual.terms, firsts)).sum(0)
        return near, np.where(units > ROUNDING * np.abs(self.constants) + TINY, units, np.abs(self.constants) + 1.0)

    def _mix(self, prizes: Prizes, units: np.ndarray) -> tuple[bool, np.ndarray, np.ndarray, float]:
        """Whether the rows can be met, the prizes' chances, the weights of u1 and the rows, and the value.

        If the rows cannot be met, the value is minus their least violation, and u1 has no weight.
        """
        size, count, equal = len(self.grid.origin), len(self.rows.equal), self.rows.equal
        lengths = np.maximum(np.abs(prizes.terms / units).max(1), 1.0)  # A remote prize must not set a row's scale.
        terms = (prizes.terms / units).T / lengths
        weights = np.vstack([terms[1:], (prizes.entry == np.arange(size)[:, None]) / lengths])
        needed, equal = np.append(-self.constants[1:] / units[1:], np.ones(size)), np.append(equal, np.ones(size, bool))

        def solved(gain: np.ndarray, weights: np.ndarray) -> tuple[Outcome, np.ndarray, np.ndarray, float]:
            program = LinearProgram(gain, weights, needed, equal, np.zeros(len(gain)), np.full(len(gain), np.inf))
            outcome, z, y = solve_linear(program, np.ones_like(equal))
            return outcome, z[: len(lengths)] / lengths, y[:count] / units[1:], float(gain @ z)

        outcome, chances, y, value = solved(terms[0], weights)
        if outcome == Outcome.SOLVED:
            return True, chances, np.append(1.0, y * units[0]), self.constants[0] + value * units[0]
        relief = np.eye(count + size, count)
        relief = np.hstack([relief, -relief[:, self.rows.equal]])
        _, chances, y, value = solved(np.append(0 * lengths, -np.ones(relief.shape[1])), np.hstack([weights, relief]))
        return False, chances, np.append(0.0, y), value

    def _spread(
        self, near: Prizes, mean: np.ndarray, mixed: np.ndarray, weights: np.ndarray, units: np.ndarray
    ) -> np.ndarray:
        sure, spread = near.only(near.wage == mean[near.entry]), np.full(len(mean), np.inf)
        spread[sure.entry] = np.abs(sure.terms - mixed[sure.entry]) @ (np.abs(weights) + units[0] / units)
        return spread

    def _runs_away(self, wages: np.ndarray) -> bool:
        return bool((np.abs(wages - self.grid.origin) > RUNAWAY * self.grid.menu.bounds.scale.cpu().numpy()).any())


def _joined(*parts: Prizes) -> Prizes:
    return Prizes(*map(np.concatenate, zip(*parts, strict=True)))


def _centres(used: Prizes, chances: np.ndarray, size: int) -> np.ndarray:
    """[3, m] each lottery's mean, its lowest prize and its highest."""
    lowest, highest = np.full(size, np.inf), np.full(size, -np.inf)
    np.minimum.at(lowest, used.entry, used.wage)
    np.maximum.at(highest, used.entry, used.wage)
    return np.stack([np.bincount(used.entry, chances * used.wage, size).clip(lowest, highest), lowest, highest])


def _best_of_each(
    prizes: Prizes, allowed: np.ndarray, weights: np.ndarray, mixed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each entry, the position of the prize that adds most to the Lagrangian, and what it adds beyond rounding."""
    changes = prizes.terms - mixed[prizes.entry]
    doubt = (ROUGH_WEIGHTS * np.abs(changes) + ROUNDING * np.abs(prizes.terms)) @ np.abs(weights)
    gains = np.where(allowed, changes @ weights - doubt, -np.inf)
    best = np.lexsort([-gains, prizes.entry])[np.searchsorted(prizes.entry, np.arange(len(mixed)))]
    return best, gains[best].clip(0)
