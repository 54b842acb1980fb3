"""Each principal's utility against her own contract, as plain lists for a figure."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import torch

from contract_lab.core.competition_solution import CompetitionSolution
from contract_lab.forms.competition.deviations import values_of
from contract_lab.forms.competition.market import Market, split
from contract_lab.model.batch import Batch
from contract_lab.model.preflight import build_model

CONTRACT_POINTS, DRAWN_PRINCIPALS = 121, 4


def competition_curves(solution: CompetitionSolution, kinds: Collection[str]) -> dict[str, Any]:
    """For a few principals, evenly chosen: the first entry of her row moves, and the agents respond."""
    a, t = solution.a.flatten(), solution.t.flatten()
    if "principals" not in kinds or not (a.isfinite().all() and t.isfinite().all()):
        return {}
    market = Market(build_model(Batch([solution.problem], [solution.seed], t.device), solution.crn), 0)
    count, boxes = market.principals, split(market.contract, market.principals)
    own = t.view(count, 1, -1).repeat(1, CONTRACT_POINTS, 1)
    reach = 2 * boxes.size_at(own[:, 0])
    low, high = (boxes.clamp(own[:, 0] + side * reach)[:, :1] for side in (-1, 1))
    own[..., 0] = torch.lerp(low, high, torch.linspace(0, 1, CONTRACT_POINTS).to(t))
    u1, _ = values_of(market, own, t, a.expand(count, CONTRACT_POINTS, -1))
    drawn = np.unique(np.linspace(0, count - 1, DRAWN_PRINCIPALS).round().astype(int)).tolist()
    found = [
        {
            "principal": k,
            "t": own[k, :, 0].tolist(),
            "u1": [x if np.isfinite(x) else None for x in u1[k].tolist()],
            "at": [float(t.view(count, -1)[k, 0]), float(solution.u1[k])],
        }
        for k in drawn
    ]
    return {"principals": found}
