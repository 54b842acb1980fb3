"""Where switches change sign along one axis, with the derivatives of those places."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.noise.coordinates import Continuous, Coordinates, State
from contract_lab.noise.families import Standard
from contract_lab.noise.switches import Payoffs

BEYOND = 1e12  # a z past every rule's reach, which stands for a root that does not exist
GRID, FINE_GRID = 13, 33  # points that bracket a switch's only root, and its several roots
BISECTIONS, SECANTS = 6, 3  # leave about 1e-6 in y, which the Newton steps square
VANISHING = 1e-100  # a divisor below this share of its dividend would overflow the second derivatives
SLOPE_STEP = 1e-5  # of the central difference behind those steps
OFF_CENTRE = 0.1931  # the z at which a parabola is measured: no model has a cone's apex there, with no slope
Pins = tuple[tuple[int, int], ...]  # (axis, side)


class Meeting(NamedTuple):
    """Pairs of switches that are affine along an inner axis. Where their roots cross, the outer integrand bends."""

    axis: int
    pairs: tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Breaks:
    """Switches whose roots cut one axis into panels."""

    affine: tuple[int, ...] = ()  # in the axis's value, so that each has one root in closed form
    curved: tuple[int, ...] = ()  # a switch is listed once for each root that it may have
    pins: Pins = ()  # inner axes held at an end of their supports, where a root leaves them
    meeting: Meeting | None = None  # if given, `affine` and `curved` count its pairs and not the switches
    alone: bool = False  # whether the roots are the same at every node
    quadratic: tuple[int, ...] = ()  # each has two roots in closed form, as the edge of a disc does
    folds: tuple[int, ...] = ()  # inner axes along which a switch is taken at its vertex: 0 where its two roots merge

    @property
    def switches(self) -> list[int]:
        """The switch of each root."""
        return [*self.affine, *self.quadratic, *self.quadratic, *self.curved]

    def __len__(self) -> int:
        return len(self.switches)


class Parabolas(NamedTuple):
    """Switches that are height + slope d + curvature d^2 at the value centre + d."""

    centre: Tensor
    height: Tensor
    slope: Tensor
    curvature: Tensor

    @property
    def at_vertex(self) -> Tensor:
        return self.height - _quotient(self.slope * self.slope, 4 * self.curvature)

    def roots(self) -> Tensor:
        """Both roots of each, in a form that loses no digits. Where there are none, the vertex stands for both."""
        discriminant = self.slope * self.slope - 4 * self.curvature * self.height
        real = discriminant > 0
        root = torch.where(real, torch.where(real, discriminant, 1.0).sqrt(), 0.0)
        larger = -(self.slope + torch.where(self.slope < 0, -root, root)) / 2
        far = _quotient(larger, self.curvature)
        return self.centre + torch.cat([far, torch.where(real, _quotient(self.height, larger), far)])


def _quotient(x: Tensor, y: Tensor) -> Tensor:
    """`BEYOND` where y vanishes, as a switch's curvature does when the contract scales it to 0."""
    usable = y.detach().abs() > VANISHING * x.detach().abs()
    return torch.where(usable, x / torch.where(usable, y, 1.0), BEYOND)


@dataclass(frozen=True)
class Line:
    """The outcomes along one axis, with the other factors held at `state`."""

    coordinates: Coordinates
    payoffs: Payoffs
    state: State
    axis: int
    meeting: Meeting | None = None
    folds: tuple[int, ...] = ()

    @property
    def factor(self) -> Continuous:
        return self.coordinates.factors[self.axis]  # type: ignore[return-value]

    def pinned(self, pins: Pins, share: float = 1.0) -> Line:
        state = list(self.state)
        for axis, side in pins:
            state[axis] = self.coordinates.factors[axis].end(side, share)  # type: ignore[attr-defined]
        return replace(self, state=state)

    def outcome(self, value: Tensor) -> Tensor:
        return self.coordinates.outcome([*self.state[: self.axis], value, *self.state[self.axis + 1 :]])

    def switches(self, value: Tensor, wanted: Sequence[int]) -> Tensor:
        state = [*self.state[: self.axis], value, *self.state[self.axis + 1 :]]
        if self.folds:
            return replace(self, state=state, axis=self.folds[0], folds=self.folds[1:]).parabolas(wanted).at_vertex
        if self.meeting is None:
            return self.payoffs.switches(self.outcome(value), wanted)
        inner = Line(self.coordinates, self.payoffs, state, self.meeting.axis)
        both = [self.meeting.pairs[pair][side] for side in (0, 1) for pair in wanted]
        low, high = (inner.switches(inner.factor.typical(score).detach(), both).reshape(2, -1) for score in (-1.0, 1.0))
        return low[0] * high[1] - low[1] * high[0]  # zero where the two lines have the same root

    def along(self, y: Tensor, wanted: Sequence[int]) -> Tensor:
        """[points, wanted] at the points y."""
        family = self.factor.family
        return self.payoffs.map_rows(lambda z: self.switches(family.outcome(z), wanted), _z(family.standard, y))

    def grid(self, size: int, extra: Tensor | None = None) -> Tensor:
        """y across the rule's reach. Give known kinks as `extra`: one often lies between two close roots."""
        standard = self.factor.family.standard
        lower, upper = standard.even(standard.lower).detach(), standard.even(standard.upper).detach()
        y = lower + (upper - lower) * torch.linspace(0, 1, size)
        return y if extra is None else torch.cat([y, standard.even(extra).detach().clamp(lower, upper)]).sort().values

    def roots(self, breaks: Breaks) -> Tensor:
        """z [breaks], in the order of their switches."""
        line = replace(self.pinned(breaks.pins), meeting=breaks.meeting, folds=breaks.folds)
        closed = [line.affine_roots(breaks.affine)] if breaks.affine else []
        closed += [line.standardised(line.parabolas(breaks.quadratic).roots())] if breaks.quadratic else []
        known = torch.cat([torch.zeros(0), *closed])
        if not breaks.curved:
            return known
        several = len(set(breaks.curved)) < len(breaks.curved)
        grid = line.grid(FINE_GRID, known if closed else None) if several else line.grid(GRID)
        return torch.cat([known, line.curved_roots(breaks.curved, grid)])

    def standardised(self, values: Tensor) -> Tensor:
        z = torch.stack([self.factor.family.standardise(value) for value in values])
        return torch.where(z == z, z.clamp(-BEYOND, BEYOND), BEYOND)

    def parabolas(self, wanted: Sequence[int]) -> Parabolas:
        centre, further = (self.factor.family.outcome(torch.tensor(z)).detach() for z in (OFF_CENTRE, 0.9))
        step = _step(centre, further)
        below, height, above = (self.switches(value, wanted) for value in (centre - step, centre, centre + step))
        return Parabolas(centre, height, (above - below) / (2 * step), (above + below - 2 * height) / (2 * step * step))

    def affine_roots(self, wanted: Sequence[int]) -> Tensor:
        family = self.factor.family
        here, further = (family.outcome(torch.tensor(z)).detach() for z in (-0.5, 0.5))
        step = _step(here, further)
        height = self.switches(here, wanted)
        rise = self.switches(here + step, wanted) - height
        crosses = rise.abs() > 1e-15 * height.abs()
        roots = here - step * height / torch.where(crosses, rise, 1.0)
        return torch.where(crosses, self.standardised(roots), BEYOND)

    def curved_roots(self, wanted: Sequence[int], grid: Tensor) -> Tensor:
        """Bracket, close in without derivatives, then take two Newton steps: each makes one more derivative exact."""
        distinct = sorted(set(wanted))
        column = [distinct.index(switch) for switch in wanted]

        def height(y: Tensor) -> Tensor:
            heights = self.along(y, distinct)
            return torch.stack([heights[row, own] for row, own in enumerate(column)])

        on_grid = self.along(grid, distinct).detach()
        order = torch.tensor([float(wanted[: i + 1].count(switch)) for i, switch in enumerate(wanted)])
        found, bracket = _brackets(grid, torch.stack([on_grid[:, own] for own in column], 1), order)
        y = _close_in(lambda y: height(y).detach(), *bracket)
        y = torch.where(found, y, 0.0)
        slope = ((height(y + SLOPE_STEP) - height(y - SLOPE_STEP)) / (2 * SLOPE_STEP)).detach()
        usable = found & (slope.abs() > 0) & (slope.abs() < torch.inf)
        slope, width = torch.where(usable, slope, 1.0), (bracket[1] - bracket[0]) / 2**BISECTIONS
        for _ in range(2):
            step = height(y) / slope
            y = y - torch.where(usable & (step.abs() < width), step, 0.0)
        return torch.where(found, _z(self.factor.family.standard, y), BEYOND)


def _step(here: Tensor, further: Tensor) -> Tensor:
    """About their distance. A law with no spread still gives a slope."""
    return (further - here).abs() + 1e-3 * here.abs() + 1e-6


def _z(standard: Standard, y: Tensor) -> Tensor:
    return standard.stretch * torch.sinh(y)


def sign_changes(heights: Tensor) -> Tensor:
    """[points - 1, ...] whether a switch changes sign between neighbouring points. NaN has no sign."""
    above, below = heights > 0, heights <= 0
    return (above[:-1] & below[1:]) | (below[:-1] & above[1:])


def _brackets(grid: Tensor, heights: Tensor, order: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Whether each column of `heights` has an `order`-th root, and the points and heights on its two sides."""
    changes = sign_changes(heights)
    chosen = changes & (changes.double().cumsum(0) == order)
    sides = (grid[:-1, None], grid[1:, None], heights[:-1], heights[1:])
    return chosen.double().sum(0) > 0, [torch.where(chosen, side, 0.0).sum(0) for side in sides]


def _close_in(height: Callable[[Tensor], Tensor], low: Tensor, high: Tensor, at_low: Tensor, at_high: Tensor) -> Tensor:
    def secant() -> Tensor:
        share = at_low / (at_low - at_high)
        return low + (high - low) * torch.where((share >= 0) & (share <= 1), share, 0.5)

    for step in range(BISECTIONS + SECANTS):
        middle = (low + high) / 2 if step < BISECTIONS else secant()
        at_middle = height(middle)
        keeps_high = (at_middle > 0) == (at_low > 0)
        low, at_low = torch.where(keeps_high, middle, low), torch.where(keeps_high, at_middle, at_low)
        high, at_high = torch.where(keeps_high, high, middle), torch.where(keeps_high, at_high, at_middle)
    return secant()
