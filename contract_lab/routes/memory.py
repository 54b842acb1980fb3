"""What one solve leaves to the next solve of the same problem at other parameters."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import scipy
import torch
from torch import Tensor

from contract_lab.core.float64 import Promotions
from contract_lab.core.modes import entry_point, promotions
from contract_lab.core.solution import Solution
from contract_lab.forms.claims import WarmStart
from contract_lab.kernels.fingerprint import Fingerprint, fingerprint
from contract_lab.model.batch import Batch
from contract_lab.model.expectations import Model
from contract_lab.numerics.batched import finite


@dataclass(frozen=True)
class Prepared:
    """A model that has been checked, and how to tell whether its functions are still those that were checked."""

    model: Model
    key: Hashable  # The problem's structure and the settings.
    operations: Fingerprint | None
    promotions: Promotions

    @entry_point
    def has_changed(self) -> bool:
        """Whether the functions now do something else, as a closure does when its variables are set anew."""
        self.restore_promotions()
        return fingerprint(self.model) != self.operations

    def restore_promotions(self) -> None:
        promotions().needed |= self.promotions.needed
        promotions().rounded |= self.promotions.rounded

    def serves(self, batch: Batch, key: Hashable) -> bool:
        if key != self.key or self.operations is None:
            return False
        return self.operations.holds_for(batch, self.model.batch) and not self.has_changed()


class _Answers(NamedTuple):
    """Of the lanes that converged. Each field is [lanes, entries]."""

    params: Tensor
    a: Tensor
    t: Tensor


class Memory:
    """Holds no solution, since a solution holds its own solve, and a chain of them would never be freed."""

    def __init__(self) -> None:
        self.prepared: Prepared | None = None
        self._answers: _Answers | None = None
        self._warm = WarmStart()

    def recall(self, batch: Batch, settings: Hashable, build: Callable[[], Model]) -> tuple[Model, WarmStart]:
        """The batch's model, which is built only if the last one does not serve, and where its lanes can start."""
        key, last = (batch.problem.structure, batch.device, settings), self.prepared
        answers = self._answers if last is not None and last.key == key else None
        if last is not None and last.serves(batch, key):
            last.restore_promotions()
            model, warm = last.model.for_batch(batch), self._warm
        else:
            model, warm = build(), WarmStart()
            self.prepared = Prepared(model, key, fingerprint(model), promotions())
        self._answers = answers
        self._warm = dataclasses.replace(warm, answers=None if answers is None else _nearest(answers, batch))
        return model, self._warm

    def keep(self, batch: Batch, solutions: list[Solution]) -> None:
        """Remember the answers that are points of the batch's boxes, which a menu or a free wage is not."""
        lanes = [lane for lane, x in enumerate(solutions) if x.converged and x.t.numel() == batch.m]
        if not lanes:
            return
        a, t = (torch.stack([getattr(solutions[lane], key).flatten() for lane in lanes]) for key in "at")
        a = batch.action.lower[lanes] if batch.problem.action is None else a
        if a.shape[1] == batch.n:
            self._answers = _Answers(batch.flat_params[lanes], a, t)

    def distrust(self) -> None:
        """Have the next solve check the model again."""
        if self.prepared is not None:
            self.prepared = dataclasses.replace(self.prepared, key=None)


def _nearest(answers: _Answers, batch: Batch) -> tuple[Tensor, Tensor]:
    """For each lane, the answer at the nearest parameters, moved into its boxes. So lanes may come and go."""
    old, new = finite(answers.params), finite(batch.flat_params)
    spread = finite(old.amax(0) - old.amin(0))
    varied, row = spread > 0, torch.zeros_like(batch.lanes)
    if varied.any():
        known, asked = (finite(x[:, varied] / spread[varied]).cpu().numpy() for x in (old, new))
        row = row.new_tensor(scipy.spatial.KDTree(known).query(asked, p=1)[1])
    return batch.action.clamp(answers.a[row]), batch.contract.clamp(answers.t[row])
