"""A bound on u1 where the program for all the variants is convex.

That is established from the model's graph: nobody has a choice to make or may be left out, u2 and the constraints are
linear in the contract, and u1 is a concave quadratic. The Lagrangian then lies below its tangent at the answer.
"""

from __future__ import annotations

import math

import numpy as np
import torch

from contract_lab.forms.variants.plans import Posed
from contract_lab.forms.variants.population import Population
from contract_lab.kernels.derivatives import are_linear, slopes
from contract_lab.kernels.graph import ZERO
from contract_lab.kernels.switches import find_switches
from contract_lab.model.expectations import PRINCIPAL
from contract_lab.numerics.active_sets import Optima
from contract_lab.numerics.boxes import Bounds
from contract_lab.numerics.tolerances import ROUNDING
from contract_lab.verify.dual_bound import affine_gain


def missing_premise(population: Population, cells: np.ndarray) -> str | None:
    form, graph, contract = population.form, population.form.graph, population.form.trace.contract
    if population.can_act or population.choices > 1 or population.may_exclude:
        return "what each is asked to do was searched for"
    if find_switches(graph, form.trace.outputs, set(contract)) or form.model.problem.noise is not None:
        return "the model has noise, a kink or a jump"
    gradient = slopes(graph, form.trace.outputs[PRINCIPAL], set(contract))
    hides_slopes = any(graph.nodes[node][0] == "detach" for node in graph.reachable(form.trace.outputs))
    if hides_slopes or not (population.has_linear_rows and are_linear(graph, gradient.values(), set(contract))):
        return "u1 is not seen to be quadratic in the contract, and u2 and the constraints linear"
    rows = (slopes(graph, gradient.get(x, ZERO), set(contract)) for x in contract)
    hessian = [row.get(y, ZERO) for row in rows for y in contract]
    curvatures = np.linalg.eigvalsh(form.function(hessian)(cells).reshape(-1, form.m, form.m))
    return None if curvatures.max() <= ROUNDING * np.abs(curvatures).max() else "u1 is not concave in the contract"


def dual_bound(posed: Posed, found: Optima) -> float:
    """From the multipliers of any of the rows, each given its right sign. It is infinite if they prove nothing."""
    programs, count = posed.programs, len(found.x)
    (lower, upper), systems = (limit[0, count:] for limit in programs.limits[:2]), programs.systems
    y = np.where(upper > lower, found.y.clip(0), found.y)[None]
    at = programs.derivatives(np.zeros(1, int), found.x[None], y)
    slope = at.gradient + systems.transposed_times(at.jacobian, y)
    terms = np.abs(at.gradient) + systems.transposed_times(np.abs(at.jacobian), np.abs(y))
    # A slope can cancel within one cell, as where a price equals a cost. Its terms are then those of the steepest.
    terms = np.maximum(terms, found.value_scale / programs.sizes.at(found.x[None]))
    box = Bounds(*map(torch.from_numpy, (*programs.box(), terms, terms)))
    gain = float(affine_gain(torch.from_numpy(slope), torch.from_numpy(terms), torch.from_numpy(found.x[None]), box))
    return float(at.value[0] + y[0] @ (at.rows[0] - lower)) + gain if math.isfinite(gain) else math.inf
