"""Any law as a mixture of branches, in each of which the outcome is a function of independent simple laws."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D

from contract_lab.core.errors import InputError
from contract_lab.noise.applied_laws import Empirical, Joint, Mixture, Sure
from contract_lab.noise.families import is_monotone_image
from contract_lab.noise.laws import shape_of, support_of, unwrapped

MAX_BRANCHES = 32  # past this, which component applies is one more random entry
MAX_LISTED = 2**18  # outcomes of a multinomial law
MAX_TRIALS = 512  # of a multinomial law with more outcomes than that, whose trials are then drawn one by one


@dataclass(frozen=True)
class Branch:
    """`blocks` are independent laws; each has independent entries, or is an `Empirical` or a `Multinomial`."""

    blocks: list[Any]
    assemble: Callable[[Sequence[Tensor]], Tensor]  # a value of each block -> the outcome
    chance: Any = 1.0

    def then(self, function: Callable[[Tensor], Tensor]) -> Branch:
        return Branch(self.blocks, lambda values: function(self.assemble(values)), self.chance)


def is_continuous(block: Any) -> bool:
    return not support_of(block).is_discrete


def block_shape(block: Any) -> torch.Size:
    """Of a block's value."""
    return torch.Size(block.data.shape[1:]) if isinstance(block, Empirical) else shape_of(block)


def branches_of(law: Any, split: bool = True) -> list[Branch]:
    """With `split` false there is one branch, in which mixtures pick their component by a block of its own."""
    law = unwrapped(law)
    if isinstance(law, Joint):
        parts = [branches_of(part, split) for part in law.laws]
        if math.prod(map(len, parts)) > MAX_BRANCHES:
            return branches_of(law, False)
        return [_together(chosen, _side_by_side) for chosen in itertools.product(*parts)]
    if isinstance(law, Mixture | D.MixtureSameFamily):
        return _mixed(law, split)
    if isinstance(law, D.TransformedDistribution) and not _is_simple_image(law):
        return [branch.then(D.ComposeTransform(law.transforms)) for branch in branches_of(law.base_dist, split)]
    return [_single(law)]


def _is_simple_image(law: Any) -> bool:
    if isinstance(law, D.HalfNormal | D.HalfCauchy):  # folded, but with a quantile of their own
        return True
    base = law.base_dist
    plain = not isinstance(base, Mixture | D.MixtureSameFamily) and not base.event_shape and is_continuous(base)
    return (
        plain and is_monotone_image(law) and (not isinstance(base, D.TransformedDistribution) or _is_simple_image(base))
    )


def _single(law: Any) -> Branch:
    shape = shape_of(law)
    if isinstance(law, Sure):
        return Branch([], lambda values: law.value)
    if isinstance(law, Empirical):
        return Branch([law], lambda values: law.outcome(values[0]))
    if isinstance(law, D.MultivariateNormal | D.LowRankMultivariateNormal):
        factor = law.scale_tril
        return Branch([D.Normal(torch.zeros(shape), 1.0)], lambda z: law.loc + (factor @ z[0][..., None])[..., 0])
    if isinstance(law, D.Dirichlet):
        return _stick_breaking(law.concentration)
    if isinstance(law, D.Categorical):
        return Branch([law], lambda values: values[0].long())
    if isinstance(law, D.OneHotCategorical):
        return Branch([D.Categorical(law.probs)], lambda values: _one_hot(values[0], shape[-1]))
    if isinstance(law, D.Multinomial):
        return _multinomial(law)
    if law.event_shape and not law.has_enumerate_support:
        cure = "build vector noise from independent laws, as a tuple or a TransformedDistribution, or in the utilities."
        raise InputError("noise", type(law).__name__, cure)
    return Branch([law], lambda values: values[0])


def _one_hot(index: Tensor, size: int) -> Tensor:
    return (index[..., None] == torch.arange(size)).double()


def _stick_breaking(concentration: Tensor) -> Branch:
    """Each share is a beta-distributed part of what the earlier ones left."""
    later = concentration.flip(-1).cumsum(-1).flip(-1)[..., 1:]

    def assemble(values: Sequence[Tensor]) -> Tensor:
        shares, left = [], torch.ones(concentration.shape[:-1])
        for part in values[0].unbind(-1):
            shares.append(left * part)
            left = left * (1 - part)
        return torch.stack([*shares, left], -1)

    return Branch([D.Beta(concentration[..., :-1], later)], assemble)


def _multinomial(law: Any) -> Branch:
    trials, size = int(law.total_count), law.event_shape[0]
    if math.comb(trials + size - 1, size - 1) <= MAX_LISTED:
        blocks = [D.Multinomial(trials, probs) for probs in law.probs.reshape(-1, size)]
        return Branch(blocks, lambda values: torch.stack(list(values)).reshape(shape_of(law)))
    if trials > MAX_TRIALS:
        cure = f"it has over {MAX_LISTED:,} outcomes; merge categories, or use its normal approximation."
        raise InputError("noise.total_count", trials, cure)
    draws = D.Categorical(law.probs.expand(trials, *law.probs.shape))
    return Branch([draws], lambda values: _one_hot(values[0], size).sum(0))


def _side_by_side(outcomes: list[Tensor]) -> Tensor:
    return torch.cat([x.reshape(-1).double() for x in outcomes])


def _together(parts: Sequence[Branch], combine: Callable[[list[Tensor]], Tensor]) -> Branch:
    """Independent branches as one, whose outcome is `combine` of theirs."""
    starts = [0, *itertools.accumulate(len(part.blocks) for part in parts)]

    def assemble(values: Sequence[Tensor]) -> Tensor:
        return combine([part.assemble(values[i:j]) for part, i, j in zip(parts, starts, starts[1:], strict=False)])

    return Branch([block for part in parts for block in part.blocks], assemble, math.prod(x.chance for x in parts))


def _mixed(law: Any, split: bool) -> list[Branch]:
    if isinstance(law, Mixture):
        chances, components = law.chances, law.laws
    else:
        chances, inner = law.mixture_distribution.probs, law.component_distribution
        components = [_part(inner, len(inner.batch_shape) - 1, k) for k in range(inner.batch_shape[-1])]
    shape, entries, count = shape_of(law), law.batch_shape.numel(), len(components)
    chances = chances.expand(*law.batch_shape, count)
    if split and entries == 1:
        found = [
            Branch(branch.blocks, branch.then(lambda x: x.double().expand(shape)).assemble, branch.chance * chance)
            for chance, component in zip(chances.reshape(-1), components, strict=True)
            for branch in branches_of(component)
        ]
        if len(found) <= MAX_BRANCHES:
            return found
    components = [_expanded(component, law) for component in components]
    if split and entries > 1 and count ** min(entries, MAX_BRANCHES) <= MAX_BRANCHES:
        each = [
            Mixture(chance, [functools.reduce(lambda law, i: _part(law, 0, i), index, x) for x in components])
            for chance, index in zip(
                chances.reshape(-1, count), itertools.product(*map(range, law.batch_shape)), strict=True
            )
        ]
        return [branch.then(lambda x: x.reshape(shape)) for branch in branches_of(Joint(each))]

    def pick(outcomes: list[Tensor]) -> Tensor:
        index, x = outcomes[0].reshape(law.batch_shape + (1,) * len(law.event_shape)), outcomes[1].double()
        for k, other in enumerate(outcomes[2:], 1):
            x = torch.where(index == k, other, x)
        return x.expand(shape)

    return [_together([branches_of(part, False)[0] for part in (D.Categorical(chances), *components)], pick)]


def _expanded(component: Any, mixture: Any) -> Any:
    """A component with a draw of its own for each entry of the mixture."""
    if isinstance(component, Sure):
        return Sure(component.value.expand(shape_of(mixture)))
    return component if shape_of(component) == shape_of(mixture) else component.expand(mixture.batch_shape)


def _part(law: Any, dim: int, index: int) -> Any:
    """The law at one index of a batch dimension, built anew from its parameters."""
    law = unwrapped(law)
    if isinstance(law, Sure):
        return Sure(law.value.select(dim, index))
    if isinstance(law, D.Chi2):
        return D.Chi2(law.df.select(dim, index))
    if isinstance(law, D.MultivariateNormal):
        return D.MultivariateNormal(law.loc.select(dim, index), scale_tril=law.scale_tril.select(dim, index))
    if type(law) is D.TransformedDistribution or not type(law).__module__.startswith(
        ("torch.", "contract_lab.noise.laws")
    ):
        cure = "its components cannot be told apart; list them, as in cl.Mixture(chances, [first, second])."
        raise InputError("noise", type(law).__name__, cure)
    given = {name: getattr(law, name).select(dim, index) for name in law.arg_constraints if name != "logits"}
    return type(law)(**given, **({"total_count": law.total_count} if isinstance(law, D.Multinomial) else {}))
