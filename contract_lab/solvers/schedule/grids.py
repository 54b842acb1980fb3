"""Actions and outcomes fine enough for every distribution that the agent can choose."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from contract_lab.noise.families import family_of
from contract_lab.noise.rules import unit_nodes
from contract_lab.solvers.schedule.economy import Economy, refusal

MAX_ACTIONS, MAX_OUTCOMES = 4096, 20_000
PANEL_NODES = 8
_TOO_FINE = "the noise is too small beside the range of actions for a free schedule; narrow the action's bounds."


class Outcomes(NamedTuple):
    x: Tensor
    log_weight: Tensor
    edges: Tensor | None  # of the Gauss panels; None for counts

    def log_mass(self, economy: Economy, a: Tensor) -> Tensor:
        """[actions, outcomes], normalised so that rounding and cut tails cannot leak a constant's worth of utility."""
        return (economy.log_density(a, self.x) + self.log_weight).log_softmax(1)


def on_panels(edges: Tensor) -> Outcomes:
    unit, width = unit_nodes(PANEL_NODES, gauss=True).to(edges), edges.diff()[:, None]
    return Outcomes((edges[:-1, None] + width * unit[:, 0]).flatten(), (width * unit[:, 1]).log().flatten(), edges)


def halved(points: Tensor) -> Tensor:
    """With a new point between each pair."""
    return torch.cat([torch.stack([points[:-1], (points[:-1] + points[1:]) / 2], 1).flatten(), points[-1:]])


def _quantiles(law: Any) -> Tensor:
    """Outcomes about a standard deviation apart in the middle, out to the far tails."""
    if law.support.is_discrete:
        mean, spread = law.mean.reshape(()), law.stddev.reshape(())
        return torch.stack([mean - 9 * spread - 16, mean - spread / 2, mean + spread / 2, mean + 9 * spread + 16])
    family = family_of(law)
    standard = family.standard
    lower, upper = (torch.asinh(torch.as_tensor(end / standard.stretch)) for end in (standard.lower, standard.upper))
    along = lower + (upper - lower) * torch.linspace(0, 1, round(14 * standard.effort))
    return family.outcome(standard.stretch * torch.sinh(along)).flatten()


def make_grids(economy: Economy) -> tuple[Tensor, Outcomes]:
    """Actions whose distributions overlap their neighbours', and outcomes that resolve all of them."""
    actions = torch.linspace(economy.lowest, economy.highest, 33, dtype=torch.float64).to(economy.some_action)
    while True:
        quantiles = economy.of_laws(_quantiles, actions)
        widths = torch.maximum(quantiles[1:].diff(dim=1), quantiles[:-1].diff(dim=1))
        apart = (quantiles.diff(dim=0)[:, 1:].abs() > 0.3 * widths).any(1)
        if not apart.any():
            break
        actions = torch.cat([actions, ((actions[:-1] + actions[1:]) / 2)[apart]]).sort().values
        if len(actions) > MAX_ACTIONS:
            raise refusal(_TOO_FINE)
    support = economy.of_laws(lambda law: torch.tensor([law.support.is_discrete, _most(law)]), actions[-1:])[0]
    if not support[0]:
        return actions, on_panels(_finest_edges(quantiles))
    first, last = max(0, int(quantiles.min())), int(min(support[1], quantiles.max()))
    if last - first > MAX_OUTCOMES:
        raise refusal(_TOO_FINE)
    counts = torch.arange(first, last + 1).to(actions)
    return actions, Outcomes(counts, torch.zeros_like(counts), None)


def _most(law: Any) -> float:
    return float(getattr(law.support, "upper_bound", np.inf))


def _finest_edges(quantiles: Tensor) -> Tensor:
    """Edges such that no panel spans more than one of any action's own panels."""
    own = quantiles.sort(1).values.cpu().numpy()
    padded = np.pad(own, ((0, 0), (0, 2)), constant_values=np.inf)
    rows, edges, last = np.arange(len(own)), [own.min()], own.max()
    while edges[-1] < last:
        passed = (own <= edges[-1]).sum(1)
        left, right, beyond = (padded[rows, np.maximum(passed + shift, 0)] for shift in (-1, 0, 1))
        beyond = np.where(np.isfinite(beyond), beyond, 2 * right - left)
        with np.errstate(invalid="ignore", divide="ignore"):
            reach = np.where(passed == 0, beyond, right + (edges[-1] - left) / (right - left) * (beyond - right))
        edges.append(min(last, np.nanmin(reach, initial=np.inf)))
        if len(edges) * PANEL_NODES > MAX_OUTCOMES:
            raise refusal(_TOO_FINE)
    return quantiles.new_tensor(edges)


def split_at_kinks(base: Outcomes, current: Outcomes, index: Tensor, ends: tuple[float, float]) -> Outcomes:
    """`base`, with panels that end where the wage meets its floor or cap, and shrink towards there."""
    if base.edges is None:
        return base
    extra = [base.edges]
    for end in ends:
        gap = (index - end).clamp(-1e100, 1e100)
        left = ((gap[:-1] > 0) != (gap[1:] > 0)).nonzero()[:8, 0]
        kinks = torch.lerp(current.x[left], current.x[left + 1], gap[left] / (gap[left] - gap[left + 1]))
        width = base.edges.diff()[(torch.bucketize(kinks, base.edges) - 1).clamp_min(0)]
        steps = kinks.new_tensor([0, *(sign * 4.0**-power for sign in (-1, 1) for power in range(1, 6))])
        extra.append((kinks[:, None] + width[:, None] * steps).flatten())
    return on_panels(torch.cat(extra).clamp(base.edges[0], base.edges[-1]).unique())
