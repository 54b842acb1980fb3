"""Discounted sums along a Markov chain on a grid."""

from __future__ import annotations

import math

import numpy as np
import scipy

from contract_lab.core.promises import between

MOST_SWEEPS = 1500  # beyond this a factorisation is quicker: a patient chain takes short steps, and fills in little


def moves(grid: np.ndarray, points: np.ndarray, chances: np.ndarray) -> scipy.sparse.csr_array:
    """[rows, grid] chances of going to `points` [rows, outcomes], each shared between its neighbours on the grid."""
    left, right, share = between(grid, points)
    entries, columns = np.hstack([chances * (1 - share), chances * share]), np.hstack([left, right])
    starts = np.arange(len(points) + 1) * entries.shape[1]
    return scipy.sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape=(len(points), len(grid)))


def redirected(chain: scipy.sparse.csr_array, target: np.ndarray) -> scipy.sparse.csr_array:
    """The chain in which whatever arrives at a point goes on to that point's target at once."""
    return scipy.sparse.csr_array((chain.data.copy(), target[chain.indices], chain.indptr.copy()), shape=chain.shape)


def discounted_sum(
    chain: scipy.sparse.csr_array, flow: np.ndarray, discount: float, start: np.ndarray, tolerance: float
) -> np.ndarray:
    """v = flow + discount * chain @ v, to a residual of `tolerance`."""
    values = flow + discount * (chain @ start)
    sweeps = math.log(tolerance / max(np.abs(values - start).max(), tolerance), discount)
    if not sweeps <= MOST_SWEEPS:
        return scipy.sparse.linalg.spsolve(
            scipy.sparse.identity(len(flow), format="csc") - discount * chain.tocsc(), flow
        )
    for _ in range(math.ceil(sweeps)):
        values = flow + discount * (chain @ values)
    return values
