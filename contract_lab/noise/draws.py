"""How a sample of uniform numbers becomes values of one block of the noise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from contract_lab.core.modes import IN_FLOAT64
from contract_lab.noise import counts
from contract_lab.noise.branches import block_shape
from contract_lab.noise.families import Standard, sampled_family

Drawn = tuple[Tensor, Tensor]  # z, or the value of a discrete block; and its weight


class Draw:
    uniforms: int  # that it takes
    gives_outcomes: ClassVar[bool] = False  # of a continuous block, in place of z

    @property
    def width(self) -> int:
        """Of its part of the table."""
        return self.uniforms

    def table(self, u: Tensor) -> Tensor:
        return u

    def placer(self, block: Any, normalised: bool) -> Callable[[Tensor], Drawn]:
        raise NotImplementedError


@dataclass(frozen=True)
class ByQuantile(Draw):
    """If the law of z varies, the quantile is that of `reference`, and each draw is weighted by the ratio to it."""

    uniforms: int
    quantile: Callable[[Tensor], Tensor]
    reference: Standard | None = None

    def table(self, u: Tensor) -> Tensor:
        return self.quantile(u)

    def placer(self, block: Any, normalised: bool) -> Callable[[Tensor], Drawn]:
        reference, shape = self.reference, block.batch_shape
        if reference is None:
            return lambda row: (row.reshape(shape), torch.ones(()))
        standard = sampled_family(block).standard
        scale = reference.total() / standard.total()

        def place(row: Tensor) -> Drawn:
            z = row.reshape(shape)
            return z, (scale * standard.density(z) / reference.density(z)).prod()

        return place


@dataclass(frozen=True)
class ByFixedQuantile(Draw):
    """A law that never changes, so that its outcomes are worked out once, in the table."""

    uniforms: int
    quantile: Callable[[Tensor], Tensor]
    outcome: Callable[[Tensor], Tensor]
    shape: torch.Size
    device: torch.device
    gives_outcomes = True

    def table(self, u: Tensor) -> Tensor:
        with IN_FLOAT64, torch.no_grad():
            z = self.quantile(u).to(self.device).reshape(-1, *self.shape)
            with self.device:
                return self.outcome(z).cpu().reshape(u.shape)

    def placer(self, block: Any, normalised: bool) -> Callable[[Tensor], Drawn]:
        return lambda row: (row.reshape(self.shape), torch.ones(()))


@dataclass(frozen=True)
class ByImportance(Draw):
    """One number, drawn from a Student t with two degrees of freedom and weighted by the density."""

    uniforms: int = 1

    def placer(self, block: Any, normalised: bool) -> Callable[[Tensor], Drawn]:
        standard = sampled_family(block).standard
        scale = 1 / standard.total() if normalised else 1.0

        def place(row: Tensor) -> Drawn:
            u = row.reshape(block.batch_shape)
            z = (2 * u - 1) / torch.sqrt(2 * u * (1 - u))
            z = torch.clamp(z, torch.as_tensor(standard.lower), torch.as_tensor(standard.upper))
            return z, (scale * standard.density(z) * (2 + z * z) ** 1.5).prod()

        return place


@dataclass(frozen=True)
class ByMass(Draw):
    """The outcome at which the masses, added in order, pass the uniform. Its weight is 1, with the score as slope."""

    uniforms: int
    listing: Callable[[Any], tuple[Tensor, Tensor]]  # block -> outcomes [K, *batch, *event], masses [K, *batch]

    def placer(self, block: Any, normalised: bool) -> Callable[[Tensor], Drawn]:
        outcomes, masses = self.listing(block)
        upto = masses.detach().cumsum(0)
        upto = upto / upto[-1]
        before = torch.cat([torch.zeros_like(upto[:1]), upto[:-1]])

        def place(row: Tensor) -> Drawn:
            u = row.reshape(masses.shape[1:])
            chosen = ((before <= u) & (u < upto)).double()
            mass = (chosen * masses).sum(0)
            value = (chosen.reshape(*chosen.shape, *[1] * (outcomes.dim() - chosen.dim())) * outcomes).sum(0)
            return value.reshape(block_shape(block)), (mass / mass.detach()).prod()

        return place


@dataclass(frozen=True, eq=False)
class ByFixedMass(Draw):
    """Masses that never change, so that the table can hold the outcomes themselves."""

    uniforms: int
    outcomes: Tensor  # [entries, K]
    masses: Tensor  # [entries, K]

    def table(self, u: Tensor) -> Tensor:
        upto = self.masses.cumsum(1)
        chosen = torch.searchsorted(upto, u.flatten(0, -2).T.contiguous() * upto[:, -1:])
        return self.outcomes.gather(1, chosen).T.reshape(u.shape)

    def placer(self, block: Any, normalised: bool) -> Callable[[Tensor], Drawn]:
        return lambda row: (row.reshape(block_shape(block)), torch.ones(()))


@dataclass(frozen=True, eq=False)
class ByRow(Draw):
    """A row of a fixed sample."""

    rows: Tensor  # each ends in its chance
    uniforms: int = 1

    @property
    def width(self) -> int:
        return self.rows.shape[1] - 1

    def table(self, u: Tensor) -> Tensor:
        upto = self.rows[:, -1].cumsum(0)
        return self.rows[torch.searchsorted(upto, u[..., 0] * upto[-1]), :-1]

    def placer(self, block: Any, normalised: bool) -> Callable[[Tensor], Drawn]:
        return lambda row: (row.reshape(block_shape(block)), torch.ones(()))


def list_outcomes(block: Any) -> tuple[Tensor, Tensor]:
    values, masses = counts.listed_masses(block)
    return values.reshape(len(values), *[1] * len(block.batch_shape), *block.event_shape), masses


def list_counts(block: Any, size: int) -> tuple[Tensor, Tensor]:
    """`size` counts from the start of the law's window."""
    first, last = counts.window(block, 1.0, float(size))
    x = first + torch.arange(size).reshape(-1, *[1] * len(block.batch_shape))
    inside = x <= last
    x = torch.where(inside, x, first)
    return x, torch.where(inside, counts.mass(block, x), 0.0)
