"""Rules for one factor of the noise. Each has a table, and turns a row of it into a value and a weight."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from contract_lab.noise.coordinates import Continuous, Count, Finite, Listed, Remainder
from contract_lab.noise.families import NORMAL, Standard
from contract_lab.noise.frames import reflected
from contract_lab.noise.quantiles import FURTHEST_SCORE, at_scores
from contract_lab.noise.roots import Breaks
from contract_lab.numerics.points import crowded_at_ends, normal_nodes, unit_nodes

Place = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]  # (row, z of the breaks) -> value, weight

# By the number of continuous axes: nodes on each, as a share of `crn.nodes`, and their growth from level to level.
SMOOTH_SHARE = {1: 0.5, 2: 0.375, 3: 0.22, 4: 0.16}
PANEL_SHARE = {1: 1.0, 2: 0.48, 3: 0.33, 4: 0.3}
PANEL_GROWTH = {1: 2.0, 2: 1.5, 3: 1.3, 4: 1.25}
ROUGH_NODES = {1: 12, 2: 8, 3: 6, 4: 4}  # on a smooth axis in a scan
LONG_LIST = 64  # rows: as many as a continuous axis has nodes
MAX_HERMITE = 160  # past this its weights underflow


@dataclass(frozen=True)
class Fineness:
    """What a rule asks of each of its axes."""

    nodes: float  # `crn.nodes`
    axes: int  # continuous ones
    depth: int
    apart: bool = False
    budget: float = math.inf  # finite in a scan: the nodes that a discrete axis may have

    @property
    def rough(self) -> bool:
        return self.budget < math.inf

    @property
    def growth(self) -> float:
        return PANEL_GROWTH[self.axes] ** self.depth

    @property
    def widening(self) -> float:
        """Finer rules also reach further, so that a tail that was cut off shows as an error."""
        return 1 + 0.15 * self.depth


class Axis:
    columns: ClassVar[int]
    exact: ClassVar[bool] = False  # whether a finer table would be the same
    breaks: tuple[Breaks, ...] = ()

    @property
    def is_long(self) -> bool:
        """Whether a continuous axis beside this one must be as sparing as if there were two."""
        return False

    def width(self) -> int:
        return self.columns

    def table(self, fineness: Fineness) -> Tensor:
        raise NotImplementedError

    def placer(self, factor: Any, normalised: bool) -> Place:
        """The weights sum to 1 if `normalised`, and otherwise to some constant."""
        raise NotImplementedError


@dataclass(frozen=True)
class TabledAxis(Axis):
    """Smooth utilities of a z whose law is fixed, so that z and its weight are worked out once."""

    standard: Standard
    shared: bool = False  # whether other axes multiply its nodes, so that it must be sparing
    columns = 2

    def table(self, fineness: Fineness) -> Tensor:
        z, weight = self._gauss(fineness) if self.shared and not self.standard.kinks else self._even(fineness)
        return torch.stack([z.flatten(), (weight / weight.sum()).flatten()], 1)

    def _even(self, fineness: Fineness) -> tuple[Tensor, Tensor]:
        standard = self.standard
        ends = standard.near if fineness.rough and standard.near else (standard.lower, standard.upper)
        edges = torch.tensor([float(ends[0]), *standard.kinks, float(ends[1])], dtype=torch.float64)
        edges = standard.even(edges * fineness.widening)
        count = fineness.nodes * standard.effort * PANEL_SHARE[fineness.axes] * (0.25 if fineness.rough else 1)
        unit = unit_nodes(round(count * fineness.growth) // (len(edges) - 1), bool(standard.kinks)).to(edges)
        z, density = standard.spaced(edges[:-1, None] + edges.diff()[:, None] * unit[:, 0])
        return z, unit[:, 1] * edges.diff()[:, None] * density

    def _gauss(self, fineness: Fineness) -> tuple[Tensor, Tensor]:
        """Gauss-Legendre on an interval, and otherwise Gauss-Hermite in the normal score."""
        standard = self.standard
        share = SMOOTH_SHARE[fineness.axes] * (1 if standard is NORMAL or standard.hard else 1.3)
        count = (ROUGH_NODES[fineness.axes] if fineness.rough else fineness.nodes * share) * fineness.growth
        count = 2 * max(1 + fineness.depth, round(count / 2))  # even, since odd rules share their middle node
        if standard.hard:
            unit = unit_nodes(count, gauss=True) if fineness.depth < 2 else crowded_at_ends(unit_nodes(count, True))
            z = (standard.lower + (standard.upper - standard.lower) * unit[:, 0]).to(torch.get_default_device())
            return z, unit[:, 1].to(z) * standard.density(z)
        if count > MAX_HERMITE:
            return self._even(fineness)
        score, weight = normal_nodes(count).to(torch.get_default_device()).unbind(1)
        kept = score.abs() <= (NORMAL.upper * fineness.widening if standard is NORMAL else FURTHEST_SCORE)
        return score[kept] if standard is NORMAL else at_scores(standard, score[kept]), weight[kept]

    def placer(self, factor: Continuous, normalised: bool) -> Place:
        return lambda row, breaks: (factor.family.outcome(row[0]), row[1])


@dataclass(frozen=True)
class PanelAxis(Axis):
    """One panel between each pair of breaks. The panels' ends move with a and t, so no derivative misses a kink."""

    standard: Standard  # as it was at one point; only what does not depend on the point is read
    breaks: tuple[Breaks, ...] = ()
    shared: bool = False
    narrow: bool = False  # whether the law may be so narrow beside its breaks that any one panel holds all its mass
    columns = 5  # the point, its weight, how far to reach out, how far to pull in towards `near`, and the panel

    @property
    def panels(self) -> int:
        return sum(map(len, self.breaks)) + len(self.standard.kinks) + 1

    def table(self, fineness: Fineness) -> Tensor:
        standard, panels = self.standard, self.panels
        count = (
            fineness.nodes
            * standard.effort
            * PANEL_SHARE[fineness.axes]
            / math.sqrt(min(panels, 2) if self.narrow else panels)
        )
        if fineness.rough:
            count = max(3, round(count * 0.36))
        else:
            count = math.ceil(count) if self.shared else 8 * math.ceil(count / 8)
        gauss = panels > 1 or standard.hard
        unit = unit_nodes(math.ceil(count * fineness.growth), gauss)
        folded = any(len(breaks.folds) % 2 for breaks in self.breaks)  # A chord's length ends as a square root does.
        if gauss and not fineness.rough and (fineness.growth >= 2 or folded):
            unit = crowded_at_ends(unit)
        out = 0.0 if standard.hard else standard.widening * math.log(fineness.widening)
        inwards = 1.0 if fineness.rough else 0.3 / fineness.growth**2 * (fineness.axes > 1)
        panel = torch.arange(panels).to(unit).repeat_interleave(len(unit))[:, None]
        return torch.cat([unit.repeat(panels, 1), unit.new_tensor([out, inwards]).expand(len(panel), 2), panel], 1)

    def placer(self, factor: Continuous, normalised: bool) -> Place:
        family = factor.family
        standard = family.standard
        lower, upper = standard.even(standard.lower), standard.even(standard.upper)
        near = [standard.even(end) for end in standard.near] if self.shared and standard.near else None
        scale = 1 / standard.total() if normalised else 1.0

        def place(row: Tensor, breaks: Tensor) -> tuple[Tensor, Tensor]:
            point, weight, out, inwards, panel = row.unbind()
            least, most = lower - out, upper + out
            if near is not None:
                least, most = least + inwards * (near[0] - lower), most + inwards * (near[1] - upper)
            start, end = least, most
            if self.panels > 1:
                inner = standard.even(torch.cat([torch.tensor(standard.kinks), breaks]).sort().values)
                edges, chosen = (
                    torch.cat([torch.tensor([-1e3]), inner, torch.tensor([1e3])]),
                    torch.arange(self.panels) == panel,
                )
                ends = torch.stack([(chosen * edges[:-1]).sum(), (chosen * edges[1:]).sum()])
                start, end = torch.where(ends < least, least, torch.where(ends > most, most, ends)).unbind()
            z, density = standard.spaced(start + (end - start) * point)
            if standard.quantile is None:  # where the density underflows, a utility may overflow
                z = torch.where(density > 0, z, 0.0)
            return family.outcome(z), weight * (end - start) * density * scale

        return place


@dataclass(frozen=True)
class CountAxis(Axis):
    """Every count in a window that follows the law.

    Far from the answer a window may outgrow the table, and one count then stands for several. The judge's rule
    gives it only its own mass, so that no answer passes on a partial sum.
    """

    size: int
    most: float = math.inf  # outcomes that the law can have
    columns = 4  # the position, the table's length, the reach, and whether a count may stand for its neighbours

    def table(self, fineness: Fineness) -> Tensor:
        level = fineness.depth - fineness.apart
        reach = 0.4 if fineness.rough and self.size > fineness.budget else 1.25**fineness.depth
        size = self.size * (4 if fineness.axes == 1 and self.size >= 128 else 1.6) ** level * 1.35**fineness.apart
        size = math.ceil(min(size, self.most, fineness.budget * 2**level))
        index = torch.arange(size, dtype=torch.float64, device="cpu")
        return torch.stack([index, *(torch.full_like(index, x) for x in (size, reach, not fineness.apart))], 1)

    def placer(self, factor: Count, normalised: bool) -> Place:
        def place(row: Tensor, breaks: Tensor) -> tuple[Tensor, Tensor]:
            index, size, reach, pools = row.unbind()
            first, last = factor.window(reach, size)
            excess = (last - first + 1 - size).clamp_min(0)

            def start(position: Tensor) -> Tensor:
                share = position / size
                return first + position + (excess * torch.where(skewed, share * share, share)).floor()

            gap = start(index + 1) - start(index)
            count = (
                start(index) + (gap / 2 - (index / 2 - (index / 2).floor())).floor()
            )  # the middle, or either of two in turn
            live = count <= furthest
            x = torch.where(live, count, first)
            return x, torch.where(live, factor.mass(x) * (1 + pools * (gap - 1)), 0.0)

        # A window that cannot widen downwards has its mass at its start, where the gaps must be smallest.
        narrow, (wide, furthest) = factor.window(0.25, 1.0)[0], factor.window(8.0, 2.0**52)
        skewed = narrow == wide
        return place


@dataclass(frozen=True)
class FiniteAxis(Axis):
    size: int
    columns, exact = 1, True

    def table(self, fineness: Fineness) -> Tensor:
        return torch.arange(self.size, dtype=torch.float64, device="cpu")[:, None]

    def placer(self, factor: Finite, normalised: bool) -> Place:
        def place(row: Tensor, breaks: Tensor) -> tuple[Tensor, Tensor]:
            chosen = (torch.arange(self.size) == row[0]).double()
            return (factor.values.movedim(0, -1) * chosen).sum(-1), (factor.masses * chosen).sum()

        return place


@dataclass(frozen=True, eq=False)
class ListedAxis(Axis):
    listed: Listed
    rows: Tensor
    exact = True

    @property
    def is_long(self) -> bool:
        return len(self.rows) > LONG_LIST

    def width(self) -> int:
        return self.rows.shape[1]

    def table(self, fineness: Fineness) -> Tensor:
        return self.listed.rows(2 * fineness.budget) if len(self.rows) > 2 * fineness.budget else self.rows

    def placer(self, factor: Listed, normalised: bool) -> Place:
        return lambda row, breaks: (row[:-1], factor.weigh(row))


@dataclass(frozen=True)
class RemainderAxis(Axis):
    """Two points in each direction, which is exact up to cubics: the second derivatives of an affine function."""

    size: int

    def width(self) -> int:
        return self.size + 1

    def table(self, fineness: Fineness) -> Tensor:
        size = self.size
        centre, directions = torch.zeros(1, size), torch.cat([torch.eye(size), -torch.eye(size)])
        if fineness.rough:
            return torch.cat([centre, torch.ones(1, 1)], 1)
        if not fineness.apart:
            return torch.cat([directions * size**0.5, torch.full((2 * size, 1), 0.5 / size)], 1)
        # Other directions and another radius, so that any curvature which the survey missed shows.
        mirror = torch.cos(1 + 2.4 * torch.arange(size))
        points = reflected(directions, mirror * (2 / mirror.square().sum()).sqrt()) * (size + 2) ** 0.5
        weights = torch.cat([torch.full((2 * size,), 0.5), torch.tensor([2.0])]) / (size + 2)
        return torch.cat([torch.cat([points, centre]), weights[:, None]], 1)

    def placer(self, factor: Remainder, normalised: bool) -> Place:
        return lambda row, breaks: (row[:-1], row[-1])
