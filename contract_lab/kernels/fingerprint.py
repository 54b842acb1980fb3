"""Everything that a model's functions do, in a form that shows whether they have changed since."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.core.problem import Params, call
from contract_lab.kernels.graph import UntraceableError
from contract_lab.kernels.native import any_failure_is_untraceable
from contract_lab.kernels.tape import leaves
from contract_lab.kernels.trace import PARAMETER, record
from contract_lab.model.batch import Batch
from contract_lab.model.expectations import Model, as_vector, noise_law
from contract_lab.noise.parameters import parameters_of


class Fingerprint(NamedTuple):
    """Of one run in the first lane."""

    path: Hashable
    numbers: tuple[str, ...]  # As text, so that NaN equals NaN.
    constants: tuple[bytes, ...]
    read: frozenset[str]  # The inputs on whose values the path or the numbers depend.

    def holds_for(self, batch: Batch, recorded: Batch) -> bool:
        """Whether every lane of both batches makes these very operations."""
        if not all(name.startswith(PARAMETER) for name in self.read):
            return False
        names = (name.removeprefix(PARAMETER) for name in self.read)
        return all((torch.cat([batch.params[x], recorded.params[x]]) == recorded.params[x][0]).all() for x in names)


def fingerprint(model: Model) -> Fingerprint | None:
    """None for a model whose operations cannot be written down."""

    def the_rest(a: Tensor, t: Tensor, params: Params) -> Tensor:
        """What the integrand may leave out, since a rule can hold a table of the law."""
        problem, shaped = model.problem, model.shaped(a, t)
        of_law = [] if problem.noise is None else [x.value for x in parameters_of(noise_law(problem, *shaped, params))]
        return as_vector([t, *of_law, call(problem.settle, shaped, params) if problem.settle else t])

    try:
        with any_failure_is_untraceable():
            run = record(model, 0, set(), the_rest)
            constants = tuple(
                x.cpu().contiguous().view(torch.uint8).numpy().tobytes() for x in run.tape.constants.values()
            )
    except UntraceableError:
        return None
    if any(isinstance(leaf, Tensor) for step in run.tape.steps for leaf in leaves(step.args)):  # A sparse constant.
        return None
    return Fingerprint(
        run.path, tuple(map(repr, run.tape.numbers)), constants, frozenset(run.fixable() | run.tape.read)
    )
