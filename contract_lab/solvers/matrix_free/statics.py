"""Comparative statics without a Hessian: one more Newton system, with the parameter's push as its right-hand side."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.errors import InputError
from contract_lab.core.solution import Statics
from contract_lab.model.batch import Batch
from contract_lab.solvers.implicit import Face
from contract_lab.solvers.matrix_free.objective import PrincipalAt, Stage, State
from contract_lab.solvers.matrix_free.runs import row_scales
from contract_lab.solvers.tensors import TINY

MAX_STATICS_ENTRIES = 10**7
NUDGE = 1e-5


@dataclass(frozen=True)
class Sensitivity:
    """The statics of the single run in `stage`.

    The optimality conditions are differentiated in the parameter by central differences, which also carries any
    bound that moves with it; the Newton system at the solution then turns that into the optimum's derivative.
    """

    stage: Stage
    state: State
    t: Tensor

    @torch.no_grad()
    def __call__(self, name: str) -> Statics:
        problem = self.stage.model.batch.problems[int(self.stage.lanes)]
        value = np.asarray(problem.params[name])
        if value.size * (self.t.numel() + self.state.a.numel()) > MAX_STATICS_ENTRIES:
            raise InputError("statics", name, f"the answer would pass {MAX_STATICS_ENTRIES:,} entries; use a scalar.")
        columns = []
        for index in np.ndindex(value.shape):
            nudge = np.zeros_like(value)
            nudge[index] = NUDGE * (abs(value[index]) or 1.0)
            ahead, behind = (self._predicted(name, value + sign * nudge) for sign in (1, -1))
            columns.append((ahead - behind) / (2 * nudge[index]))
        t, a, u1 = torch.stack(columns, 1).split([self.t.numel(), self.state.a.numel(), 1])
        shapes = problem.contract_box.shape, problem.action_box.shape, ()
        return Statics(*(x.reshape((*shape, *value.shape)) for x, shape in zip((t, a, u1), shapes, strict=True)))

    def _predicted(self, name: str, value: np.ndarray) -> Tensor:
        """(t, a, u1) one exact Newton step from the solution, under another value of the parameter."""
        old, lane = self.stage.model, int(self.stage.lanes)
        problem = dataclasses.replace(old.batch.problems[lane], params={**old.batch.problems[lane].params, name: value})
        model = old.for_batch(Batch([problem], [old.batch.seeds[lane]], old.batch.device))
        nodes = self.stage.nodes[old.batch.seed_index[lane], None] if len(self.stage.nodes) > 1 else self.stage.nodes
        stage = dataclasses.replace(
            self.stage, model=model, lanes=model.batch.lanes, nodes=nodes, product_residual=1e-11
        )
        state, t = dataclasses.replace(self.state), stage.contract.project(self.t)
        if model.batch.target is not None:
            state.a = model.batch.target
        at = PrincipalAt(stage, state, t)
        if state.multipliers is not None:  # a mild penalty keeps the system well conditioned
            scales, worth = row_scales(at)
            state.penalties = torch.minimum(state.penalties, 1e3 * worth[:, None] / scales**2)  # type: ignore[arg-type]
            at = PrincipalAt(stage, state, t)
        for _ in range(1 if state.multipliers is None else 30):
            t = stage.contract.project(t + Face(stage.contract, t, at, stage.settings.cg_steps).newton_step(1e-9).x)
            at = PrincipalAt(stage, state, t)
            if state.multipliers is not None:
                change, state.multipliers = (at.multipliers - state.multipliers).norm(), at.multipliers
                if change <= 1e-11 * at.multipliers.norm() + TINY:
                    break
                at = PrincipalAt(stage, state, t)
        a = at.a.detach()
        return torch.cat([model.settle(stage.lanes, a, t)[0], a[0], at.outputs.detach()[0, :1]])
