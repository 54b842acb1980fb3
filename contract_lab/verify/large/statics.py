"""Comparative statics without a Hessian: Newton's method from the solution, at a nudged parameter on either side."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.errors import InputError
from contract_lab.core.settings import Newton
from contract_lab.core.solution import Statics
from contract_lab.forms.large.agent import FINEST_RESPONSE
from contract_lab.forms.large.curvature import COARSE, Curvature, newton_point
from contract_lab.forms.large.lane import Lane, Programs, Roots
from contract_lab.forms.large.program import Iterate, PrincipalAt, Stage
from contract_lab.forms.large.scales import measure
from contract_lab.model.batch import Batch
from contract_lab.model.expectations import Model
from contract_lab.numerics.tolerances import PARAMETER_NUDGE

MAX_STATICS_ENTRIES = 10**7
STATICS_STIFFNESS = 1e3  # of the penalties: a round gains three digits, and Newton's system stays well conditioned
STATICS_ROUNDS = 12
SOLVE_ACCURACY = 1e-7  # of a Newton step, which is about as long as the nudge
UNSEEN_MOVE = 1e-12  # in sizes: a step that no longer shows in the differences


@dataclass(frozen=True)
class Sensitivity:
    """The statics of one lane. Central differences also carry any bound that moves with the parameter."""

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
        columns = []
        for index in np.ndindex(value.shape):
            nudge = np.zeros_like(value)
            nudge[index] = PARAMETER_NUDGE * (abs(value[index]) or 1.0)
            ahead, behind = (self._optimum(self._stage(name, value + sign * nudge)) for sign in (1, -1))
            columns.append((ahead - behind) / (2 * nudge[index]))
        t, a, u1 = torch.stack(columns, 1).split([batch.m, batch.n, 1])
        shapes = problem.contract_box.shape, problem.action_box.shape, ()
        return Statics(*(x.reshape((*shape, *value.shape)) for x, shape in zip((t, a, u1), shapes, strict=True)))

    def _stage(self, name: str, value: np.ndarray) -> Stage:
        batch, problem = self.model.batch, self.model.batch.problems[self.index]
        problem = dataclasses.replace(problem, params={**problem.params, name: value})
        model = self.model.for_batch(Batch([problem], [batch.seeds[self.index]], batch.device))
        return Stage.of(Lane(model, self.settings, 0, Programs(compile=False)).with_roots(self.roots))

    def _start(self, stage: Stage) -> Iterate:
        """The solution, with the pinned actions where their bounds or their target now are."""
        lane, old = stage.lane, self.iterate
        a = lane.action.project(old.a) if lane.target is None else lane.target
        if old.pins is not None and lane.target is None:
            a = lane.action.on_sides(old.pins, a)
        return dataclasses.replace(old, x=lane.contract.project(old.x), a=a)

    def _optimum(self, stage: Stage) -> Tensor:
        """(t, a, u1), with the same actions pinned."""
        lane, at = stage.lane, PrincipalAt(stage, self._start(stage), FINEST_RESPONSE)
        metric = measure(Curvature(at, COARSE))
        iterate = dataclasses.replace(at.iterate, penalties=STATICS_STIFFNESS / metric.softness)
        at = PrincipalAt(stage, iterate, FINEST_RESPONSE)
        for _ in range(STATICS_ROUNDS):
            x = lane.contract.project(at.x + newton_point(at, metric.root).face.newton_step(SOLVE_ACCURACY).x)
            moved, at = lane.contract.distance(at.x, x), at.moved(x, FINEST_RESPONSE)
            if moved <= UNSEEN_MOVE or not len(at.rows):
                break
            at = PrincipalAt(stage, dataclasses.replace(at.iterate, multipliers=at.multipliers), FINEST_RESPONSE)
        a = lane.stated_action(at.a)
        t = lane.model.settle(lane.model.batch.lanes, a[None], lane.stated(at.x)[None])[0]
        return torch.cat([t, a, t.new_tensor([at.value])])
