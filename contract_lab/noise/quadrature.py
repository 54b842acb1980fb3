"""The product of one rule for each factor of the noise, in each branch of a mixture."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from contract_lab.core.modes import IN_FLOAT64
from contract_lab.core.settings import Integration
from contract_lab.noise.axes import Axis, CountAxis, Fineness, PanelAxis, TabledAxis
from contract_lab.noise.branches import Branch, branches_of
from contract_lab.noise.coordinates import Coordinates, coordinates_of
from contract_lab.noise.families import compact_family, family_of
from contract_lab.noise.frames import Frame, NormalSpace
from contract_lab.noise.roots import Line
from contract_lab.noise.rules import Fallback, Placer, Rule
from contract_lab.noise.switches import Payoffs

FINEST_LEVEL = 5
MAX_NODES = 300_000  # of a solver's rule; the judge's has up to three times as many
MAX_BEFORE_SAMPLING = 100_000  # nodes to which a rule is refined if a sample can take over
LAST_ALLOWANCE = 0.1  # of `crn.tolerance`: a last rule that is this good beats any sample
SCAN_NODES = 256  # a rule with no more than this serves for scans as it is


@dataclass(frozen=True)
class Layout:
    """How a branch is split into factors."""

    tabled: bool = True  # whether its empirical samples are fixed
    compact: bool = False  # whether it has several continuous entries
    frame: Frame | None = None

    def coordinates(self, branch: Branch, payoffs: Payoffs) -> Coordinates:
        if self.frame is not None:
            return NormalSpace(branch, self.tabled, payoffs).turned(self.frame)
        return coordinates_of(branch, self.tabled, compact_family if self.compact else family_of)


@dataclass(frozen=True)
class Product:
    """The rule of one branch. Axes run from outer to inner: an axis's breaks may depend on those before it."""

    layout: Layout
    axes: tuple[tuple[int, Axis], ...]  # each with the position of its factor

    @property
    def continuous(self) -> int:
        return sum(isinstance(axis, TabledAxis | PanelAxis) for _, axis in self.axes)

    def tables(self, nodes: int, depth: int, apart: bool, rough: bool) -> list[Tensor]:
        budget = max(6.0, SCAN_NODES ** (1 / max(1, len(self.axes)))) if rough else math.inf
        fineness = Fineness(nodes, max(1, self.continuous), depth, apart, budget)
        if sum(isinstance(axis, CountAxis) for _, axis in self.axes) > 1 or any(x.is_long for _, x in self.axes):
            fineness = replace(fineness, axes=max(2, fineness.axes))
        return [axis.table(fineness).cpu() for _, axis in self.axes]

    def placer(self, branch: Branch, payoffs: Payoffs, normalised: bool) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        coordinates = self.layout.coordinates(branch, payoffs)
        kinked = any(axis.breaks for _, axis in self.axes)
        centre = coordinates.centre() if kinked else [torch.zeros(())] * len(self.axes)
        places = [axis.placer(coordinates.factors[factor], normalised) for factor, axis in self.axes]
        settled = {
            (factor, breaks): Line(coordinates, payoffs, centre, factor).roots(breaks)
            for factor, axis in self.axes
            for breaks in axis.breaks
            if breaks.alone
        }

        def place(node: Tensor) -> tuple[Tensor, Tensor]:
            state, total = list(centre), torch.ones(())
            rows = node.split([axis.width() for _, axis in self.axes]) if self.axes else ()
            for (factor, axis), place_axis, row in zip(self.axes, places, rows, strict=True):
                line = Line(coordinates, payoffs, list(state), factor)
                roots = [settled[factor, breaks] if breaks.alone else line.roots(breaks) for breaks in axis.breaks]
                state[factor], weight = place_axis(row, torch.cat([torch.zeros(0), *roots]))
                total = total * weight
            return coordinates.outcome(state), total

        return place


@dataclass(frozen=True, eq=False)
class Quadrature(Rule):
    """The branches' tables stand side by side, so one node gives an outcome of each."""

    products: tuple[Product, ...]
    crn: Integration
    device: torch.device
    fallback: Fallback | None = None  # the rule to go on with once this one is too large
    _tables: dict[int, Tensor] = field(default_factory=dict, init=False, repr=False)

    @property
    def kind(self) -> str:
        return "exact" if all(axis.exact for product in self.products for _, axis in product.axes) else "quadrature"

    @functools.cached_property
    def size(self) -> int:
        return max(math.prod(map(len, tables)) for tables in self._axis_tables(0))

    @property
    def allowance(self) -> float:
        return LAST_ALLOWANCE * self.crn.tolerance if self.fallback is not None and self._finer is None else 0.0

    def refined(self) -> Rule | None:
        return self._finer or (None if self.fallback is None else self.fallback())

    @functools.cached_property
    def _finer(self) -> Quadrature | None:
        finer = replace(self, level=self.level + 1)
        if self.kind == "exact" or finer.level > FINEST_LEVEL:
            return None
        return finer if finer.size <= (MAX_NODES if self.fallback is None else MAX_BEFORE_SAMPLING) else None

    def coarse(self) -> Self:
        on_a_line = all(len(product.axes) == product.continuous <= 1 for product in self.products)
        return self if on_a_line or self.size <= SCAN_NODES else replace(self, rough=True)

    def _axis_tables(self, level: int) -> list[list[Tensor]]:
        depth = self.level + level + self.apart
        with IN_FLOAT64, self.device:
            return [product.tables(self.crn.nodes, depth, self.apart, self.rough) for product in self.products]

    def nodes(self, level: int = 0, seed: int = 0, stream: int = 0) -> Tensor:
        if level not in self._tables:
            tables = [_every_combination(tables) for tables in self._axis_tables(level)]
            self._tables[level] = tables[0] if len(tables) == 1 and tables[0].numel() else _side_by_side(tables)
        return self._tables[level]

    def placer(self, law: Any, payoffs: Payoffs) -> Placer:
        branches = branches_of(law)
        mixed = len(branches) > 1
        places = [
            x.placer(branch, payoffs, mixed or self.apart) for x, branch in zip(self.products, branches, strict=True)
        ]
        widths = [sum(axis.width() for _, axis in product.axes) for product in self.products]

        def place_one(node: Tensor) -> tuple[Tensor, Tensor]:
            outcome, weight = places[0](node)
            return outcome[None], weight[None]

        def place_each(node: Tensor) -> tuple[Tensor, Tensor]:
            *rows, used = node.split([*widths, len(widths)])
            outcomes, weights = zip(*(place(row) for place, row in zip(places, rows, strict=True)), strict=True)
            chances = torch.stack([branch.chance + torch.zeros(()) for branch in branches])
            return torch.stack(outcomes), torch.stack(weights) * chances * used

        return place_each if mixed or not widths[0] else place_one


def _every_combination(tables: list[Tensor]) -> Tensor:
    rows = torch.zeros(1, 0, dtype=torch.float64, device="cpu")
    for table in tables:
        rows = torch.cat([rows.repeat_interleave(len(table), 0), table.repeat(len(rows), 1)], 1)
    return rows


def _side_by_side(tables: list[Tensor]) -> Tensor:
    """Shorter tables repeat their rows, and a last column for each says which rows count."""
    row = torch.arange(max(map(len, tables)), device="cpu")
    return torch.cat([*(x[row % len(x)] for x in tables), *((row < len(x)).double()[:, None] for x in tables)], 1)
