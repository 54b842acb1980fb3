"""Points in the unit interval and the unit cube."""

from __future__ import annotations

import functools
import math

import numpy as np
import torch
from torch import Tensor

SOBOL_DIMENSIONS = 21201
LONGEST_GAUSS = 128  # more nodes than this are split among equal panels


def mixed_seed(seed: int, stream: int) -> int:
    """A seed for one of many independent streams."""
    return int(np.random.SeedSequence([seed % 2**64, stream]).generate_state(1, np.uint64)[0] >> np.uint64(1))


def sobol_points(count: int, dimension: int, seed: int) -> Tensor:
    """[count, dimension] scrambled Sobol points, strictly inside the unit cube."""
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(dimension, scramble=True, seed=seed)
        engine.fast_forward(count)  # the engine rounds its very first point to the default dtype
        return engine.draw(count, dtype=torch.float64) + 2.0**-31


def unit_nodes(count: int, gauss: bool) -> Tensor:
    """[count, 2] points and weights on (0, 1). Midpoints are best where the integrand dies out at both ends."""
    return torch.from_numpy(_unit_nodes(count, gauss))


@functools.lru_cache(maxsize=64)
def _unit_nodes(count: int, gauss: bool) -> np.ndarray:
    if not gauss:
        return np.stack([(np.arange(count) + 0.5) / count, np.full(count, 1 / count)], 1)
    panels = math.ceil(count / LONGEST_GAUSS)
    x, w = np.polynomial.legendre.leggauss(count // panels)
    points = (np.arange(panels)[:, None] + (x + 1) / 2) / panels
    return np.stack([points.ravel(), np.tile(w / 2 / panels, panels)], 1)


def crowded_at_ends(unit: Tensor) -> Tensor:
    """The same rule after a change of variable that makes a square root at either end smooth."""
    u, weight = unit.unbind(1)
    return torch.stack([u * u * (3 - 2 * u), weight * 6 * u * (1 - u)], 1)


def normal_nodes(count: int) -> Tensor:
    """[count, 2] Gauss-Hermite points and weights for the standard normal."""
    x, w = np.polynomial.hermite_e.hermegauss(count)
    return torch.from_numpy(np.stack([x, w / w.sum()], 1))
