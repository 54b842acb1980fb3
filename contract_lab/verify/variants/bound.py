"""Bound u1 by weak duality, where the problem is convex once everybody's choice is fixed.

Any multipliers of the right signs give a bound, so nothing here trusts the solver that found them. If nobody has a
choice, the Lagrangian lies below its tangent at the answer. Otherwise the claim is a tree that branches on all the
options of one variant at a time, and so covers every profile. Each leaf has multipliers for `Relaxation`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch

from contract_lab.forms.variants.claim import Branch, Leaf, Tree, VariantsProposal
from contract_lab.forms.variants.convex import ConvexModel, convex_model
from contract_lab.forms.variants.plans import Posed
from contract_lab.forms.variants.population import U1, Population
from contract_lab.forms.variants.relaxation import UNPLACED, Relaxation
from contract_lab.numerics.active_sets import Optima
from contract_lab.numerics.boxes import Bounds
from contract_lab.numerics.tolerances import SLACK
from contract_lab.verify.dual_bound import affine_gain


class Bound(NamedTuple):
    value: float  # It is inf if nothing is established, and -inf if no contract is feasible.
    searched: str = ""
    missing: str | None = None  # Why there is none.


def upper_bound(proposal: VariantsProposal, posed: Posed, found: Optima) -> Bound:
    population, model = posed.population, convex_model(posed.population)
    if isinstance(model, str):
        return Bound(math.inf, missing=model)
    if proposal.tree is None and population.has_options:
        return Bound(math.inf, missing="branch and bound did not get through the profiles; raise outer_steps")
    searched = "a convex program" + " for every profile of choices" * population.has_options + ", by its dual"
    if proposal.tree is None:
        return Bound(_of_tangent(model, posed, found), searched)
    return Bound(_of_tree(population, model, proposal.tree, proposal.cells), searched)


def _of_tangent(model: ConvexModel, posed: Posed, found: Optima) -> float:
    """From the multipliers of the constraints and the rivals. The sides of switches are left free."""
    population, form, algebra = posed.population, posed.population.form, model.variables.algebra
    if population.screening and sorted(population.members(posed.plan.own)) != list(range(population.count)):
        return math.inf
    lower, upper = (limit[0, len(found.x) :] for limit in posed.programs.limits[:2])
    y = np.where(upper > lower, found.y.clip(0), found.y) * np.isfinite(lower)
    y = y if population.screening else y / y[posed.of_totals].sum()  # The worst u1 then drops out.
    weights = (posed.weights.T @ np.append(1.0, y)).reshape(len(posed.cells), -1)[:, population.output_rows]
    items, plan = posed.plan.items(population.has_menu), posed.at(found.x)
    v = model.variables.at(plan.own[: items.max() + 1, : form.m])
    values, slopes = model.tangents(form.lanes(posed.cells), v[items])
    parts = np.where(weights[..., None] == 0, 0.0, weights[..., None] * slopes)
    slope, terms = np.zeros(v.shape), np.zeros(v.shape)
    np.add.at(slope, items, parts.sum(1))
    np.add.at(terms, items, np.abs(parts).sum(1))
    # A slope can cancel within one cell, as where a price equals a cost. Its terms are then those of the steepest.
    terms = np.maximum(terms, found.value_scale / model.variables.sizes(population, plan.own))
    return float((weights * values)[weights != 0].sum()) + _gain(slope, terms, v, algebra.lower, algebra.upper)


def _of_tree(population: Population, model: ConvexModel, tree: Tree, cells: np.ndarray) -> float:
    relaxation = Relaxation(population, model)
    relaxation.cut(tree.cut_lanes, tree.cut_points)
    sizes, u1_scale = relaxation.sizes(cells), population.scales(cells)[U1]

    def bound(node: Branch | Leaf, placed: np.ndarray) -> float:
        if isinstance(node, Leaf):
            return _of_leaf(relaxation, node, placed, sizes, u1_scale)
        if len(node.children) != relaxation.options:
            return math.inf
        is_his = np.arange(population.count) == node.member
        return max(bound(child, np.where(is_his, option, placed)) for option, child in enumerate(node.children))

    return max(bound(tree.root, np.full(population.count, UNPLACED)), 0.0 if population.may_exclude else -math.inf)


def _of_leaf(relaxation: Relaxation, leaf: Leaf, placed: np.ndarray, sizes: np.ndarray, u1_scale: float) -> float:
    weights, needed, equal, _ = (part[leaf.rows] for part in relaxation.rows)
    y, gain = np.where(equal, leaf.multipliers, leaf.multipliers.clip(0)), relaxation.gain * (not leaf.is_infeasible)
    scale = float(np.abs(y) @ np.abs(needed)) if leaf.is_infeasible else u1_scale
    terms = np.maximum(np.abs(gain) + np.abs(y) @ abs(weights), scale / sizes)
    most = _gain(gain + y @ weights, terms, np.zeros(len(gain)), *relaxation.bounds(placed)) - float(y @ needed)
    if leaf.is_infeasible:
        return -math.inf if most < -SLACK * scale else math.inf
    return math.inf if math.isnan(most) else most


def _gain(slopes: np.ndarray, terms: np.ndarray, start: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> float:
    """The most that an affine function gains from a start in a box. `terms` are the sizes of what each slope sums."""
    slope, size, at, low, high = (
        torch.tensor(x).reshape(1, -1) for x in np.broadcast_arrays(slopes, terms, start, lower, upper)
    )
    return float(affine_gain(slope, size, at, Bounds(low, high, size, size))) if np.isfinite(terms).all() else math.inf
