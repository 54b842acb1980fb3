"""Find out what each switch does to a model, by comparing its two formulas at a few points where it is zero.

If their values differ there, it is a jump. If only their slopes do, it is a kink. If neither, as in softplus or Huber's
loss, the model is smooth enough as it stands. A switch that shows nothing is treated as a jump, which is always safe.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from contract_lab.kernels.evaluation import Evaluator
from contract_lab.kernels.switches import Switch, WithSides, rankings
from contract_lab.kernels.trace import Trace
from contract_lab.model.expectations import AGENT, FIRST_CONSTRAINT, Model
from contract_lab.numerics.clouds import at_every_scale
from contract_lab.numerics.programs import Sizes
from contract_lab.numerics.tolerances import sum_rounding

CLOUD_POINTS, CLOUD_REACH = 256, 1e6  # among which a change of side is looked for; the reach is in scales
PROBES_OF_A_SWITCH = 3
ENTRIES_AT_ONCE = 2**22  # of the points that are probed together
# Distances from a root, in sizes. Between the first two a kink's gap grows 100-fold, and a smooth join's 10,000-fold.
SHORTEST_GAP, SHORT_GAP, LONG_GAP = 1e-5, 1e-3, 0.1
# Shares of an output's change over a size, below which a gap is none. Softplus leaves a tenth of these at its join.
LEAST_JUMP_SHARE, LEAST_KINK_SHARE = 1e-9, 1e-7


class Continuity(NamedTuple):
    """Each field is [switches]."""

    seen: np.ndarray  # It was seen to make a kink or a jump.
    smooth: np.ndarray  # It was seen to make neither.
    jumps: np.ndarray  # Some output may jump.
    agent_jumps: np.ndarray  # The agent's utility or one of his limits may jump.
    divides: np.ndarray  # He may have a peak on each side, since it is a jump or a convex kink.
    closed: np.ndarray  # The side, -1 or 1, whose formula holds at zero itself. It is 0 if neither does.


class _Shown(NamedTuple):
    """What each probe showed of each output, [probes, outputs]."""

    differs: np.ndarray
    kinks: np.ndarray
    convex: np.ndarray
    open_below: np.ndarray  # The value at zero is not that of the side below.
    open_above: np.ndarray


@np.errstate(all="ignore")
def probe_continuity(model: Model, trace: Trace, switches: list[Switch]) -> Continuity:
    """The probes are spread over the lanes, since a jump's size may be a parameter."""
    prober, count = _Prober(model, trace, switches), len(switches)
    shown = np.zeros((len(_Shown._fields), count, len(trace.outputs)), bool)
    for lane in np.linspace(0, len(model.batch) - 1, PROBES_OF_A_SWITCH).round().astype(int).tolist():
        for which, found in prober.probes(lane):
            shown[:, which] |= np.array(found)
    his = [AGENT, *range(FIRST_CONSTRAINT, FIRST_CONSTRAINT + model.limits)]
    anywhere = _Shown._make(np.asarray(shown.any(2)))
    for_agent = _Shown._make(np.asarray(shown[..., his].any(2)))
    rounds, ranks = np.array([x.rounds for x in switches], bool), rankings(trace.graph, trace.outputs)
    seen = anywhere.open_below | anywhere.open_above | anywhere.kinks
    # The greater of two numbers is continuous, though a third may hide it from every probe.
    unknown = ~seen & ~anywhere.differs & np.array([x not in ranks for x in switches], bool)
    agent_jumps = for_agent.open_below | for_agent.open_above | unknown | rounds
    closed = np.where(anywhere.open_above, np.where(anywhere.open_below, 0, -1), 1)
    jumps = anywhere.open_below | anywhere.open_above | agent_jumps
    return Continuity(seen, ~seen & anywhere.differs, jumps, agent_jumps, agent_jumps | for_agent.convex, closed)


class _Prober:
    """A point is the action followed by the contract."""

    def __init__(self, model: Model, trace: Trace, switches: list[Switch]) -> None:
        self.batch, self.rounds = model.batch, np.array([x.rounds for x in switches], bool)
        inputs = {x: trace.graph.input("a", self.batch.n + place) for place, x in enumerate(switches)}
        self._arguments = Evaluator(model, trace, [x.argument for x in switches], compile=True)
        self._outputs = Evaluator(model, trace, WithSides(trace.graph, inputs)(trace.outputs), compile=True)
        self.random = np.random.default_rng(0)

    def arguments(self, lane: int, points: np.ndarray) -> np.ndarray:
        return self._arguments(np.full(len(points), lane), *np.split(points, [self.batch.n], 1))

    def outputs(self, lane: int, points: np.ndarray, sides: np.ndarray) -> np.ndarray:
        a, t = np.split(points, [self.batch.n], 1)
        return self._outputs(np.full(len(points), lane), np.hstack([a, sides]), t)

    def probes(self, lane: int) -> list[tuple[np.ndarray, _Shown]]:
        """One probe of each switch that changes its side within a cloud of points, in groups."""
        box = self.batch.action[[lane]].beside(self.batch.contract[[lane]])
        count = min(CLOUD_POINTS, max(16, ENTRIES_AT_ONCE // box.lower.numel()))
        cloud = at_every_scale(box, count, int(self.random.integers(2**31)), CLOUD_REACH)[0].numpy()
        lower, upper, scale = (part.numpy() for part in (box.lower, box.upper, box.scale))
        sizes = Sizes(scale, np.where(upper > lower, upper - lower, scale))
        levels, ends = self._brackets(self.arguments(lane, cloud))
        reached, found = np.flatnonzero(np.isfinite(levels)), []
        for start in range(0, len(reached), step := max(1, ENTRIES_AT_ONCE // (cloud.shape[1] + len(levels)))):
            which = reached[start : start + step]
            below, above = cloud[ends[:, which]]
            roots, is_root = self._roots(lane, which, levels[which], below, above)
            across = (above - below) / np.abs((above - below) / sizes.at(roots)).max(1, keepdims=True)
            shown = self._compare(lane, which, levels[which], lambda x: (roots + x * across).clip(lower, upper))  # noqa: B023
            found.append((which, _Shown(*(part & is_root[:, None] for part in shown))))
        return found

    def _brackets(self, arguments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The level at which each switch changes its side, or NaN, and a point on each side of that [2, switches]."""
        arguments = np.where(np.isfinite(arguments), arguments, np.nan)
        levels = np.where(self.rounds, np.floor(np.ma.median(np.ma.masked_invalid(arguments), 0).filled(np.nan)), 0.0)
        levels += self.rounds & ~(arguments < levels).any(0)
        # The earlier points of the cloud are the nearer ones, and a point on the level itself is the last resort.
        preference = (self.random.random(arguments.shape) + np.linspace(2, 1, len(arguments))[:, None])[None]
        signs = np.sign(arguments - levels) * np.array([-1, 1])[:, None, None]
        merit = np.where(signs >= 0, preference + 3 * signs, 0.0)
        ends, best = merit.argmax(1), merit.max(1)
        return np.where((best.min(0) > 0) & (best.max(0) > 3), levels, np.nan), ends

    def _roots(
        self, lane: int, which: np.ndarray, levels: np.ndarray, below: np.ndarray, above: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A point between each pair at which the switch changes its side, and whether it does so continuously."""

        def between(share: np.ndarray, row: np.ndarray) -> np.ndarray:
            return below[row] * (1 - share[:, None]) + above[row] * share[:, None]

        def excess(share: np.ndarray, row: np.ndarray) -> np.ndarray:
            row = row.astype(int)
            return self.arguments(lane, between(share, row))[np.arange(len(row)), which[row]] - levels[row]

        from scipy.optimize.elementwise import find_root  # It is slow to import, and smooth models never need it.

        rows = np.arange(len(which))
        found = find_root(excess, (0.0 * rows, 1 + 0.0 * rows), args=(rows,))
        whole = excess(1 + 0.0 * rows, rows) - excess(0.0 * rows, rows)
        return between(np.nan_to_num(found.x), rows), np.abs(found.f_x) <= LEAST_JUMP_SHARE * whole

    def _compare(self, lane: int, which: np.ndarray, levels: np.ndarray, at: Callable[[float], np.ndarray]) -> _Shown:
        """`at` gives the points at a signed distance from the roots. The other switches keep their sides."""
        arguments, rounds = self.arguments(lane, at(0.0)), self.rounds[which]
        others = np.nan_to_num(np.where(self.rounds, np.floor(arguments), np.sign(arguments)))

        def outputs(distance: float, side: int) -> np.ndarray:
            others[np.arange(len(which)), which] = np.where(rounds, levels - (side < 0), side)
            return self.outputs(lane, at(distance), others)

        def gap(distance: float) -> np.ndarray:
            """[2, probes, outputs] what each side's own formula has over the other, at this distance on that side."""
            return np.stack([outputs(side * distance, side) - outputs(side * distance, -side) for side in (-1, 1)])

        below, at_zero, above = (outputs(0.0, side) for side in (-1, 0, 1))
        spread = np.fmax(*(np.abs(outputs(side * LONG_GAP, side) - at_zero) for side in (-1, 1))) / LONG_GAP
        spread = np.nan_to_num(spread, posinf=0.0)
        rounding = sum_rounding(self.batch.n + self.batch.m) * np.abs(at_zero)
        nearest, near, distant = (np.nan_to_num(gap(x)) for x in (SHORTEST_GAP, SHORT_GAP, LONG_GAP))
        # The root is inexact, so a jump must also stand out from the gap that a kink would leave there.
        least = LEAST_JUMP_SHARE * spread + rounding + np.abs(nearest).max(0) / 100
        is_defined = np.isfinite(at_zero)
        open_below, open_above = (is_defined & ~(np.abs(x - at_zero) <= least) for x in (below, above))
        opening = np.abs(nearest - gap(0.0))
        kinks = (opening > np.abs(near) / 1000 + LEAST_KINK_SHARE * SHORTEST_GAP * spread + rounding) & is_defined
        differs = (np.abs(distant) > rounding).any(0) & is_defined
        return _Shown(differs, kinks.any(0), (kinks & (nearest > 0)).any(0), open_below, open_above)
