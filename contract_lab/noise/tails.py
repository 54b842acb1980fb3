"""Outcomes ever further out in a law's tails, along which an expectation that exists must die out."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from contract_lab.noise.families import NORMAL, family_of
from contract_lab.noise.rules import is_joint_normal

REACHES = (0.3, 0.5, 0.75, 1.0, 1.3, 1.6, 2.0)  # multiples of a rule's own reach, on the scale on which it is even
MAX_RAYS = 32  # entries of a long vector that are probed


def tail_probes(law: Any) -> tuple[Tensor, Tensor] | None:
    """Outcomes [rays, rungs, *shape] and the mass around each, up to a factor for each ray. None for counts."""
    if law.support.is_discrete:
        return None
    shape = law.batch_shape + law.event_shape
    family = None if is_joint_normal(law) else family_of(law)
    standard = NORMAL if family is None else family.standard
    ends = torch.stack([torch.as_tensor(end).expand(shape) for end in (standard.lower, standard.upper)])
    along = torch.tensor(REACHES).reshape(-1, *[1] * len(shape)) * torch.asinh(ends / standard.stretch)[:, None]
    z = standard.stretch * torch.sinh(along)  # [2, rungs, *shape]
    mass = standard.density(z) * torch.cosh(along)
    entries = torch.linspace(0, shape.numel() - 1, min(shape.numel(), MAX_RAYS)).long()
    chosen = (entries[:, None] == torch.arange(shape.numel())).reshape(-1, 1, 1, *shape)
    z, mass = torch.where(chosen, z, 0.0).flatten(0, 1), torch.where(chosen, mass, 0.0).flatten(0, 1)
    x = law.loc + (law.scale_tril @ z[..., None])[..., 0] if family is None else family.outcome(z)
    return x, mass.reshape(*mass.shape[:2], -1).sum(2)
