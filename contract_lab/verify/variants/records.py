"""What a solution says beyond its contract: which constraints, scenarios and pairs bind, and who is bunched."""

from __future__ import annotations

import collections
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
import torch

from contract_lab.core.solution import Solution
from contract_lab.core.variant_solutions import RobustSolution, ScreeningSolution
from contract_lab.forms.piecewise.climbing import HOLDING
from contract_lab.forms.variants.plans import Posed
from contract_lab.forms.variants.population import U1, U2, Population
from contract_lab.numerics.active_sets import Optima

SAME_ITEM = 1e-6  # distance in sizes

Record = Callable[..., Solution]  # It takes the fields that every solution has.


def active_constraints(posed: Posed, found: Optima) -> dict[str, float]:
    """The constraints that have a multiplier: on the mean, and then for single variants."""
    population, own = posed.population, posed.plan.own
    names, members = np.array(population.form.model.constraint_names, str), population.members(own)
    active = dict(zip(names[population.on_the_mean].tolist(), found.y[posed.of_totals].tolist(), strict=False))
    by_cell = posed.by_cell(np.append(np.zeros(len(found.x)), _binding(found)))
    each = by_cell[: len(own), posed.places.shape[1] + population.pieces.constraint_rows]
    for cell, row in zip(*each.nonzero(), strict=True):
        active[f"{names[row]} in {population.variants.noun} {members[cell]}"] = float(each[cell, row])
    return active


def record_of(posed: Posed, found: Optima, cells: np.ndarray, outputs: np.ndarray) -> Record:
    """From the cells of all who are served, and the model's outputs in them."""
    population, plan, y = posed.population, posed.plan, _binding(found)
    served, planned = population.members(cells), population.members(plan.own)
    u1, u2 = np.zeros(population.count), population.reservation.copy()
    u1[served], u2[served] = outputs[:, U1], outputs[:, U2]
    if population.screening is None:
        weights = np.bincount(planned, y[posed.of_totals], population.count)
        return _with_fields(RobustSolution, each_u1=u1, u2=u2, weights=weights)
    pairs = collections.defaultdict[tuple[int, int], float](float)
    rivals = population.members(plan.rivals).tolist(), planned[plan.owners].tolist(), y[posed.of_rivals].tolist()
    for tempted, owner, multiplier in zip(*rivals, strict=True):
        if multiplier and tempted != owner and population.has_menu:
            pairs[tempted, owner] += multiplier
    return _with_fields(
        ScreeningSolution,
        each_u1=u1,
        u2=u2,
        served=np.isin(np.arange(population.count), served),
        rents=u2 - population.reservation,
        bunches=_bunches(population, cells),
        binding_pairs=dict(sorted(pairs.items())),
    )


def record_of_empty_menu(population: Population) -> Record:
    zeros, u2 = np.zeros(population.count), population.reservation
    return _with_fields(
        ScreeningSolution, each_u1=zeros, u2=u2, served=zeros > 0, rents=zeros, bunches=(), binding_pairs={}
    )


def _with_fields(kind: Record, **own: Any) -> Record:
    own = {name: torch.tensor(x) if isinstance(x, np.ndarray) else x for name, x in own.items()}
    return lambda **shared: kind(**shared | own)


def _binding(found: Optima) -> np.ndarray:
    """The rows' multipliers, with 0 for those that only rounding keeps from it."""
    return np.where(np.abs(found.pressure[len(found.x) :]) > HOLDING, found.y, 0.0)


def _bunches(population: Population, cells: np.ndarray) -> tuple[tuple[int, ...], ...]:
    items = cells[:, : population.form.m]
    items = items / population.form.contract_box(cells)[1].at(items).max(0)
    near = scipy.spatial.KDTree(items).query_ball_point(items, SAME_ITEM, p=np.inf)
    members = population.members(cells)
    return tuple(sorted({tuple(sorted(members[places].tolist())) for places in near if len(places) > 1}))
