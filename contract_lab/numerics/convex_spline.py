"""A convex function of one variable with a continuous slope, from its values on a grid."""

from __future__ import annotations

import numpy as np
import scipy


class ConvexSpline:
    """The chords through the values, with their corners rounded by parabolas.

    Its slope is a rising polyline, which is level beyond the grid at the two given `slopes`.
    """

    def __init__(self, grid: np.ndarray, values: np.ndarray, slopes: tuple[float, float]) -> None:
        width = np.diff(grid)
        chords = scipy.optimize.isotonic_regression((np.diff(values) / width).clip(*slopes), weights=width).x
        radius = np.minimum(np.append(np.inf, width), np.append(width, np.inf)) / 2
        knots = np.stack([grid - radius, grid + radius], 1).ravel().clip(grid[0], grid[-1])
        heights = np.concatenate([slopes[:1], chords.repeat(2), slopes[1:]])
        kept = np.ones(len(knots), bool)
        kept[2::2] = knots[2::2] - knots[1:-1:2] > 1e-3 * width  # elsewhere two corners meet, and share a knot
        self.ends, self.knots, heights = (grid[0], grid[-1]), knots[kept], heights[kept]
        steps = np.diff(self.knots)
        areas = np.append(0.0, (steps * (heights[1:] + heights[:-1]) / 2).cumsum())
        # Piece i starts at knot i - 1; the first runs leftwards from knot 0.
        self._start, self._slope, self._area = (np.append(x[0], x) for x in (self.knots, heights, areas))
        self.bend = np.concatenate([[0.0], np.diff(heights) / steps, [0.0]])

    def piece(self, points: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.knots, points)

    def slope(self, points: np.ndarray, piece: np.ndarray) -> np.ndarray:
        return self._slope[piece] + self.bend[piece] * (points - self._start[piece])

    def value(self, points: np.ndarray, piece: np.ndarray) -> np.ndarray:
        """The function at these points, up to a constant."""
        along = points - self._start[piece]
        return self._area[piece] + along * (self._slope[piece] + self.bend[piece] * along / 2)
