"""Whether a function of one variable rises or falls, and is concave or convex, over a whole range.

The range is cut into cells until the enclosures of slope and curvature have one sign on each. A cell on which the
function is level to rounding needs no sign. A kink ends up inside one, and the slopes on its two sides are compared.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from contract_lab.kernels.analysis.enclosures import Enclosure
from contract_lab.numerics.intervals import Interval, subdivided

CELL_PARTS = 16  # A cell is cut into this many, so that sixteen rounds reach neighbouring floats.
MAX_CELLS = 2**14  # Past this many, the enclosures are too loose to settle anything.
LEVEL = 1e-13  # Of the function's size: a change that rounding could account for.
SAME_SLOPE = 1e-9  # Relative: a smooth join of two formulas is written with rounded constants.

Function = Callable[[Interval], Enclosure]


class Shape(NamedTuple):
    """What is established. An affine function is both concave and convex."""

    rising: bool = False
    falling: bool = False
    concave: bool = False
    convex: bool = False
    irregular_at: float | None = None  # Where it was seen to jump, or to change the sign of its curvature.
    landmarks: np.ndarray = np.zeros(0)  # The ends of the cells, which crowd around each jump, kink and turn.
    breaks: np.ndarray = np.zeros(0)  # Those of them on each side of a jump or a kink.

    def times(self, sign: float) -> Shape:
        """The shape of a multiple of the function."""
        if sign >= 0:
            return self
        return self._replace(rising=self.falling, falling=self.rising, concave=self.convex, convex=self.concave)


class _Cells(NamedTuple):
    """Every field is [cells]. A sign is 0 where the derivative is 0 throughout, and NaN where it is not known."""

    low: np.ndarray
    high: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    level: np.ndarray
    smooth: np.ndarray
    defined: np.ndarray

    def only(self, kept: np.ndarray) -> _Cells:
        return _Cells(*(field[kept] for field in self))

    @property
    def signed(self) -> np.ndarray:
        """Where the function is level its derivatives may have underflowed, so their signs do not count."""
        return self.smooth & ~self.level & ~np.isnan(self.slope + self.curvature)

    @property
    def divisible(self) -> np.ndarray:
        return np.nextafter(self.low, np.inf) < self.high


@np.errstate(all="ignore")
def shape_of(function: Function, low: float, high: float, typical: float, scale: float) -> Shape:
    """From `low` to `high`, either of which may be infinite. Changes are measured against those near `typical`."""
    near = function(Interval(np.array([typical])))
    size = float(np.nan_to_num(near.value.magnitude().low + scale * near.slope.magnitude().low, posinf=0.0).max())
    cells = _settled_cells(function, Interval(np.array([low]), np.array([high])), size)
    landmarks = np.union1d(cells.low, cells.high)
    landmarks = landmarks[np.isfinite(landmarks)]
    broken = cells.only(~cells.smooth & cells.defined & (cells.level | ~cells.divisible))
    breaks = np.intersect1d(np.setxor1d(broken.low, broken.high), landmarks)  # Cells that touch count as one.
    signed = cells.only(cells.signed)
    left, right = signed.high[:-1], signed.low[1:]
    turns = _turns(function, left[left < right], right[left < right])
    found = (signed.low, signed.curvature), (left[left < right], turns), *_plateau_ends(function, cells, size)
    places, curvatures = map(np.concatenate, zip(*found, strict=True))
    open_cells = cells.only(~cells.signed & ~cells.level)
    jumps = open_cells.low[~open_cells.divisible & ~open_cells.smooth & open_cells.defined]
    if len(jumps) or ((curvatures > 0).any() and (curvatures < 0).any()):
        bends = np.sort(places[curvatures > 0]), np.sort(places[curvatures < 0])
        place = float(jumps[0] if len(jumps) else max(bends[0][0], bends[1][0]))
        return Shape(irregular_at=place, landmarks=landmarks, breaks=breaks)
    if len(open_cells.low) or not _has_one_domain(cells.defined):
        return Shape(landmarks=landmarks, breaks=breaks)
    signs = (signed.slope >= 0, signed.slope <= 0, curvatures <= 0, curvatures >= 0)
    rising, falling, concave, convex = (bool(holds.all()) for holds in signs)
    return Shape(rising, falling, concave, convex, landmarks=landmarks, breaks=breaks)


def _settled_cells(function: Function, whole: Interval, size: float) -> _Cells:
    """In rising order."""
    done, cells = list[_Cells](), _measured(function, whole, size)
    while True:
        unsettled = ~cells.signed & ~cells.level & cells.divisible
        if not 0 < CELL_PARTS * unsettled.sum() <= MAX_CELLS - sum(len(some.low) for some in done):
            joined = _Cells(*map(np.concatenate, zip(*done, cells, strict=True)))
            return joined.only(joined.low.argsort())
        done.append(cells.only(~unsettled))
        cells = _measured(function, subdivided(Interval(cells.low[unsettled], cells.high[unsettled]), CELL_PARTS), size)


def _measured(function: Function, cells: Interval, size: float) -> _Cells:
    found = function(cells)
    level = found.value.high - found.value.low <= LEVEL * (size + found.value.magnitude().low)
    fields = _sign(found.slope), _sign(found.curvature), level, found.smooth, found.defined
    return _Cells(*np.broadcast_arrays(cells.low, cells.high, *fields))


def _sign(x: Interval) -> np.ndarray:
    return np.where((x.low < 0) & (x.high > 0), np.nan, np.sign(x.low + x.high))


def _turns(function: Function, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The sign of the change in slope across each level stretch, or NaN where it may have either."""
    if not len(left):
        return left
    before, after = function(Interval(left)).slope, function(Interval(right)).slope
    change, blur = after - before, SAME_SLOPE * np.minimum(before.magnitude().low, after.magnitude().low)
    beyond = Interval(*(np.where(np.abs(end) <= blur, 0.0, end) for end in (change.low, change.high)))
    return np.broadcast_to(_sign(beyond), left.shape)


def _plateau_ends(function: Function, cells: _Cells, size: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Where the slope drops to 0 and where it leaves 0, with the sign of each change.

    A level stretch is a plateau if the slope beside it would have changed the function noticeably across it.
    """
    signed, flat = cells.only(cells.signed), cells.level & cells.defined
    widths = np.bincount(cells.signed.cumsum()[flat], (cells.high - cells.low)[flat], len(signed.low) + 1)
    for ends, width, change in ((signed.high, widths[1:], -signed.slope), (signed.low, widths[:-1], signed.slope)):
        beside = function(Interval(ends[width > 0]))
        noticeable = MAX_CELLS * LEVEL * (size + beside.value.magnitude().low)
        plateau = width[width > 0] * beside.slope.magnitude().low > noticeable
        yield ends[width > 0][plateau], change[width > 0][plateau]


def _has_one_domain(defined: np.ndarray) -> bool:
    """Whether the function is NaN only towards the ends of the range, as the log of a sum that runs out is."""
    return int(np.count_nonzero(np.diff(defined.astype(int), prepend=0) > 0)) <= 1
