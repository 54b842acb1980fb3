"""Look for all the pure equilibria that one contract supports."""

from __future__ import annotations

import torch
from torch import Tensor

from contract_lab.forms.dense.equilibria import spread_profiles, stationary_profiles
from contract_lab.forms.dense.expansion import NEAR_DEVIATION
from contract_lab.numerics.boxes import Bounds, distance
from contract_lab.solvers.dense.challengers import obeyed
from contract_lab.solvers.dense.task import Task


def find_equilibria(task: Task, lane: Tensor, t: Tensor) -> Tensor:
    """[k, n + m] distinct equilibria under the contract t [1, m], each with the beliefs that match it."""
    batch = task.oracle.batch
    terms, beliefs = t.tensor_split([-batch.n], 1)
    _, a = stationary_profiles(task.oracle, lane, terms, torch.cat([beliefs, spread_profiles(batch.action[lane])]))
    contracts = _distinct(batch.action[lane], torch.cat([terms.expand(len(a), -1), a], 1))
    z = torch.cat([contracts[:, -batch.n :], contracts], 1)
    return z[obeyed(task, lane.expand(len(z)), z)]


def _distinct(action: Bounds, contracts: Tensor) -> Tensor:
    n, kept = action.lower.shape[1], contracts[:0]
    for contract in contracts[:, None]:
        if not (distance(action, contract[:, -n:], kept[None, :, -n:]) <= NEAR_DEVIATION).any():
            kept = torch.cat([kept, contract])
    return kept
