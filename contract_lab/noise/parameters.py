"""The parameters that a law was given, each with the limit that it must keep."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from torch import Tensor
from torch.distributions import Distribution, constraints

from contract_lab.noise.laws import states


class Parameter(NamedTuple):
    owner: str  # the law's class
    name: str
    value: Tensor
    limit: Any  # a constraint of torch.distributions


def parameters_of(law: Any) -> Iterator[Parameter]:
    """Its own, then those of the laws inside it."""
    given = vars(law)
    for name, limit in law.arg_constraints.items() if states(law, "arg_constraints") else ():
        if isinstance(given.get(name), Tensor) and not constraints.is_dependent(limit):
            yield Parameter(type(law).__name__, name, given[name], limit)
    for held in given.values():
        for inner in held if isinstance(held, list | tuple) else [held]:
            if isinstance(inner, Distribution):
                yield from parameters_of(inner)
