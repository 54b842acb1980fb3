"""The conditions for comparative statics of a large problem, with the agent's response substituted in."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.errors import InputError
from contract_lab.core.settings import Newton
from contract_lab.core.solution import Statics
from contract_lab.forms.large.agent import FINEST_RESPONSE
from contract_lab.forms.large.curvature import COARSE, Curvature
from contract_lab.forms.large.lane import Lane, Programs, Roots
from contract_lab.forms.large.program import Iterate, PrincipalAt, Stage
from contract_lab.forms.large.scales import measure
from contract_lab.model.batch import Batch
from contract_lab.model.expectations import Model
from contract_lab.numerics.faces import Face, face_of
from contract_lab.numerics.krylov import Krylov
from contract_lab.numerics.sensitivity import BALANCED, Products
from contract_lab.verify.statics import Nearby, matrix_free_statics

MAX_STATICS_ENTRIES = 10**7
STATICS_STIFFNESS = 1e3  # of the penalties: a round gains three digits, and CG's system stays well conditioned
PRODUCT_ACCURACY = BALANCED / STATICS_STIFFNESS  # of the solves inside a product, whose error the penalties magnify


@dataclass(frozen=True)
class Sensitivity:
    """The statics of one lane, worked out when asked for."""

    model: Model
    settings: Newton
    index: int
    roots: Roots
    iterate: Iterate

    @torch.no_grad()
    def __call__(self, name: str) -> Statics:
        batch, problem = self.model.batch, self.model.batch.problems[self.index]
        value = np.asarray(problem.params[name])
        if value.size * (batch.n + batch.m) > MAX_STATICS_ENTRIES:
            raise InputError("statics", name, f"the answer would pass {MAX_STATICS_ENTRIES:,} entries; use a scalar.")
        at = PrincipalAt(self.stage(), self.iterate, FINEST_RESPONSE)
        products = products_at(at)
        return matrix_free_statics(value, products, functools.partial(self._nearby, at, products.face, name))

    def stage(self, /, **changes: np.ndarray) -> Stage:
        """This lane alone, with these parameters changed."""
        batch, problem = self.model.batch, self.model.batch.problems[self.index]
        problem = dataclasses.replace(problem, params={**problem.params, **changes})
        model = self.model.for_batch(Batch([problem], [batch.seeds[self.index]], batch.device))
        model.problem = problem  # The lane takes any projection from it, and that may depend on the parameter.
        return Stage.of(Lane(model, self.settings, 0, Programs(compile=False)).by_density().with_roots(self.roots))

    def _nearby(self, at: PrincipalAt, face: Face, name: str, value: np.ndarray) -> Nearby:
        """Actions that are held go to where their bounds or their target now are, and the agent adjusts the rest."""
        stage, old = self.stage(**{name: value}), at.iterate
        lane = stage.lane
        a = lane.action.project(old.a) if lane.target is None else lane.target
        if old.pins is not None and lane.target is None:
            a = lane.action.on_sides(old.pins, a)
        x = face.carried(at.x, at.stage.choice, stage.choice)
        start = dataclasses.replace(old, x=x, a=a, multipliers=at.multipliers, penalties=0 * at.multipliers)
        there = PrincipalAt(stage, start, FINEST_RESPONSE)
        return Nearby(x, there.gradient, there.rows, functools.partial(_reported, there))


def products_at(at: PrincipalAt) -> Products:
    metric = measure(Curvature(at, COARSE))
    penalties = STATICS_STIFFNESS / metric.softness * (at.equal | (at.multipliers > 0))
    stiff = at.reweighed(at.multipliers + penalties * at.rows, penalties)  # This implies the same multipliers.
    curvature, space = Curvature(stiff, PRODUCT_ACCURACY), at.stage.choice
    # The solver sets the residual that it needs, so the Krylov method is given no limit of its own.
    krylov = Krylov(at.stage.lane.settings.cg_steps, 1.0, metric.root**2 if space.projection is None else None)
    return Products(
        hessian=lambda move: curvature.along(curvature.move(move), with_penalties=False),
        jacobian=lambda move: curvature.row_changes(curvature.move(move)),
        transposed=lambda weights: at.through_response(*at.pull_back(0.0, weights), PRODUCT_ACCURACY)[0],
        penalties=penalties,
        face=face_of(space, at.x, at.gradient, curvature.times, krylov, None),
    )


def _reported(start: PrincipalAt, move: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The Lagrangian stands for u1, as it changes alike and is stationary."""
    lane = start.stage.lane
    at, problem = start.moved(lane.contract.project(start.x + move), FINEST_RESPONSE), lane.model.problem
    a = lane.stated_action(at.a)
    t = lane.model.settle(lane.model.batch.lanes, a[None], lane.stated(at.x)[None])[0]
    return t.reshape(problem.contract_box.shape), a.reshape(problem.action_box.shape), t.new_tensor(at.value)
