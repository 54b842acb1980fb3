"""Replace a long sample by a few weighted points that give the same law once normal noise is added.

The line is cut into bins, and the numbers in each give way to the Gauss rule with their first 2m moments. If a bin is
c standard deviations of the noise wide, the two smoothed laws of its numbers differ in total variation by at most
4 (c/4)^(2m) / sqrt((2m)!). That holds for every utility and wage, and for a rare bin as well as for a crowded one.
"""

from __future__ import annotations

import numpy as np

POINTS = 32  # m, in a bin that holds more distinct numbers than this
BIN_WIDTH = 13.0  # c, at which the bound is 7e-12
EXHAUSTED = 1e-12  # a Lanczos vector this short is rounding: the points so far stand for the whole bin


def condensed(values: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Points in rising order and their weights, for normal noise whose standard deviation is `noise` or more."""
    distinct, counts = np.unique(values, return_counts=True)
    rules, start = [], 0
    while start < len(distinct):
        end = int(np.searchsorted(distinct, distinct[start] + BIN_WIDTH * noise, side="right"))
        rules.append(_gauss_rule(distinct[start:end], counts[start:end] / len(values)))
        start = end
    points, weights = zip(*rules, strict=True)
    return np.concatenate(points), np.concatenate(weights)


def _gauss_rule(x: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By Golub and Welsch: the eigenvalues of x in a basis of orthonormal polynomials, which Lanczos's method gives."""
    if len(x) <= POINTS:
        return x, masses
    middle, half = (x[0] + x[-1]) / 2, (x[-1] - x[0]) / 2
    unit, basis = (x - middle) / half, np.sqrt(masses / masses.sum())[None]
    while len(basis) < POINTS:
        vector = unit * basis[-1]
        for _ in range(2):  # once leaves too much rounding where the numbers cluster
            vector = vector - (basis @ vector) @ basis
        if (length := np.linalg.norm(vector)) < EXHAUSTED:
            break
        basis = np.vstack([basis, vector / length])
    points, vectors = np.linalg.eigh((basis * unit) @ basis.T)
    return middle + half * points, masses.sum() * vectors[0] ** 2
