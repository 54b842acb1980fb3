"""The dual value of an outcome as a function of its multiplier, and the minimum of sums of that along a line."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

ENOUGH = 0.1  # of its first slope, at which a line search stops


class OutcomeValue:
    """The dual value F(l) of an outcome with multiplier l, from its chords on a grid, with the corners rounded.

    Its slope is the outcome's reward. That is a rising polyline, level beyond the grid at the ends of its range.
    """

    def __init__(self, grid: np.ndarray, values: np.ndarray, rewards: tuple[float, float]) -> None:
        width = np.diff(grid)
        chords = scipy.optimize.isotonic_regression((np.diff(values) / width).clip(*rewards), weights=width).x
        radius = np.minimum(np.append(np.inf, width), np.append(width, np.inf)) / 2
        knots = np.stack([grid - radius, grid + radius], 1).ravel().clip(grid[0], grid[-1])
        heights = np.concatenate([rewards[:1], chords.repeat(2), rewards[1:]])
        kept = np.ones(len(knots), bool)
        kept[2::2] = knots[2::2] - knots[1:-1:2] > 1e-3 * width  # elsewhere two corners meet, and share a knot
        self.ends, self.knots, heights = (grid[0], grid[-1]), knots[kept], heights[kept]
        steps = np.diff(self.knots)
        areas = np.append(0.0, (steps * (heights[1:] + heights[:-1]) / 2).cumsum())
        # Piece i starts at knot i - 1; the first runs leftwards from knot 0.
        self._start, self._reward, self._area = (np.append(x[0], x) for x in (self.knots, heights, areas))
        self.bend = np.concatenate([[0.0], np.diff(heights) / steps, [0.0]])

    def piece(self, multipliers: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.knots, multipliers)

    def reward(self, multipliers: np.ndarray, piece: np.ndarray) -> np.ndarray:
        return self._reward[piece] + self.bend[piece] * (multipliers - self._start[piece])

    def value(self, multipliers: np.ndarray, piece: np.ndarray) -> np.ndarray:
        """F at these multipliers, up to a constant."""
        along = multipliers - self._start[piece]
        return self._area[piece] + along * (self._reward[piece] + self.bend[piece] * along / 2)


class Line(NamedTuple):
    """At length t the slope is first_slope + shift @ (the rewards at start + t * rate, less those at the start)."""

    start: np.ndarray  # [rows, outcomes]
    rate: np.ndarray
    shift: np.ndarray
    rewards: np.ndarray
    first_slope: np.ndarray  # [rows]
    piece: np.ndarray  # [rows, outcomes] of the start


class _Point(NamedTuple):
    length: np.ndarray
    slope: np.ndarray
    piece: np.ndarray


def minimise_along(outcome_value: OutcomeValue, line: Line, longest: np.ndarray) -> np.ndarray:
    """[rows] lengths at which the slope has nearly vanished, or `longest`.

    It bisects on the knots and not on the length, since a kink in the value function is a very short, steep piece.
    Thousands of rows are searched at once, each with a bracket of its own.
    """

    def at(rows: np.ndarray, length: np.ndarray) -> _Point:
        own = line.start[rows] + length[:, None] * line.rate[rows]
        piece = outcome_value.piece(own)
        change = (line.shift[rows] * (outcome_value.reward(own, piece) - line.rewards[rows])).sum(1)
        return _Point(length, line.first_slope[rows] + change, piece)

    found, rows = np.zeros(len(longest)), np.flatnonzero(line.first_slope < 0)
    low = _Point(np.zeros(len(longest)), line.first_slope.copy(), line.piece.copy())
    high = _Point(longest.copy(), np.full(len(longest), np.inf), line.piece.copy())

    def narrow(rows: np.ndarray, trial: _Point) -> np.ndarray:
        found[rows], past = trial.length, trial.slope > 0
        for end, moves in ((low, ~past), (high, past)):
            for column, values in zip(end, trial, strict=True):
                column[rows[moves]] = values[moves]
        # The slope rises, so this is the most that the function can have changed by.
        change = low.length[rows] * low.slope[rows] + (trial.length - low.length[rows]) * trial.slope
        level = (np.abs(trial.slope) <= -ENOUGH * line.first_slope[rows]) & (change <= 0)
        return ~level & (past | (trial.length < longest[rows]))

    for length in (0.5, 1.0, np.inf):  # 1 is Newton's step, and half of it shows that the function fell on the way
        unbracketed = np.isinf(high.slope[rows])
        short = rows[unbracketed]
        rows = np.append(rows[~unbracketed], short[narrow(short, at(short, np.minimum(length, longest[short])))])
    while len(rows):
        crossed = np.abs(high.piece[rows] - low.piece[rows])
        straight, widest = crossed.max(1) == 0, crossed.argmax(1)
        done = rows[straight]
        share = low.slope[done] / (low.slope[done] - high.slope[done])
        found[done] = low.length[done] + share * (high.length[done] - low.length[done])
        rows, j = rows[~straight], widest[~straight]
        knot, rate = (low.piece[rows, j] + high.piece[rows, j] - 1) // 2, line.rate[rows, j]
        to_knot = (outcome_value.knots[knot] - line.start[rows, j]) / rate
        trial = at(rows, to_knot.clip(low.length[rows], high.length[rows]))
        # The trial lies on a knot, and belongs to the piece that faces the minimum, whatever rounding says.
        ends = low.piece[rows], high.piece[rows]
        trial.piece.clip(np.minimum(*ends), np.maximum(*ends), out=trial.piece)
        trial.piece[np.arange(len(rows)), j] = knot + ((rate > 0) != (trial.slope > 0))
        rows = rows[narrow(rows, trial)]
    return found
