"""Look for all the pure equilibria that one contract supports."""

from __future__ import annotations

import torch
from torch import Tensor

from contract_lab.forms.dense.agent import ACTION_REACH
from contract_lab.forms.dense.expansion import NEAR_DEVIATION
from contract_lab.kernels.oracle import Oracle
from contract_lab.numerics import clouds
from contract_lab.numerics.boxes import Bounds, distance
from contract_lab.numerics.points import sobol_points
from contract_lab.solvers.dense.challengers import obeyed
from contract_lab.solvers.dense.equilibria import settle_beliefs
from contract_lab.solvers.dense.task import Task

PROFILES = 24  # in each cover from which equilibria are sought
PROFILES_ON_FACE = 0.1  # share of them at which an action is on each bound


def find_equilibria(task: Task, lane: Tensor, t: Tensor) -> Tensor:
    """[k, n + m] distinct equilibria under the contract t [1, m], each with the beliefs that match it."""
    batch = task.oracle.batch
    contracts = _distinct(batch.action[lane], _settled(task.oracle, lane, t))
    z = torch.cat([contracts[:, -batch.n :], contracts], 1)
    return z[obeyed(task, lane.expand(len(z)), z)]


def _settled(oracle: Oracle, lane: Tensor, t: Tensor) -> Tensor:
    """Contracts whose beliefs meet the first-order conditions. Newton's method alone also finds the unstable ones."""
    n, bounds = oracle.batch.n, oracle.batch.action[lane]
    alike = torch.linspace(0, 1, PROFILES // 2).to(t)[:, None].expand(-1, n)
    unit = torch.cat([alike, clouds.with_faces(sobol_points(PROFILES, n, 0).to(t), PROFILES_ON_FACE)])
    starts = torch.cat([t[:, -n:], clouds.evenly(bounds, unit)[0], clouds.by_magnitude(bounds, unit, ACTION_REACH)[0]])
    contracts, lanes = torch.cat([t[:, :-n].expand(len(starts), -1), starts], 1), lane.expand(len(starts))
    ends = (settle_beliefs(oracle, lanes, contracts), settle_beliefs(oracle, lanes, contracts, 0))
    return torch.cat([found[settled] for found, settled in ends])


def _distinct(action: Bounds, contracts: Tensor) -> Tensor:
    n, kept = action.lower.shape[1], contracts[:0]
    for contract in contracts[:, None]:
        if not (distance(action, contract[:, -n:], kept[None, :, -n:]) <= NEAR_DEVIATION).any():
            kept = torch.cat([kept, contract])
    return kept
