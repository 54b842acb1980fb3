"""Look at a model at a few actions and contracts, to learn which switches cut which axis, and how to turn the axes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.noise.coordinates import Continuous, Coordinates, Remainder, State
from contract_lab.noise.frames import Frame, NormalSpace
from contract_lab.noise.roots import BEYOND, FINE_GRID, Breaks, Line, Meeting, Pins, sign_changes
from contract_lab.noise.switches import Payoffs

SPREADS = (0.7, 1.0, 1.5, 2.0, 4.0)  # of the normal scores of the states at which a model is tried
FAR_STEPS = (-1100.0, -5.1, 7.3, 900.0)  # in typical sizes: a switch that is straight this far out is affine
FELT = 1e-6  # share of a switch's or a utility's variation below which a factor, or a bend, does not count
SWITCH_ROUNDING = 1e-12
SETTLED_TAIL = 1e-2  # a switch that changes by less than this share over a tail's last stretch has reached a limit
MAX_AFFINE, MAX_QUADRATIC, MAX_CURVED = 96, 16, 8  # roots on one axis; a model with more is left to refinement
FEW_AFFINE = 40  # roots that are followed however far out they lie, since other actions may bring them in
FEW_SHARED = 12  # the same on one of several axes, whose panels multiply
MAX_MEETINGS = 3  # pairs of roots whose crossing is followed
MAX_TURNED = 4  # axes of a frame


class View(NamedTuple):
    """A branch of the noise at one action and contract."""

    coordinates: Coordinates
    payoffs: Payoffs
    number: int  # among the views, each of which is tried at other states

    def states(self, seed: int) -> State:
        """Each factor's values, [len(SPREADS), ...]."""
        factors = self.coordinates.factors
        generator = torch.Generator().manual_seed(2 * self.number + seed)
        scores = torch.randn(len(factors), len(SPREADS), generator=generator, device="cpu").tolist()
        return [
            torch.stack([factor.typical(spread * score) for spread, score in zip(SPREADS, own, strict=True)])
            for factor, own in zip(factors, scores, strict=True)
        ]

    def at(self, function: Callable[[Tensor], Tensor], states: State) -> Tensor:
        return self.payoffs.map_rows(lambda *state: function(self.coordinates.outcome(state)), *states)

    def line(self, axis: int) -> Line:
        state = [
            factor.typical(math.cos(1 + 2.4 * i + 1.9 * self.number))
            for i, factor in enumerate(self.coordinates.factors)
        ]
        return Line(self.coordinates, self.payoffs, state, axis)


@dataclass(frozen=True)
class Survey:
    views: list[View]
    influence: Tensor  # [factors, switches] how far each factor moves each switch, as a share of the most that any does

    @classmethod
    def of(cls, views: list[View]) -> Survey:
        coordinates, payoffs, _ = views[0]
        count, factors = len(payoffs.switches(coordinates.outcome(coordinates.centre()))), len(coordinates.factors)
        if factors == 1 or not count:
            return cls(views, torch.ones(factors, count))
        return cls(views, torch.stack([_influence(view, count) for view in views]).mean(0))

    @property
    def felt(self) -> Tensor:
        return self.influence > FELT

    @property
    def moving(self) -> list[int]:
        """The switches that some continuous factor moves."""
        return self.felt[self.views[0].coordinates.continuous].any(0).nonzero()[:, 0].tolist()

    @property
    def combined(self) -> Tensor:
        """[switches] whether several continuous factors move it."""
        return self.felt[self.views[0].coordinates.continuous].sum(0) > 1

    def order(self) -> list[int]:
        """Discrete factors first. The more a factor moves the switches that it shares, the further in it goes."""
        continuous, weight = self.views[0].coordinates.continuous, self.influence[:, self.combined].sum(1).tolist()
        return sorted(range(len(weight)), key=lambda i: (i in continuous, weight[i]))

    def breaks(self, order: Sequence[int], corners: int = 0) -> dict[int, tuple[Breaks, ...]]:
        """Each switch cuts the innermost axis that moves it, and `corners` more where its root leaves the supports."""
        found: dict[int, tuple[Breaks, ...]] = {}
        for (axis, pins, alone), switches in self._groups(order, corners).items():
            lines = [view.line(axis) for view in self.views]
            kept = _settled(lines, pins, switches) if pins else switches
            breaks = _classified([line.pinned(pins) for line in lines], kept) if kept else Breaks()
            if len(breaks):
                found[axis] = (*found.get(axis, ()), replace(breaks, pins=pins, alone=alone))
        return found

    def _groups(self, order: Sequence[int], corners: int) -> dict[tuple[int, Pins, bool], list[int]]:
        coordinates, felt = self.views[0].coordinates, self.felt.tolist()
        # A few states can miss what a rare discrete outcome does to a switch.
        smooth = all(isinstance(factor, Continuous | Remainder) for factor in coordinates.factors)
        groups: dict[tuple[int, Pins, bool], list[int]] = {}
        for switch in self.moving:
            axes = [axis for axis in order if felt[axis][switch] and axis in coordinates.continuous]
            for place in range(max(0, len(axes) - 1 - corners), len(axes)):
                inner = axes[place + 1 :]
                for sides in itertools.product((-1, 1), repeat=len(inner)):
                    key = axes[place], tuple(zip(inner, sides, strict=True)), smooth and place == 0
                    groups.setdefault(key, []).append(switch)
        return groups

    def with_folds(self, order: Sequence[int], breaks: dict[int, tuple[Breaks, ...]]) -> dict[int, tuple[Breaks, ...]]:
        """Also cut an outer axis where a switch's two roots on an inner one merge, as at the sides of a disc."""
        found, continuous = dict(breaks), self.views[0].coordinates.continuous
        for place, axis in reversed(list(enumerate(order))):
            for group in (group for group in found.get(axis, ()) if group.meeting is None):
                by_axis: dict[int, list[int]] = {}
                for switch in group.quadratic:
                    if outer := [i for i in order[:place] if i in continuous and self.felt[i, switch]]:
                        by_axis.setdefault(outer[-1], []).append(switch)
                for next_out, switches in by_axis.items():
                    lines = [replace(view.line(next_out), folds=(axis, *group.folds)) for view in self.views]
                    if len(cuts := _classified([line.pinned(group.pins) for line in lines], switches)):
                        found[next_out] = (*found.get(next_out, ()), replace(cuts, pins=group.pins))
        return found

    def with_meetings(
        self, order: Sequence[int], breaks: dict[int, tuple[Breaks, ...]]
    ) -> dict[int, tuple[Breaks, ...]]:
        """Also cut an outer axis where two roots on an inner one cross."""
        found, continuous, felt = dict(breaks), self.views[0].coordinates.continuous, self.felt
        for axis, groups in breaks.items():
            switches = [switch for group in groups if not (group.pins or group.folds) for switch in group.affine]
            outer = [i for i in order[: order.index(axis)] if i in continuous and felt[i, switches].any()]
            if not outer or not 1 < len(switches) <= 2 * MAX_MEETINGS:
                continue
            meeting = Meeting(axis, tuple(itertools.combinations(switches, 2)))
            lines = [replace(view.line(outer[-1]), meeting=meeting) for view in self.views]
            crossing = _crossing(lines, list(range(len(meeting.pairs))))
            if 0 < len(crossing) <= MAX_MEETINGS:
                cuts, known = _classified(lines, crossing), found.get(outer[-1], ())
                if not all(_is_known(line, cuts, known) for line in lines):
                    found[outer[-1]] = (*known, cuts)
        return found


def _is_known(line: Line, cuts: Breaks, known: Sequence[Breaks]) -> bool:
    others = torch.cat([torch.zeros(0), *(line.roots(breaks) for breaks in known)])
    return bool(torch.isclose(line.roots(cuts)[:, None], others, FELT, FELT).any(1).all())


def _crossing(lines: list[Line], pairs: list[int]) -> list[int]:
    """The pairs whose roots are not parallel."""
    crosses = torch.zeros(len(pairs), dtype=torch.bool)
    for line in lines:
        low, high = _heights(line, torch.stack([line.factor.typical(score) for score in (-1.0, 1.0)]), pairs)
        crosses |= (high - low).abs() > 1e3 * FELT * (high.abs() + low.abs())
    return crosses.nonzero()[:, 0].tolist()


def _influence(view: View, count: int) -> Tensor:
    base, other = view.states(0), view.states(1)
    blocks = range(-1, len(base))  # the base states, then those with one factor changed
    states = [torch.cat([other[i] if i == block else base[i] for block in blocks]) for i in range(len(base))]
    heights = view.at(lambda x: view.payoffs.switches(x, range(count)), states).unflatten(0, (len(blocks), -1))
    change = (
        ((heights[1:] - heights[0]).abs() - SWITCH_ROUNDING * heights[0].abs()).nan_to_num(0.0, 0.0, 0.0).clamp_min(0)
    )
    return (change / change.amax(0)).nan_to_num(0.0).mean(1)


def _heights(line: Line, values: Tensor, switches: Sequence[int]) -> Tensor:
    return line.payoffs.map_rows(lambda value: line.switches(value, switches), values)


def _settled(lines: list[Line], pins: Pins, switches: list[int]) -> list[int]:
    """The switches that reach a limit at these ends of the inner axes, as they do where a support ends."""
    settled = torch.ones(len(switches), dtype=torch.bool)
    for line in lines:
        values = torch.stack([line.factor.typical(score) for score in (-1.0, 1.0)])
        at_end, short = (_heights(line.pinned(pins, share), values, switches) for share in (1.0, 0.8))
        settled &= (at_end - short).abs().amax(0) <= SETTLED_TAIL * (at_end[1] - at_end[0]).abs()
    return [switch for switch, kept in zip(switches, settled.tolist(), strict=True) if kept]


def _classified(lines: list[Line], switches: list[int]) -> Breaks:
    """One switch for each distinct root: both utilities usually call the same wage."""
    values = torch.stack([_trial_values(line) for line in lines])  # [views, points]
    heights = torch.stack([_heights(line, own, switches) for line, own in zip(lines, values, strict=True)])
    slope = (heights[:, 1] - heights[:, 0]) / (values[:, 1] - values[:, 0])[:, None]
    rise = slope[:, None] * (values - values[:, :1])[..., None]
    size = heights[:, :1].abs() + rise.abs() + (slope * values[:, :1]).abs()[:, None]
    straight = ((heights - heights[:, :1] - rise).abs() <= 1e3 * SWITCH_ROUNDING * size).flatten(0, 1).all(0)
    straight &= lines[0].factor.family.invertible
    roots = (values[:, :1] - heights[:, 0] / slope).nan_to_num(0.0, 0.0, 0.0)
    affine = _nearest(lines, roots, (straight & (slope != 0).any(0)).nonzero()[:, 0].tolist())
    either_sign = (heights > 0).flatten(0, 1).any(0) & (heights <= 0).flatten(0, 1).any(0)
    parabolic = ~straight & _are_parabolas(values, heights) & lines[0].factor.family.invertible
    sizes = heights.flatten(0, 1).nan_to_num().abs()
    quadratic = list(_distinct(sizes, parabolic.nonzero()[:, 0].tolist()))[: MAX_QUADRATIC // 2]
    bent = (~straight & ~parabolic & either_sign).nonzero()[:, 0].tolist()
    curved = list(itertools.islice(_distinct(sizes, bent), 4 * MAX_CURVED + 1))
    breaks = Breaks(tuple(switches[i] for i in affine), quadratic=tuple(switches[i] for i in quadratic))
    breaks = replace(breaks, meeting=lines[0].meeting, folds=lines[0].folds)
    if len(curved) > 4 * MAX_CURVED:
        return breaks
    in_order = heights.take_along_dim(values.argsort(1)[..., None], 1)
    crossings = sign_changes(in_order.transpose(0, 1)).sum(0).amax(0).tolist()
    for i in curved:
        count = _new_roots(lines, breaks, switches[i], crossings[i])
        if len(breaks.curved) + count <= MAX_CURVED:
            breaks = replace(breaks, curved=breaks.curved + (switches[i],) * count)
    return breaks


def _are_parabolas(values: Tensor, heights: Tensor) -> Tensor:
    """[switches] whether the heights [views, points, switches] all lie on that through the first and the furthest."""
    ends = [2, 1 + len(FAR_STEPS)]
    steps, rise = (values - values[:, :1])[..., None], heights - heights[:, :1]
    (left, right), (to_left, to_right) = steps[:, ends].split(1, 1), (rise / steps)[:, ends].split(1, 1)
    curvature = (to_right - to_left) / (right - left)
    linear, square = (to_right - curvature * right) * steps, curvature * steps * steps
    size = heights[:, :1].abs() + linear.abs() + square.abs() + (curvature * values[:, :1, None] ** 2).abs()
    return ((rise - linear - square).abs() <= 1e3 * SWITCH_ROUNDING * size).flatten(0, 1).all(0)


def _trial_values(line: Line) -> Tensor:
    """A typical value, one a step above it, some far away, then a grid over the rule's reach."""
    factor = line.factor
    centre = factor.typical(0.0)
    step = 1 + centre.abs() + (factor.typical(1.0) - centre).abs()
    z = factor.family.standard.stretch * torch.sinh(line.grid(FINE_GRID))
    return torch.cat(
        [centre + step * torch.tensor([0.0, 1.0, *FAR_STEPS]), line.payoffs.map_rows(factor.family.outcome, z)]
    )


def _nearest(lines: list[Line], roots: Tensor, among: list[int]) -> list[int]:
    """The distinct ones of the roots [views, switches]. Of many, as a rounding has, those nearest to the mass."""
    few = FEW_AFFINE if len(lines[0].coordinates.continuous) == 1 else FEW_SHARED
    if len(among) <= FEW_AFFINE:
        return list(_distinct(roots, among))
    depth = torch.stack([_depth(line, own) for line, own in zip(lines, roots, strict=True)]).amin(0).tolist()
    ordered = itertools.islice(_distinct(roots, sorted(among, key=depth.__getitem__)), MAX_AFFINE + 1)
    kept = [i for count, i in enumerate(ordered) if count < few or depth[i] <= 1]
    return sorted(kept) if len(kept) <= MAX_AFFINE else []


def _depth(line: Line, values: Tensor) -> Tensor:
    """How far out each value is, where 1 is the edge of nearly all the mass."""
    family = line.factor.family
    lower, upper = family.standard.near or (family.standard.lower, family.standard.upper)
    z = line.payoffs.map_rows(family.standardise, values)
    return torch.maximum(z / lower, z / upper).nan_to_num(math.inf)


def _distinct(columns: Tensor, among: list[int]) -> Iterator[int]:
    """The first of each set of columns that agree."""
    kept: list[int] = []
    for i in among:
        same = (columns[:, kept] - columns[:, i, None]).abs() <= 1e3 * SWITCH_ROUNDING * (
            columns[:, i, None].abs() + 1e-3
        )
        if not same.all(0).any():
            kept.append(i)
            yield i


def _new_roots(lines: list[Line], known: Breaks, switch: int, crossings: int) -> int:
    """How many roots to look for: none if the switch changes sign only at known ones, as `relu(x) > 0` does."""
    seen = shared = 0
    for line in lines if len(known) else ():
        z = line.roots(known)
        y = line.factor.family.standard.even(z[z.abs() < BEYOND])
        grid = line.grid(FINE_GRID)
        y = y[(y > grid[0]) & (y < grid[-1])]
        points = torch.cat([grid, y - FELT, y + FELT]).sort().values
        changes = sign_changes(line.along(points, [switch]))[:, 0]
        seen, shared = seen + int(changes.sum()), shared + int((changes & (points.diff() < 3 * FELT)).sum())
        crossings = max(crossings, int(changes.sum()))
    return 0 if 0 < seen == shared else max(1, crossings)


def leading_switches(spaces: list[NormalSpace], switches: list[int]) -> tuple[int, ...]:
    """Switches whose gradients are independent: those with flat level sets, then at most one other."""
    if not switches:
        return ()

    def directions(space: NormalSpace) -> Tensor:
        gradients = [space.gradients(lambda x: space.payoffs.switches(x, switches), at) for at in (0.3, -1.1, 1.9)]
        return torch.stack([(x / x.norm(dim=1, keepdim=True)).nan_to_num(0.0, 0.0, 0.0) for x in gradients])

    units = torch.stack([directions(space) for space in spaces])  # [views, places, switches, entries]
    cosines = (units * units[:, :1]).sum(3).abs()
    flat = ((cosines > 1 - FELT) | (cosines == 0) & (units.norm(dim=3) * units[:, :1].norm(dim=3) == 0)).all(1).all(0)
    leaders: list[int] = []
    for i in sorted(range(len(switches)), key=lambda i: not flat[i]):
        room = len(leaders) < min(spaces[0].size, MAX_TURNED + 1) and flat[leaders].all()
        if room and torch.linalg.svdvals(units[:, 0, [*leaders, i]])[:, -1].max() > 10 * FELT:
            leaders.append(i)
    return tuple(switches[i] for i in leaders)


def reduced_frame(spaces: list[NormalSpace], leaders: tuple[int, ...]) -> Frame | None:
    """A frame with few axes, beyond which every output is affine, as under a linear wage; None if there is none."""
    frame = Frame(leaders, reduced=True)
    while frame.size < spaces[0].size and frame.size <= MAX_TURNED:
        views = [View(space.turned(frame), space.payoffs, i) for i, space in enumerate(spaces)]
        bent = torch.stack([_bends(view, len(spaces[0].discrete)) for view in views]).any(0).nonzero()[:, 0].tolist()
        if not bent:
            return frame
        if set(bent) & set(frame.outputs):
            return None
        # The agent's first: the principal's utility often bends with it, but slopes in another direction.
        frame = replace(frame, outputs=(*frame.outputs, 1 if 1 in bent else bent[0]))
    return None


def _bends(view: View, remainder: int) -> Tensor:
    """[outputs] whether each leaves a straight line along the factor `remainder`."""
    states = view.states(0)
    lengths = (0.0, 1.0, -1.7)
    states = [torch.cat([x * length if i == remainder else x for length in lengths]) for i, x in enumerate(states)]
    values = view.at(view.payoffs.outputs, states)
    here, ahead, behind = values.unflatten(0, (3, -1))
    finite = values.nan_to_num(0.0, 0.0, 0.0)
    allowed = FELT / 10 * (finite.amax(0) - finite.amin(0)) + SWITCH_ROUNDING / 10 * finite.abs().amax(0)
    return ((behind - here - lengths[2] * (ahead - here)).nan_to_num(0.0, 0.0, 0.0).abs() > allowed).any(0)
