"""Scrambled Sobol or plain Monte Carlo draws of the noise."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.modes import IN_FLOAT64
from contract_lab.core.settings import MAX_SAMPLES, Integration
from contract_lab.noise.axes import Fineness, PanelAxis
from contract_lab.noise.branches import Branch, branches_of, is_continuous
from contract_lab.noise.coordinates import coordinates_of
from contract_lab.noise.draws import ByQuantile, Draw
from contract_lab.noise.families import Standard, sampled_family
from contract_lab.noise.importance import Importance
from contract_lab.noise.roots import BEYOND, Breaks, Line
from contract_lab.noise.rules import REPLICATES, Placer, Rule
from contract_lab.noise.switches import Payoffs
from contract_lab.numerics.points import mixed_seed, sobol_points

HELD_OUT_SEED = 2**63  # far from any seed that a run is given
SAMPLE_GROWTH = 4  # of the sample, from one rule to the next
MAX_SAMPLE_ENTRIES = 2**25  # of a table, past which a sample grows no more
# The chance of the furthest tail that is drawn, in the solver's sample and in the held-out one, which goes as far as
# float64 does. A tail so heavy that what lies beyond matters then shows as a difference between them.
REACH = (1e-12, 1e-15)
SCAN_SAMPLES = 128
DRAG = 3.0  # in z: how far from a break the draws move with it
LEAST_WIDTH = 16  # entries that a draw counts for, since the utilities hold numbers of their own for each
INNER_COST = 16  # by which quadrature along one axis multiplies the entries
INNER_SHARE = 4  # by which quadrature along one axis divides the number of draws


@dataclass(frozen=True)
class Plan:
    """How to draw one branch, and what to do about its switches."""

    draws: tuple[Draw, ...]  # one for each block
    tabled: bool = True
    dragged: Mapping[int, tuple[Breaks, ...]] | None = None  # factors whose draws move with their breaks, in order
    inner: tuple[int, PanelAxis] | None = None  # a factor that is integrated at each draw instead

    @property
    def uniforms(self) -> int:
        return sum(draw.uniforms for draw in self.draws)

    @property
    def widths(self) -> list[int]:
        return [draw.width for draw in self.draws]

    def table(self, u: Tensor, shares: Tensor | None) -> list[Tensor]:
        """Given each draw's share of the weight, normal draws get their exact mean and covariance."""
        parts = u[..., : self.uniforms].split([draw.uniforms for draw in self.draws], -1) if self.draws else ()
        tables = [draw.table(part) for draw, part in zip(self.draws, parts, strict=True)]
        normal = [isinstance(draw, ByQuantile) and draw.quantile is torch.special.ndtri for draw in self.draws]
        return [
            _whitened(table, shares) if shares is not None and is_normal else table
            for table, is_normal in zip(tables, normal, strict=True)
        ]

    def placer(self, branch: Branch, payoffs: Payoffs, normalised: bool) -> Callable[..., tuple[Tensor, Tensor]]:
        places = [draw.placer(block, normalised) for draw, block in zip(self.draws, branch.blocks, strict=True)]
        families = [
            sampled_family(block) if is_continuous(block) and not draw.gives_outcomes else None
            for draw, block in zip(self.draws, branch.blocks, strict=True)
        ]
        follow = self._follower(branch, payoffs) if self.dragged or self.inner else None

        def place(row: Tensor, inner_row: Tensor) -> tuple[Tensor, Tensor]:
            drawn = [place(part) for place, part in zip(places, row.split(self.widths) if places else (), strict=True)]
            weight = functools.reduce(torch.mul, [x[1] for x in drawn]) if drawn else torch.ones(())
            values = [
                z if family is None else family.outcome(z) for family, (z, _) in zip(families, drawn, strict=True)
            ]
            if follow is None:
                return branch.assemble(values), weight
            outcome, factor = follow(_by_factor(branch, [x[0] for x in drawn]), _by_factor(branch, values), inner_row)
            return outcome, weight * factor

        return place

    def _follower(self, branch: Branch, payoffs: Payoffs) -> Callable[..., tuple[Tensor, Tensor]]:
        coordinates = coordinates_of(branch, self.tabled, sampled_family)
        cut = {**(self.dragged or {}), **({} if self.inner is None else {self.inner[0]: self.inner[1].breaks})}
        centre = coordinates.centre()
        settled = {(i, x): Line(coordinates, payoffs, centre, i).roots(x) for i in cut for x in cut[i] if x.alone}

        def follow(z: list[Tensor], state: list[Tensor], inner_row: Tensor) -> tuple[Tensor, Tensor]:
            total = torch.ones(())
            for i, own in cut.items():
                line = Line(coordinates, payoffs, list(state), i)
                roots = torch.cat([settled[i, x] if x.alone else line.roots(x) for x in own])
                if self.inner is None or i != self.inner[0]:
                    moved, weight = _dragged(line.factor.family.standard, z[i], roots)
                    state[i] = line.factor.family.outcome(moved)
                else:
                    state[i], weight = self.inner[1].placer(line.factor, True)(inner_row, roots)
                total = total * weight
            return coordinates.outcome(state), total

        return follow


def _by_factor(branch: Branch, values: list[Tensor]) -> list[Tensor]:
    pairs = zip(branch.blocks, values, strict=True)
    return [
        x
        for block, value in pairs
        for x in (value.flatten(0, len(block.batch_shape) - 1) if block.batch_shape else [value])
    ]


def _dragged(standard: Standard, z: Tensor, roots: Tensor) -> tuple[Tensor, Tensor]:
    """Change variables so that no draw crosses a break. The values stay, and the derivatives gain the break's part."""
    far = torch.tensor([1.0 if standard.hard else 2 * BEYOND])
    edges = torch.cat([-far, roots.clamp(-far, far).sort().values, far])
    fixed = edges.detach()
    inside = ((fixed[:-1] <= z) & (z < fixed[1:])).double()
    start, end, start_move, end_move = ((inside * x).sum() for y in (fixed, edges - fixed) for x in (y[:-1], y[1:]))
    width = (end - start).clamp_max(DRAG)
    from_start, from_end = (1 - (z - start) / width).clamp_min(0), (1 - (end - z) / width).clamp_min(0)
    moved = z + start_move * from_start + end_move * from_end
    stretch = 1 + (end_move * (from_end > 0) - start_move * (from_start > 0)) / width
    return moved, stretch * standard.density(moved) / standard.density(z)


def _whitened(z: Tensor, shares: Tensor) -> Tensor:
    """Standard normal draws [streams, samples, entries], moved a little so that their covariance is exact."""
    if z.shape[1] < 4 * z.shape[2]:
        return z
    z = z - shares[:, None] @ z
    variances, axes = torch.linalg.eigh(z.mT @ (shares[..., None] * z))
    return z @ (axes * variances.rsqrt()[:, None] @ axes.mT)


@dataclass(frozen=True, eq=False)
class Sampling(Rule):
    """Level 1 is the held-out sample, the same for every seed."""

    crn: Integration
    plans: tuple[Plan, ...]  # one for each branch; all read the same uniforms
    device: torch.device
    tuned: bool = False  # whether the sample is ours to grow and to correct, and not the user's or the paper's
    by_density: bool = False  # whether derivatives come from the law's log_prob
    importance: Importance | None = None  # with it, a node starts with its weight
    mirrored: bool = True  # whether `crn.antithetic` applies
    replicate: Tensor | None = None  # one block of the held-out sample, which then stands for the whole
    _drawn: dict[tuple[int, int], Tensor] = field(default_factory=dict, init=False, repr=False)  # by seed and stream

    @property
    def kind(self) -> str:
        return "sampling"

    @property
    def seeded(self) -> bool:
        return not self.apart

    @property
    def dimension(self) -> int:
        return max(1, *(plan.uniforms for plan in self.plans))

    def refined(self) -> Rule | None:
        width = max(LEAST_WIDTH, self.dimension) * (INNER_COST if self.plans[0].inner else 1)
        most = min(MAX_SAMPLES, MAX_SAMPLE_ENTRIES // width)
        samples, held_out = SAMPLE_GROWTH * self.crn.samples, SAMPLE_GROWTH * self.crn.held_out
        held_out = held_out if held_out <= most else held_out // 2  # the last step may be a half one
        if self.crn.method != "auto" or max(samples, held_out) > most:
            return None
        return replace(self, crn=replace(self.crn, samples=samples, held_out=held_out), level=self.level + 1)

    def coarse(self) -> Sampling:
        return replace(self, rough=True) if self.tuned and not self.score else self

    def nodes(self, level: int = 0, seed: int = 0, stream: int = 0) -> Tensor:
        if level == 0 and not self.apart:
            if (seed, stream) not in self._drawn:
                self._drawn[seed, stream] = self.payloads(seed, range(stream, stream + 1))[0]
            return self._drawn[seed, stream]
        return self._held_out if self.replicate is None else self.replicate

    def replicates(self) -> list[Sampling]:
        """The judge's rule on each of the held-out sample's independent blocks."""
        return [replace(self.independent(), replicate=block) for block in self._held_out.chunk(REPLICATES)]

    @functools.cached_property
    def _held_out(self) -> Tensor:
        size = self.crn.held_out // REPLICATES // 2 * 2
        return torch.cat([self._draw(size, HELD_OUT_SEED + block, range(1), 1)[0] for block in range(REPLICATES)])

    def payloads(self, seed: int, streams: range) -> Tensor:
        """[streams, samples, columns]. A stream is the same whichever others are drawn with it."""
        return self._draw(min(self.crn.samples, SCAN_SAMPLES) if self.rough else self.crn.samples, seed, streams, 0)

    def _draw(self, count: int, seed: int, streams: range, depth: int) -> Tensor:
        inner = self.plans[0].inner
        u = self._uniforms(count if inner is None else max(2, count // INNER_SHARE // 2 * 2), seed, streams)
        u, weights = (
            (u, torch.ones_like(u[..., 0])) if self.importance is None else self.importance.moved(u, REACH[depth])
        )
        table = self.table(u, depth, weights / weights.sum(1, keepdim=True) if self.tuned else None)
        if self.importance is None:
            return table
        return torch.cat([weights.repeat_interleave(table.shape[1] // u.shape[1], 1)[..., None], table], -1)

    def table(self, u: Tensor, depth: int = 0, shares: Tensor | None = None) -> Tensor:
        """[streams, nodes, columns] for the uniforms [streams, samples, dimension]. A draw's nodes are adjacent."""
        parts = [table for plan in self.plans for table in plan.table(u, shares)]
        table, inner = parts[0] if len(parts) == 1 else torch.cat(parts, -1), self.plans[0].inner
        if inner is None:
            return table
        with IN_FLOAT64, self.device:
            along = inner[1].table(
                Fineness(self.crn.nodes, 3, depth + self.level, budget=1 if self.rough else torch.inf)
            )
        return torch.cat([table.repeat_interleave(len(along), 1), along.cpu().repeat(*table.shape[:2], 1)], -1)

    def _uniforms(self, count: int, seed: int, streams: range) -> Tensor:
        mirrored = self.crn.antithetic and self.mirrored
        shape = (count // 2 if mirrored else count, self.dimension)
        if self.crn.method == "monte_carlo":
            bits = np.stack([np.random.default_rng([seed % 2**64, k]).integers(2**52, size=shape) for k in streams])
            u = (torch.from_numpy(bits).double() + 0.5) / 2**52
        else:  # one scrambled net, given a fresh digital shift for each stream
            net = (sobol_points(*shape, mixed_seed(seed, 0)) * 2**30).long()
            shifts = np.random.Generator(np.random.PCG64(seed % 2**64).advance(streams.start * self.dimension))
            shift = torch.from_numpy(shifts.random((len(streams), 1, self.dimension)) * 2**30).long()
            u = ((net ^ shift).double() + 0.5) / 2**30
        return torch.cat([u, 1 - u], 1) if mirrored else u

    def placer(self, law: Any, payoffs: Payoffs) -> Placer:
        branches = branches_of(law)
        mixed = len(branches) > 1
        plans = self.plans if self.score else [replace(plan, dragged=None) for plan in self.plans]
        places = [plan.placer(branch, payoffs, mixed) for plan, branch in zip(plans, branches, strict=True)]
        widths = [sum(plan.widths) for plan in self.plans]

        def place(node: Tensor) -> tuple[Tensor, Tensor]:
            *rows, inner_row = node.split([*widths, len(node) - sum(widths)])
            if mixed:
                outcomes, weights = zip(*(x(row, inner_row) for x, row in zip(places, rows, strict=True)), strict=True)
                return torch.stack(outcomes), torch.stack(
                    [x.chance * w for x, w in zip(branches, weights, strict=True)]
                )
            x, weight = places[0](rows[0], inner_row)
            if (
                self.score and self.by_density
            ):  # each call draws anew from the same uniforms, so the ratio is always taken at 1
                x, log_mass = x.detach(), law.log_prob(x.detach()).sum()
                weight = weight.detach() * torch.exp(log_mass - log_mass.detach())
            return x[None], weight[None]

        def place_weighted(node: Tensor) -> tuple[Tensor, Tensor]:
            outcomes, weights = place(node[1:])
            return outcomes, node[0] * weights

        return place if self.importance is None else place_weighted
