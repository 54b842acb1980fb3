"""Outcomes ever further out in a law's tails, along which an expectation that exists must die out."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from contract_lab.noise.branches import Branch, branches_of, is_continuous
from contract_lab.noise.coordinates import typical_value
from contract_lab.noise.families import family_of

# Multiples of a rule's own reach, on the scale on which it is even. An integrand may rise just before it overflows.
REACHES = (0.3, 0.5, 0.7, 0.9, 1.1, 1.25, 1.4, 1.5, 1.6, 1.7, 1.8, 1.9, 2.0)
MAX_RAYS = 32  # entries of a long vector that are probed


def tail_probes(law: Any, map_rows: Any) -> tuple[Tensor, Tensor] | None:
    """Outcomes [rays, rungs, *shape] and the mass around each, up to a factor for each ray. None for counts."""
    found = [rays for branch in branches_of(law) for rays in _rays(branch, map_rows)]
    return (torch.cat([x for x, _ in found]), torch.cat([mass for _, mass in found])) if found else None


def _rays(branch: Branch, map_rows: Any) -> Iterator[tuple[Tensor, Tensor]]:
    typical = [typical_value(block) for block in branch.blocks] if len(branch.blocks) > 1 else []
    for position, block in enumerate(branch.blocks):
        if is_continuous(block):
            values, mass = _block_rays(block)

            def outcome(value: Tensor, position: int = position) -> Tensor:
                return branch.assemble([*typical[:position], value, *typical[position + 1 :]])

            yield map_rows(outcome, values.flatten(0, 1)).unflatten(0, mass.shape), mass * branch.chance


def _block_rays(block: Any) -> tuple[Tensor, Tensor]:
    """Each entry in turn goes out to each side, while the others stay in the middle."""
    family, shape = family_of(block), block.batch_shape
    standard, reaches = family.standard, torch.tensor(REACHES).reshape(-1, *[1] * len(shape))
    ends = torch.stack([standard.even(end).expand(shape) for end in (standard.lower, standard.upper)])[:, None]
    z, mass = standard.spaced(ends * (reaches / max(REACHES) if standard.hard else reaches))  # [2, rungs, *shape]
    entries = torch.linspace(0, shape.numel() - 1, min(shape.numel(), MAX_RAYS)).long()
    chosen = (entries[:, None] == torch.arange(shape.numel())).reshape(-1, 1, 1, *shape)
    z, mass = torch.where(chosen, z, 0.0).flatten(0, 1), torch.where(chosen, mass, 0.0).flatten(0, 1)
    return family.outcome(z), mass.reshape(*mass.shape[:2], -1).sum(2)
