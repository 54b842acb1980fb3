"""Every pure equilibrium of a game with finitely many actions, under one contract."""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor

from contract_lab.forms.finite.profiles import ProfileMenu
from contract_lab.model.expectations import PRINCIPAL
from contract_lab.verify.findings import Findings


def with_other_profiles(found: Findings, menu: ProfileMenu, values: Tensor, chosen: int, slack: float) -> Findings:
    """`values` is [profiles, columns]. A gain of up to `slack` tempts nobody."""
    counts = [choices.count for choices in menu.choices.each]
    utilities = values[:, menu.first_agent :].reshape(*counts, len(counts))
    stable, is_open = values.isfinite().all(1), torch.as_tensor(menu.is_open, device=values.device)
    for agent, own in enumerate(utilities.unbind(-1)):
        best_deviation = own.where(is_open.reshape(counts), -torch.inf).amax(agent, keepdim=True)
        stable &= (own >= best_deviation - slack).flatten()
    others = [profile for profile in (stable & is_open).nonzero()[:, 0].tolist() if profile != chosen]
    listed = sorted(((float(values[x, PRINCIPAL]), menu.actions[x].tolist()) for x in others), reverse=True)
    certificate = dataclasses.replace(
        found.certificate,
        other_equilibria=[{"a": action, "u1": u1} for u1, action in listed],
        worst_u1=min([found.u1, *(u1 for u1, _ in listed)]),
    )
    return dataclasses.replace(found, certificate=certificate, no_equilibrium=not stable.any())
