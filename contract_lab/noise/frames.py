"""Turn jointly normal noise, which looks the same from every side, so that its axes follow the utilities."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from contract_lab.noise.branches import Branch, is_continuous
from contract_lab.noise.coordinates import Continuous, Coordinates, Factor, Remainder, factors_of, gathered
from contract_lab.noise.families import NORMAL, Family, family_of
from contract_lab.noise.switches import Payoffs

DIRECTION_STEP = 1e-4  # of the central differences that give a direction; its error enters an expectation squared
PARALLEL = 1e-12  # squared sine of the angle below which a direction adds nothing to the earlier ones
UNIT_NORMAL = Continuous(Family(NORMAL, lambda z: z, lambda x: x))


@dataclass(frozen=True)
class Frame:
    """Each listed switch or output gives an axis: its gradient, less the part along the earlier axes."""

    switches: tuple[int, ...] = ()
    outputs: tuple[int, ...] = ()
    reduced: bool = False  # whether the utilities are affine in all other directions, which then share one factor

    @property
    def size(self) -> int:
        return len(self.switches) + len(self.outputs)


class NormalSpace:
    """A branch whose continuous blocks are all images of standard normal entries z."""

    def __init__(self, branch: Branch, tabled: bool, payoffs: Payoffs) -> None:
        self.branch, self.payoffs = branch, payoffs
        self.families = [family_of(block) if is_continuous(block) else None for block in branch.blocks]
        self.groups = [[] if is_continuous(block) else factors_of(block, tabled) for block in branch.blocks]
        self.discrete: list[Factor] = [factor for group in self.groups for factor in group]
        self.size = sum(block.batch_shape.numel() for block in branch.blocks if is_continuous(block))

    def outcome(self, discrete: Sequence[Tensor], z: Tensor) -> Tensor:
        values, rest = [], iter(discrete)
        for block, family, group in zip(self.branch.blocks, self.families, self.groups, strict=True):
            if family is None:
                values.append(gathered(block, rest, len(group)))
            else:
                size = block.batch_shape.numel()
                values.append(family.outcome(z[:size].reshape(block.batch_shape)))
                z = z[size:]
        return self.branch.assemble(values)

    def gradients(self, function: Callable[[Tensor], Tensor], offset: float = 0.3) -> Tensor:
        """[results, size] of a function of the outcome, up to a factor. Off the centre, where many are flat."""
        discrete = [factor.typical(offset) for factor in self.discrete]
        base, steps = offset * torch.cos(1 + 2.4 * torch.arange(self.size)), DIRECTION_STEP * torch.eye(self.size)
        heights = self.payoffs.map_rows(
            lambda z: function(self.outcome(discrete, z)), base + torch.cat([steps, -steps])
        )
        return (heights[: self.size] - heights[self.size :]).T

    def mirrors(self, frame: Frame) -> list[Tensor]:
        """Householder vectors, one for each of the frame's axes."""
        directions: list[Tensor] = []
        if frame.switches:
            directions += self.gradients(lambda x: self.payoffs.switches(x, frame.switches)).unbind()
        if frame.outputs:
            directions += self.gradients(lambda x: torch.stack([self.payoffs.outputs(x)[i] for i in frame.outputs]))
        mirrors: list[Tensor] = []
        for axis, direction in enumerate(directions):
            for mirror in mirrors:
                direction = reflected(direction, mirror)
            # An outer axis must turn with its switch. Any frame serves for the rest, so they need no derivatives.
            mirrors.append(_mirror(direction if axis < len(frame.switches) - 1 else direction.detach(), axis))
        return mirrors

    def turned(self, frame: Frame) -> Coordinates:
        """The factors are the discrete ones, the other directions, the outputs' axes, then the switches'."""
        mirrors, others, start = self.mirrors(frame), self.size - frame.size, len(self.discrete)
        free: list[Factor] = [Remainder(others)] if frame.reduced else [UNIT_NORMAL] * others

        def outcome(state: Sequence[Tensor]) -> Tensor:
            smooth, kinked = start + len(free), len(state) - len(frame.switches)
            z = torch.cat([y.reshape(-1) for y in (*state[kinked:], *state[smooth:kinked], *state[start:smooth])])
            for mirror in reversed(mirrors):
                z = reflected(z, mirror)
            return self.outcome(state[:start], z)

        return Coordinates([*self.discrete, *free, *[UNIT_NORMAL] * frame.size], outcome)


def is_normal(branch: Branch) -> bool:
    return all(family_of(block).standard is NORMAL for block in branch.blocks if is_continuous(block))


def reflected(z: Tensor, mirror: Tensor) -> Tensor:
    return z - (z * mirror).sum(-1, keepdim=True) * mirror


def _mirror(direction: Tensor, axis: int) -> Tensor:
    """The vector, of squared length 2, whose reflection swaps `axis` with the direction's part from `axis` on."""
    own, unit = direction[axis:], torch.eye(len(direction) - axis)[0]
    usable = own.square().sum() > PARALLEL * direction.square().sum()  # false for NaN and infinity too
    own = torch.where(usable, own, unit)
    own = own / own.square().sum().sqrt()
    own = torch.where(own[0] < 0, -own, own)
    return torch.cat([torch.zeros(axis), (own + unit) / (1 + own[0]).sqrt()])
