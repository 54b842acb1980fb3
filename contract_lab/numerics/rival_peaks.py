"""How far the other peaks of one function on a line rise above a given one, found from its values alone.

`peak_scan.py` only picks the places from which to climb, for many functions of several variables.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from contract_lab.numerics.tolerances import ROUNDING

MAX_PEAKS = 24
ZOOMS, ZOOM_POINTS = 3, 25  # each narrows a bracket twelvefold; a parabola then gives the top
BESIDE = np.array(
    [-0.25, -0.1, -0.03, 0.0, 0.03, 0.1, 0.25]
)  # spacings from the given peak, where a twin peak may hide


class Peaks(NamedTuple):
    places: np.ndarray
    gains: np.ndarray  # over the given peak, best first


def spacing_at(scan: np.ndarray, point: float) -> float:
    """The gap between the points of a rising scan that lie around this one."""
    right = min(max(int(scan.searchsorted(point)), 1), len(scan) - 1)
    return float(scan[right] - scan[right - 1])


def other_peaks(function: Callable[[np.ndarray], np.ndarray], scan: np.ndarray, a: float) -> Peaks:
    """`scan` rises across the domain. Only a peak that might be as high as the one at `a` is zoomed in on."""
    spacing = spacing_at(scan, a)
    scan = np.union1d(
        scan[np.abs(scan - a) > 0.3 * spacing], [*scan[[0, -1]], *(a + spacing * BESIDE).clip(scan[0], scan[-1])]
    )
    values = function(scan)
    own = values[scan.searchsorted(a)]
    around = np.pad(values, 1, constant_values=-np.inf)
    found = np.flatnonzero(~((values < around[:-2]) | (values <= around[2:])) & (scan != a))
    found = _distinct(values, found, int(scan.searchsorted(a)))
    found = found[np.argsort(-values[found])[:MAX_PEAKS]]
    before, after = (found - 1).clip(0), (found + 1).clip(max=len(scan) - 1)
    places, tops = scan[found], values[found]
    close = tops + 4 * (2 * tops - values[before] - values[after]) >= own
    if close.any():
        places[close], tops[close] = _zoom(function, scan[before[close]], scan[after[close]])
    order = np.argsort(-tops)
    return Peaks(places[order], tops[order] - own)


def _distinct(values: np.ndarray, found: np.ndarray, own: int) -> np.ndarray:
    """Of peaks that only rounding parts from each other, the highest; and none that it parts from the given one."""
    rounding, kept = ROUNDING * np.abs(values).max(), list[int]()
    for peak in np.union1d(found, [own]).tolist():
        level = kept and min(values[kept[-1]], values[peak]) - values[kept[-1] : peak + 1].min() <= rounding
        if not level or (own in (peak, kept[-1]) and abs(values[peak] - values[kept[-1]]) > rounding):
            kept.append(peak)
        elif peak == own or (kept[-1] != own and values[peak] > values[kept[-1]]):
            kept[-1] = peak
    return np.array([peak for peak in kept if peak != own], int)


def _zoom(
    function: Callable[[np.ndarray], np.ndarray], left: np.ndarray, right: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    row = np.arange(len(left))
    for _ in range(ZOOMS):
        points = np.linspace(left, right, ZOOM_POINTS, axis=1)
        values = function(points.ravel()).reshape(points.shape)
        best = values.argmax(1)
        middle = best.clip(1, ZOOM_POINTS - 2)
        left, right = points[row, (best - 1).clip(0)], points[row, (best + 1).clip(max=ZOOM_POINTS - 1)]
        low, top, high = (values[row, middle + shift] for shift in (-1, 0, 1))
        bend, rise = low - 2 * top + high, (high - low) / 2
        along = np.where(bend < 0, -rise / np.where(bend < 0, bend, -1.0), np.inf * (best - middle + 0.1))
        inside = np.abs(along) < 1
        if not (inside | (best == middle)).any():  # every peak is on the edge of the domain
            break
    along = np.where(inside, along, 0.0)
    places = np.where(inside, points[row, middle] + along * (points[:, 1] - points[:, 0]), points[row, best])
    return places, np.where(inside, top + along * rise / 2, values[row, best])
