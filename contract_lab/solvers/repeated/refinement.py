"""Where the gap comes from, and the finer grids that close it."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from contract_lab.solvers.repeated.ceiling import Grid, Layer
from contract_lab.solvers.repeated.chains import discounted_sum
from contract_lab.solvers.repeated.economy import Economy

MOST_PIECES = 12  # into which one round cuts an interval
NARROWEST = 1e-11  # relative width of an interval whose chord is more than rounding


class Errors(NamedTuple):
    """What each interval of one grid adds to the gap. Every field is [intervals]."""

    local: np.ndarray  # about the most by which the two bounds can part in it, in one period
    visits: np.ndarray  # the discounted number of periods spent in it, from the first promise
    remoteness: np.ndarray  # how far its values lie from u1
    kinked: np.ndarray  # the action changes in it, so that its error falls only in step with its width


def errors_of(economy: Economy, layers: list[Layer], u1: float) -> list[Errors]:
    return [_errors(economy, *pair, u1) for pair in zip(layers, _visits(economy, layers), strict=True)]


def _errors(economy: Economy, layer: Layer, visits: np.ndarray, u1: float) -> Errors:
    """Chords and tangents part by at most a quarter of an interval's width times the rise of its slope."""
    grid, promise = layer.grid, layer.promise.copy()
    width, rise = np.diff(grid.multiplier), np.abs(np.diff(grid.utility))
    sides = (0, 1, np.maximum, economy.open_below), (-1, -2, np.minimum, economy.open_above)
    for end, inner, inside, is_open in sides:
        if is_open:  # its plans stand for all that lies beyond, while the rewards that are drawn from there are modest
            chord = np.diff(layer.height)[end] / width[end]
            promise = inside(promise, chord)
            promise[end] = 2 * chord - promise[inner]
            rise[end] += economy.utility_scale
    local = width * (rise + np.abs(np.diff(promise))) / 4
    away = np.abs(layer.height - grid.multiplier * promise - u1) + economy.stage.price * np.abs(grid.wage)
    return Errors(local, (visits[1:] + visits[:-1]) / 2, np.maximum(away[1:], away[:-1]), np.diff(layer.action) != 0)


def _visits(economy: Economy, layers: list[Layer]) -> list[np.ndarray]:
    """The discounted visits to each grid's points, along the multipliers that prove the bound."""
    first, ask = layers[0], economy.ask
    start = np.zeros(len(first.height))
    lowest = int(first.ceiling.lines_from(*ask).argmin())
    start[lowest] = 1.0
    if ask.exactly or first.promise[lowest] < ask.promise:  # the plans on either side of the promise
        above = int(np.searchsorted(np.maximum.accumulate(first.promise), ask.promise))
        start[max(above - 1, 0) : above + 1] = 1.0
    start /= start.sum()
    # Where a rule binds, the wage follows the multiplier that arrives, and the future follows that of the range's end.
    if economy.terms.periods is None:
        chain = first.moves_to(first)
        onward = (chain @ first.lotteries()).T
        leaving = discounted_sum(onward, start, economy.discount, start, 1e-7).clip(0)
        return [np.maximum(leaving / economy.discount, leaving @ chain)]
    visits, leaving = [start], start
    for date, (layer, after) in enumerate(pairwise(layers)):
        arriving = leaving @ layer.moves_to(after) * (economy.discount if date else 1.0)
        leaving = arriving @ after.lotteries()
        visits.append(np.maximum(arriving, leaving))
    return visits


def pieces_for(errors: list[Errors], gap: float, allowed: list[np.ndarray]) -> list[np.ndarray]:
    """The fewest pieces that bring the visited errors down to `gap`, and each local one down to what is `allowed`.

    An error falls with the square of the pieces, so the best number goes with its cube root.
    """
    roots = [np.cbrt(x.local * x.visits) for x in errors]
    factor = np.sqrt(sum(root.sum() for root in roots) / gap)
    wanted = [
        np.maximum(factor * root, np.sqrt(x.local / most)) for x, root, most in zip(errors, roots, allowed, strict=True)
    ]
    return [
        (np.where(x.kinked, count**2, count) + 0.8).clip(1, MOST_PIECES).astype(int)
        for x, count in zip(errors, wanted, strict=True)
    ]


def grids_of(economy: Economy, multipliers: list[np.ndarray]) -> list[Grid]:
    distinct, position = np.unique(np.concatenate(multipliers), return_inverse=True)
    wages = economy.best_wages(distinct)
    utilities, starts = economy.stage.utility(wages), np.cumsum([len(x) for x in multipliers])[:-1]
    return [Grid(distinct[rows], wages[rows], utilities[rows]) for rows in np.split(position, starts)]


def subdivided(multiplier: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    width = np.diff(multiplier)
    pieces = np.where(width > NARROWEST * np.abs(multiplier[1:]), pieces, 1)
    interval = np.arange(len(width)).repeat(pieces)
    step = np.arange(len(interval)) - (pieces.cumsum() - pieces)[interval]
    return np.append(multiplier[interval] + (width / pieces)[interval] * step, multiplier[-1])
