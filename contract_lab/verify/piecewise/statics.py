"""Comparative statics on a piece: central differences of its optimum, which Newton's method finds to rounding."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
import torch

from contract_lab.core.solution import Statics
from contract_lab.forms.piecewise.pieces import Pieces
from contract_lab.model.batch import Batch
from contract_lab.numerics.active_sets import finish
from contract_lab.numerics.tolerances import PARAMETER_NUDGE
from contract_lab.verify.piecewise.neighbourhood import Neighbourhood


@dataclass(frozen=True)
class Sensitivity:
    pieces: Pieces
    at: Neighbourhood

    def __call__(self, name: str) -> Statics:
        model, lane = self.pieces.form.model, int(self.pieces.form.lanes(self.at.point[None])[0])
        problem, value = model.batch.problems[lane], np.asarray(model.batch.problems[lane].params[name], float)
        steps = PARAMETER_NUDGE * np.where(value == 0, 1.0, np.abs(value)).ravel()
        nudged = [value + nudge.reshape(value.shape) for nudge in (*np.diag(steps), *np.diag(-steps))]
        problems = [dataclasses.replace(problem, params={**problem.params, name: x[()]}) for x in nudged]
        batch = Batch(problems, [model.batch.seeds[lane]] * len(problems), model.batch.device)
        pieces = Pieces(self.pieces.form.for_model(model.for_batch(batch)))

        points = np.tile(self.at.point, (len(batch), 1))
        points[:, pieces.form.head.lane] = np.arange(len(batch))[:, None]
        programs, x = pieces.posed(points)
        found = finish(programs, x, np.tile(self.at.found.y, (len(batch), 1)))
        t, a = batch.tensor(found.x[:, : batch.m]), batch.tensor(found.x[:, batch.m : batch.m + batch.n])
        reported = pieces.form.model.settle(batch.lanes, a, t), a, batch.tensor(found.value)[:, None]
        slopes = (torch.sub(*part.chunk(2)).T / batch.tensor(2 * steps) for part in reported)
        shapes = problem.contract_box.shape, problem.action_box.shape, ()
        return Statics(*(part.reshape((*shape, *value.shape)) for part, shape in zip(slopes, shapes, strict=True)))
