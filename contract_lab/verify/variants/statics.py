"""Comparative statics with the binding variants and rivals held: central differences of the exact optimum."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from contract_lab.core.errors import InputError
from contract_lab.core.solution import Statics
from contract_lab.forms.variants.claim import VariantsProposal
from contract_lab.forms.variants.members import lanes_of
from contract_lab.forms.variants.plans import Posed
from contract_lab.model.batch import Batch
from contract_lab.numerics.active_sets import Optima, finish
from contract_lab.numerics.tolerances import PARAMETER_NUDGE


@dataclass(frozen=True)
class Sensitivity:
    proposal: VariantsProposal
    posed: Posed
    found: Optima

    @np.errstate(all="ignore")
    def __call__(self, name: str) -> Statics:
        variants, claim = self.posed.population.variants, self.proposal.candidates[0]
        if name in variants.table:
            raise InputError("statics", name, f"it differs by {variants.noun}; name a parameter that all share.")
        value = np.asarray(variants.params[name], float)
        steps = PARAMETER_NUDGE * np.where(value == 0, 1.0, np.abs(value)).ravel()
        nudges = np.diag(steps).reshape(-1, *value.shape)
        slopes = np.column_stack([self._at(name, value + x) - self._at(name, value - x) for x in nudges]) / (2 * steps)
        a_shape = claim.a.shape if variants.action is not None else (len(claim.a), 0)
        parts = torch.from_numpy(slopes).split([claim.t.numel(), claim.a.numel(), 1])
        t, a, u1 = parts[0], parts[1][: int(np.prod(a_shape))], parts[2]
        return Statics(
            t.reshape((*claim.t.shape, *value.shape)), a.reshape((*a_shape, *value.shape)), u1.reshape(value.shape)
        )

    def _at(self, name: str, value: np.ndarray) -> np.ndarray:
        """The contracts, the actions and u1, flattened. A choice stays as it is, and a type left out has NaN."""
        old, cells = self.posed.population, self.proposal.cells
        if self.proposal.serves_nobody:
            claim = self.proposal.candidates[0]
            return np.hstack([claim.t.flatten(), claim.a.flatten(), 0.0])
        variants, model = old.variants.with_params({name: value[()]}), old.form.model
        problems = lanes_of(variants).problems
        population = old.for_model(model.for_batch(Batch(problems, model.batch.seeds)), variants)
        form, posed = population.form, Posed(population, self.posed.at(self.found.x))
        found = finish(posed.programs, posed.x, self.found.y[None]).each()[0]
        own, members = posed.at(found.x).own, population.members(cells)
        a, t = (np.full((population.count, size), np.nan) for size in (variants.action_box.size, form.m))
        t[members], a[members] = own[:, : form.m] if population.has_menu else own[0, : form.m], 0.0
        if population.can_act:
            heads = form.heads(form.lanes(cells), t[members])
            a[members] = population.pieces.climber.walk(heads, form.action(cells)).responses[:, : form.n]
            a[population.members(own)] = form.action(own)
        return np.hstack([t.ravel() if population.has_menu else own[0, : form.m], a.ravel(), found.value])
