"""Kinks that join several entries of the contract, such as those of t.max(), as variables and rows.

A maximum becomes its first piece plus a new variable of at least 0, and a row keeps that sum above each other piece.
Every contract keeps its values when the new variables are as low as the rows allow. So the new program is a smooth
relaxation of the old one, and has the same optimum wherever the principal would rather have each maximum low.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.problem import Params
from contract_lab.forms.finite.maxima import EITHER, MAX, MIN, Maxima, Site
from contract_lab.forms.finite.menu import NOBODY, Menu, Requirements
from contract_lab.kernels.graph import UntraceableError
from contract_lab.model.expectations import AGENT, PRINCIPAL
from contract_lab.numerics.autograd import slope
from contract_lab.numerics.boxes import Bounds

MAX_LIFTED = 512  # new variables, beyond which the dense programs would be too slow


class Lift(NamedTuple):
    """The entries of one site that become variables. Each tensor is [those entries]."""

    entries: Tensor
    signs: Tensor  # MAX or MIN
    scales: Tensor
    pieces: int

    def only(self, kept: Tensor) -> Lift:
        return Lift(self.entries[kept], self.signs[kept], self.scales[kept], self.pieces)


class EpigraphMenu(Menu):
    """The new variables follow the contract, and the new columns the old ones. The new rows come first."""

    def __init__(self, maxima: Maxima, lifts: dict[Site, Lift]) -> None:
        self.maxima, self.lifts, self.whole = maxima, lifts, maxima.menu
        whole, old = maxima.menu, maxima.menu.bounds
        super().__init__(whole.model, whole.lane, whole.params)
        scales = torch.cat([lift.scales for lift in lifts.values()])
        added = Bounds(0 * scales, torch.inf * scales, scales, 0 * scales)
        self.bounds, self.size = old[None].beside(added[None])[0], len(old.lower)
        self.row_scales = torch.cat([lift.scales.repeat_interleave(lift.pieces - 1) for lift in lifts.values()])
        self.new_rows = len(self.row_scales)
        self._old_columns = whole.values(whole.everyone[:1], whole.some_contract[None]).shape[1]

    def at(self, params: Params) -> Menu:
        return EpigraphMenu(Maxima(self.whole.at(params)), self.lifts)

    def as_written(self) -> Menu:
        return EpigraphMenu(Maxima(self.whole.as_written()), self.lifts)

    def requirements(self, action: int) -> Requirements:
        old, count = self.whole.requirements(action), self.new_rows
        return Requirements(
            action,
            np.append(self._old_columns + np.arange(count), old.column),
            np.append(np.full(count, NOBODY), old.other),
            torch.cat([old.least.new_zeros(count), old.least]),
            np.append(np.zeros(count, bool), old.equal),
        )

    def blocks(self, actions: Tensor, t: Tensor) -> list[Tensor]:
        return self.maxima.map(self._columns, actions, t)

    def contracts(self, t: Tensor) -> Tensor:
        return self.whole.contracts(t[:, : self.size])

    @functools.cached_property
    def order_columns(self) -> np.ndarray:
        return np.zeros(0, int)

    def lifted(self, action: int, t: Tensor, negligible: float = 0.0) -> Tensor:
        """A contract, followed by the new variables at their lowest, or at 0 if that is `negligible` scales away."""
        seen, variables = _survey(self.maxima, action, t[None]), []
        for site, lift in self.lifts.items():
            pieces, taken = (x[0, lift.entries] for x in seen[site])
            lowest = lift.signs * (taken - pieces[:, 0])
            variables.append(lowest * (lowest > negligible * lift.scales))
        return torch.cat([t, *variables])

    def _columns(self, values: Callable[..., Tensor], x: Tensor) -> tuple[Tensor, ...]:
        t, *parts = x.split([self.size, *(len(lift.entries) for lift in self.lifts.values())])
        variables, rows = dict(zip(self.lifts, parts, strict=True)), []

        def choose(site: Site, pieces: Tensor, taken: Tensor) -> Tensor:
            if site not in self.lifts:
                return taken
            entries, signs, *_ = self.lifts[site]
            result = pieces[entries, 0] + signs * variables[site]
            rows.append((signs[:, None] * (result[:, None] - pieces[entries, 1:])).flatten())
            return result if len(entries) == len(taken) else taken.index_put((entries,), result)

        return values(t, choose), torch.cat(rows)


def maxima_of(menu: Menu) -> Maxima | None:
    """None if the menu takes no maximum of the contract that can be followed."""
    try:
        maxima = Maxima(menu)
        _survey(maxima, 0, menu.some_contract[None])
    except (UntraceableError, RuntimeError):  # vmap cannot run one of the operations
        return None
    return maxima


def epigraph(maxima: Maxima) -> EpigraphMenu | None:
    """The relaxation of every maximum that no agent's utility reads, and that is of no use to the principal."""
    menu = maxima.menu
    t, agents = menu.some_contract, _agents_columns(menu)
    lifts = {site: lift for site, (lift, _) in _lifts_near(maxima, 0, t, 1.0).items() if site.sign != EITHER}
    gains, read = _effects(maxima, lifts, t, lambda values: values.sum() - values[:, agents].sum())
    return _menu(maxima, {site: lift.only((gains[site] <= 0) & ~read[site]) for site, lift in lifts.items()})


def epigraph_near(maxima: Maxima, rows: Requirements, t: Tensor, y: np.ndarray, reach: float) -> EpigraphMenu | None:
    """The relaxation of the kinks within `reach` sizes of a contract at which its Lagrangian is concave."""
    lifts = {site: lift.only(tied) for site, (lift, tied) in _lifts_near(maxima, rows.action, t, reach).items()}
    if not any(len(lift.entries) for lift in lifts.values()):
        return None
    gains, read = _effects(maxima, lifts, t, lambda x: x[rows.action, PRINCIPAL] + t.new_tensor(y) @ rows.slack(x))
    # A variable stands for its maximum under this action, so no other action's value of it may enter a deviation.
    kept = {site: (gains[site] < 0) & ~(read[site] & site.reads_action) for site in lifts}
    return _menu(maxima, {site: lift.only(kept[site]) for site, lift in lifts.items()})


def _menu(maxima: Maxima, lifts: dict[Site, Lift]) -> EpigraphMenu | None:
    lifts = {site: lift for site, lift in lifts.items() if len(lift.entries)}
    return EpigraphMenu(maxima, lifts) if 0 < sum(len(x.entries) for x in lifts.values()) <= MAX_LIFTED else None


def _agents_columns(menu: Menu) -> list[int]:
    rows = menu.requirements(0)
    return sorted({AGENT, *rows.column[rows.other != NOBODY].tolist()})


def _survey(maxima: Maxima, action: int, t: Tensor) -> dict[Site, tuple[Tensor, Tensor]]:
    """Each site's pieces [contracts, entries, pieces] and result [contracts, entries] under these contracts."""
    sites: list[Site] = []

    def seen(values: Callable[..., Tensor], t: Tensor) -> tuple[Tensor, ...]:
        found: list[Tensor] = []

        def choose(site: Site, pieces: Tensor, taken: Tensor) -> Tensor:
            sites.append(site)
            found.extend([pieces, taken])
            return taken

        return values(t, choose), *found

    _, *found = maxima.map(seen, maxima.menu.everyone[[action] * len(t)], t)
    return dict(zip(sites, zip(found[::2], found[1::2], strict=True), strict=True))


def _lifts_near(maxima: Maxima, action: int, t: Tensor, reach: float) -> dict[Site, tuple[Lift, Tensor]]:
    """The entries that are maxima or minima as the contract moves by `reach` sizes, and which of them change pieces."""
    bounds, found = maxima.menu.bounds, {}
    steps = torch.diag(reach * bounds.size_at(t))
    for site, (pieces, taken) in _survey(maxima, action, bounds.clamp(torch.cat([t + steps, t - steps]))).items():
        is_max, is_min = ((taken == extreme).all(0) for extreme in (pieces.amax(2), pieces.amin(2)))
        signs = torch.where(is_max, MAX, MIN) if site.sign == EITHER else t.new_full(is_max.shape, site.sign)
        leader, gaps = (signs[:, None] * pieces).argmax(2), pieces - pieces[..., :1]
        changes = (gaps.amax(0) - gaps.amin(0)).amax(1) / reach
        lift = Lift(torch.arange(len(signs), device=t.device), signs.to(t), changes, pieces.shape[2])
        usable = (is_max | is_min) & changes.isfinite() & (changes > 0)
        found[site] = lift.only(usable), (leader != leader[0]).any(0)[usable]
    return found


@torch.enable_grad()
def _effects(
    maxima: Maxima, lifts: dict[Site, Lift], t: Tensor, objective: Callable[[Tensor], Tensor]
) -> tuple[dict[Site, Tensor], dict[Site, Tensor]]:
    """What a function of the table gains as each maximum rises or minimum falls, and whether an agent reads that."""
    menu, sizes = maxima.menu, [len(lift.entries) for lift in lifts.values()]
    rises = t.new_zeros(len(menu.actions), sum(sizes), requires_grad=True)

    def raised(values: Callable[..., Tensor], rise: Tensor) -> tuple[Tensor]:
        by_site = dict(zip(lifts, rise.split(sizes), strict=True))

        def choose(site: Site, pieces: Tensor, taken: Tensor) -> Tensor:
            lift = lifts.get(site)
            return taken if lift is None else taken.index_add(0, lift.entries, lift.signs * by_site[site])

        return (values(menu.inside(t), choose),)

    (table,) = maxima.map(raised, menu.everyone, rises)
    gains = slope(objective(table), rises, retain_graph=True).sum(0)
    read = torch.cat([slope(table[:, x], rises, retain_graph=True) for x in _agents_columns(menu)]).any(0)
    return dict(zip(lifts, gains.split(sizes), strict=True)), dict(zip(lifts, read.split(sizes), strict=True))
