"""Where the local solves of a search start: at scattered contracts, and at peaks along each entry."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from contract_lab.forms.finite.claim import Attempt
from contract_lab.forms.finite.menu import Menu, Requirements
from contract_lab.model.expectations import PRINCIPAL
from contract_lab.numerics.linear_programs import Outcome
from contract_lab.numerics.tolerances import FAR
from contract_lab.solvers.choices.local import NEARLY, PENALTY

PROBE_SEED = 2**61  # far from any seed that a run is given
LINE_POINTS = 256  # on the line along one entry
LINE_VALUES = {True: 2**17, False: 2**11}  # actions times points on all such lines, by whether vmap can run the model


def scattered_contracts(menu: Menu, count: int, seed: int) -> Tensor:
    """[count, m] random contracts, spread evenly over a bounded entry and over hundreds of scales on an open side."""
    bounds, generator = menu.bounds, torch.Generator().manual_seed(seed % 2**63)
    u, reach = (
        torch.rand(count, k, generator=generator, dtype=torch.float64).to(bounds.lower) for k in (len(bounds.lower), 1)
    )
    spread = bounds.scale * 10 ** (4 * reach - 1.5)
    centre = bounds.clamp(bounds.centre)
    spread = torch.where((reach > 0.5) & (bounds.upper - bounds.lower < FAR * bounds.scale), math.inf, spread)
    lowest, highest = torch.maximum(bounds.lower, centre - spread), torch.minimum(bounds.upper, centre + spread)
    return menu.inside(torch.lerp(lowest, highest, u))


def most_promising(rows: Requirements, u1: Tensor, slack: Tensor, count: int) -> Tensor:
    """The positions of the scanned contracts that do best, net of a penalty for the rows that they break."""
    return (u1 - PENALTY * violation(rows, slack)).nan_to_num(-math.inf).argsort(descending=True)[:count]


def peaks_on_lines(menu: Menu, rows: Requirements, best: Attempt, units: Tensor) -> list[Tensor]:
    """The contracts, best first, that differ from `best` in one entry and lie on a higher peak of the Lagrangian.

    A subsidy on a band of wages makes such a peak. If `best` breaks the rows, a contract that meets them counts as one.
    """
    t = units.new_tensor(best.t)
    lines = _lines_through(menu, t)  # [m, points, m]
    table = menu.table(lines.flatten(0, 1))
    slack = rows.slack(table)
    if best.outcome == Outcome.SOLVED:
        merit = table[:, rows.action, PRINCIPAL] + slack @ t.new_tensor(best.y) - best.bound
    else:
        merit = -violation(rows, slack / units[1:])
    highest, place = merit.nan_to_num(-math.inf).view(lines.shape[:2]).max(1)
    gains = highest > NEARLY * units[0] if best.outcome == Outcome.SOLVED else highest >= 0
    entries = [entry for entry in highest.argsort(descending=True).tolist() if gains[entry]]
    return [lines[entry, place[entry]] for entry in entries]


def best_probe(menu: Menu, found: np.ndarray, count: int) -> float:
    """The highest u1 among fresh random contracts, both far from `found` and near it, as the agent responds."""
    far = scattered_contracts(menu, count, PROBE_SEED)
    near = torch.lerp(far.new_tensor(found), far.flip(0), torch.logspace(-4, -0.3, count).to(far)[:, None])
    table, best = menu.table(torch.cat([far, near])), -math.inf
    for action in menu.asked:
        rows = menu.requirements(action)
        met = violation(rows, rows.slack(table)) == 0
        best = max(best, float(table[:, action, PRINCIPAL].where(met, -math.inf).nan_to_num(-math.inf).max()))
    return best


def violation(rows: Requirements, slack: Tensor) -> Tensor:
    """[contracts] the sum of the amounts by which the rows are broken."""
    return torch.where(torch.as_tensor(rows.equal), slack.abs(), (-slack).clamp_min(0)).sum(1)


def _lines_through(menu: Menu, t: Tensor) -> Tensor:
    """[m, points, m] contracts that differ from t in one entry each, which rises along its line."""
    bounds = menu.bounds
    count = max(8, min(LINE_POINTS, LINE_VALUES[bool(menu.model.maps_points)] // (len(t) * len(menu.actions))))
    # Steps grow with the distance from t, out to the bounds or to a hundred sizes.
    size = bounds.size_at(t)
    reach = [(end - t) / size for end in (bounds.lower, bounds.upper)]
    first, last = (torch.where(x.abs() < FAR, x, 100 * x.sign()).asinh() for x in reach)
    even = t + size * torch.lerp(first, last, torch.linspace(0, 1, count).to(t)[:, None]).sinh()
    values = bounds.clamp(even).T
    return menu.inside(torch.where(torch.eye(len(t)).to(t).bool()[:, None], values[..., None], t))
