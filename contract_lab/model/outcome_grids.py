"""One set of outcomes on which the distributions of many actions can all be summed."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch import distributions as D

from contract_lab.model.free_wage import FreeWage, refusal
from contract_lab.model.wage_tables import describe_laws
from contract_lab.noise.families import family_of
from contract_lab.noise.laws import moments_of, support_of

FIRST_ACTIONS, MAX_ACTIONS = 33, 4096
END_STEPS = 40  # towards a bound of the action, each half the last, which are tried in one call
OVERLAP = 0.3  # of a panel: the most that any quantile moves between neighbouring actions
MAX_GRID_ENTRIES = 2**26  # actions times outcomes
PANELS = 14  # across a normal law, which makes each about a standard deviation wide in the middle
GAUSS_NODES = {1: 8, 2: 5, 3: 4}  # in a panel, by the number of signals
GRADING = {1: 5, 2: 1, 3: 0}  # panels on each side of a kink, each a quarter of the last: a root is singular there
OFF_THE_END = {False: 1e-10, True: 1e-5}  # of the range of actions, by whether there are several signals
REMOTE_LOG_MASS = -36.0  # a panel of several signals that no action gives more mass is left out
_TOO_FINE = "the noise is too small beside the range of actions for a free schedule; narrow the action's bounds."


class Fineness(NamedTuple):
    """The judge's grid has other panels, more nodes in each, and longer tails than the solver's."""

    level: int = 0
    independent: bool = False

    def panels(self, signals: int) -> float:
        return (
            PANELS * (1.1 if self.independent else 1.0) * 2 ** (self.level / signals**2) / (1.4 if signals > 2 else 1)
        )

    @property
    def reach(self) -> float:
        return (1.1 if self.independent else 1.0) * (1 + 0.1 * self.level)


class Panels(NamedTuple):
    """Intervals of one signal, each with the other signals held at a point: a line."""

    left: np.ndarray  # [panels], rising within a line
    right: np.ndarray
    line: np.ndarray  # [panels] rows of the next two
    points: np.ndarray  # [lines, signals]
    log_weight: np.ndarray  # [lines]
    axis: int  # the signal that runs along the lines
    nodes: int  # in each panel


class Kinks(NamedTuple):
    line: np.ndarray
    place: np.ndarray


NO_KINKS = Kinks(np.zeros(0, int), np.zeros(0))


@dataclass(frozen=True, eq=False)
class Outcomes:
    x: Tensor  # [outcomes, *shape], as the user's functions take it
    log_weight: np.ndarray  # [outcomes]
    panels: Panels | None = None  # None where the outcomes are discrete
    complete: bool = False  # whether they are all the outcomes that there are

    @property
    def signals(self) -> int:
        return self.x[0].numel()

    def width_at(self, kinks: Kinks) -> np.ndarray:
        assert self.panels is not None
        return (self.panels.right - self.panels.left)[_panel_of(self.panels, kinks)]

    def split(self, kinks: Kinks) -> Outcomes:
        """With panels that end at the kinks, and shrink towards them.

        More kinks than outcomes are the rounding of huge multipliers, and each finer grid would only show more.
        """
        panels = self.panels
        if panels is None or not 0 < len(kinks.line) <= len(self.x):
            return self
        shares = 4.0 ** -np.arange(1, GRADING[self.signals] + 1)
        places = kinks.place[:, None] + self.width_at(kinks)[:, None] * np.concatenate([[0.0], shares, -shares])
        cuts = Kinks(np.repeat(kinks.line, places.shape[1]), places.ravel())
        return _on_panels(_cut(panels, cuts), self.x[0])


def action_range(wage: FreeWage) -> tuple[float, float]:
    """The action's bounds, moved a hair inwards where the noise has no spread, as at no effort."""
    box, law = wage.problem.action_box, wage.some_law
    lowest, highest = box.lower.item(), box.upper.item()
    if law.has_enumerate_support:
        return lowest, highest
    try:
        ends = wage.tensor([lowest, highest, *wage.some_action])
        spreads = describe_laws(wage, ends, lambda law: moments_of(law)[1].amin(), "spread").tolist()
    except NotImplementedError:
        return lowest, highest
    hair = OFF_THE_END[(law.batch_shape + law.event_shape).numel() > 1] * (highest - lowest) * (spreads[2] > 0)
    return lowest + hair * (not spreads[0] > 0), highest - hair * (not spreads[1] > 0)


def spaced_actions(wage: FreeWage, lowest: float, highest: float) -> np.ndarray:
    """Actions whose distributions overlap their neighbours'."""
    actions = np.linspace(lowest, highest, FIRST_ACTIONS)
    while not _is_listed(wage.some_law):
        quantiles = _quantiles(wage, wage.tensor(actions), Fineness())
        parts = _parts_needed(quantiles[:-1], quantiles[1:])
        if parts.max() == 1:
            break
        stubborn = [end for end in (0, -1) if parts[end] > 1 and len(actions) > FIRST_ACTIONS]
        actions = np.interp(np.arange(parts.sum() + 1), np.append(0, parts.cumsum()), actions)
        for end in stubborn:
            actions = np.union1d(actions, _steps_towards(wage, actions[end], actions[-2 if end else 1]))
        if len(actions) > MAX_ACTIONS:
            raise refusal(_TOO_FINE)
    return actions


def _parts_needed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """[pairs] into how many steps to cut the way between two actions, given their quantiles."""
    widths = np.maximum(np.diff(first, axis=1), np.diff(second, axis=1))
    moves = np.abs(second - first)[:, 1:] / (OVERLAP * widths + 1e-300)
    return np.ceil(moves.max((1, 2))).clip(1, 8).astype(int)


def _steps_towards(wage: FreeWage, end: float, neighbour: float) -> np.ndarray:
    """Halve the way to a bound until the distributions overlap. It takes dozens where the spread vanishes."""
    steps = end + (neighbour - end) / 2.0 ** np.arange(END_STEPS)
    quantiles = _quantiles(wage, wage.tensor(np.append(end, steps)), Fineness())
    apart = _parts_needed(quantiles[:1], quantiles[1:]) > 1
    return steps[: 1 + int(apart.cumprod().sum())]


def cover(wage: FreeWage, actions: Tensor, fineness: Fineness) -> Outcomes:
    """Outcomes that resolve the distribution of each of the actions."""
    law = wage.some_law
    like = wage.tensor(np.zeros(law.batch_shape + law.event_shape))
    if _is_listed(law):
        return _listed(law, like)
    quantiles = _quantiles(wage, actions, fineness)
    if support_of(law).is_discrete:
        return _counts(wage, actions, quantiles, like)
    if like.numel() not in GAUSS_NODES:
        raise refusal(f"a free schedule takes at most 3 continuous signals, and the noise has {like.numel()}.")
    breaks = corners(wage, actions)
    edges = [_finest_edges(quantiles[..., i], breaks[..., i]) for i in range(like.numel())]
    nodes = GAUSS_NODES[like.numel()] + fineness.independent
    if math.prod(len(e) * nodes for e in edges) * (len(actions) if len(edges) == 1 else 16) > MAX_GRID_ENTRIES:
        raise refusal(_TOO_FINE)
    outcomes = _on_panels(_lines(edges, _most_telling(quantiles), nodes), like)
    return outcomes if like.numel() == 1 else _without_remote_panels(wage, actions, outcomes)


def corners(wage: FreeWage, actions: Tensor) -> np.ndarray:
    """[actions, corners, signals] outcomes at which a density jumps or bends."""

    def of_law(law: Any) -> Tensor:
        ends = [torch.as_tensor(getattr(support_of(law), key, math.inf)) for key in ("lower_bound", "upper_bound")]
        places = [end for end in ends if end.dtype.is_floating_point] + ([law.loc] if is_laplace else [])
        return torch.stack([place.expand(shape).reshape(-1) for place in places])

    law = wage.some_law
    shape, is_laplace = law.batch_shape + law.event_shape, isinstance(law, D.Laplace)
    if not (is_laplace or isinstance(getattr(support_of(law), "lower_bound", None), Tensor)):
        return np.zeros((len(actions), 0, shape.numel()))
    return wage.of_laws(of_law, actions).cpu().numpy()


def _is_listed(law: Any) -> bool:
    return law.has_enumerate_support and not isinstance(law, D.Binomial)


def _listed(law: Any, like: Tensor) -> Outcomes:
    x = law.enumerate_support(expand=False).to(like.device)
    if law.batch_shape:
        x = torch.cartesian_prod(*[x.flatten()] * like.numel()).reshape(-1, *like.shape)
    x = x.long() if isinstance(law, D.Categorical) and not law.batch_shape else x.to(like)
    return Outcomes(x, np.zeros(len(x)), complete=True)


def _counts(wage: FreeWage, actions: Tensor, quantiles: np.ndarray, like: Tensor) -> Outcomes:
    def most(law: Any) -> Tensor:
        return torch.as_tensor(getattr(support_of(law), "upper_bound", math.inf)).expand(like.shape).reshape(-1)

    ceiling = wage.of_laws(most, actions).amax(0).cpu().numpy()
    first, last = quantiles.min((0, 1)).clip(0).astype(int), np.minimum(quantiles.max((0, 1)), ceiling).astype(int)
    if math.prod((last - first + 1).tolist()) * len(actions) > MAX_GRID_ENTRIES:
        raise refusal(_TOO_FINE)
    x = _product([np.arange(low, high + 1) for low, high in zip(first, last, strict=True)])
    complete = not first.any() and bool((last == ceiling).all())
    return Outcomes(wage.tensor(x).reshape(-1, *like.shape), np.zeros(len(x)), complete=complete)


def _quantiles(wage: FreeWage, actions: Tensor, fineness: Fineness) -> np.ndarray:
    """[actions, quantiles, signals] about a standard deviation apart in the middle, out to the far tails."""
    law = wage.some_law
    shape, joint = (
        law.batch_shape + law.event_shape,
        isinstance(law, D.MultivariateNormal | D.LowRankMultivariateNormal),
    )
    # Given the other signals, a correlated one has less spread than its own law shows.
    narrowing = float((law.variance * law.precision_matrix.diagonal()).max()) ** 0.5 if joint else 1.0

    def of_counts(law: Any) -> Tensor:
        mean, spread = law.mean.reshape(-1), law.stddev.reshape(-1)
        tail = (9 * spread + 4 * spread * spread / mean.clamp_min(1) + 16) * fineness.reach
        return torch.stack([mean - tail, mean - spread / 2, mean + spread / 2, mean + tail])

    def of_density(law: Any) -> Tensor:
        family = family_of(D.Normal(law.mean, law.stddev) if joint else law)
        standard = family.standard
        count = round(fineness.panels(shape.numel()) * standard.effort * narrowing)
        reach = 1.0 if standard.hard else fineness.reach
        ends = (standard.lower, standard.upper)
        lower, upper = (torch.asinh(torch.as_tensor(end * (reach / standard.stretch))) for end in ends)
        along = lower + (upper - lower) * torch.linspace(0, 1, count).reshape(-1, *[1] * len(shape))
        return family.outcome(standard.stretch * torch.sinh(along)).reshape(count, -1)

    function = of_counts if support_of(law).is_discrete else of_density
    found = describe_laws(wage, actions, function, ("quantiles", fineness, narrowing)).cpu().numpy()
    if not np.isfinite(found).all():
        raise refusal("the noise is not a distribution under some action; check its parameters at the action's bounds.")
    return np.sort(found, 1)


def _finest_edges(quantiles: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """Edges such that no panel spans more than one of any action's own. quantiles is [actions, quantiles]."""
    return np.union1d(_spanning_edges(quantiles.tobytes(), len(quantiles)), breaks[np.isfinite(breaks)])


@functools.lru_cache(maxsize=4)  # the lanes of a sweep often share their noise
def _spanning_edges(table: bytes, actions: int) -> np.ndarray:
    quantiles = np.frombuffer(table).reshape(actions, -1)
    points, ranks = np.unique(quantiles), np.arange(quantiles.shape[1], dtype=float)
    passed = functools.reduce(np.maximum, (np.diff(np.interp(points, own, ranks)) for own in quantiles))
    along = np.append(0.0, passed.cumsum())
    return np.interp(np.linspace(0, along[-1], math.ceil(along[-1]) + 1), along, points)


def _most_telling(quantiles: np.ndarray) -> int:
    """The signal that the action moves most, across which the wage is likeliest to meet its floor."""
    middle = quantiles.shape[1] // 2
    width = quantiles[:, middle + 1] - quantiles[:, middle]
    return int((np.abs(np.diff(quantiles[:, middle], axis=0)) / (width[1:] + width[:-1])).sum(0).argmax())


def _product(axes: list[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


@functools.cache
def _unit_gauss(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return (points + 1) / 2, weights / 2


def _gauss(left: np.ndarray, right: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    (points, weights), width = _unit_gauss(nodes), (right - left)[:, None]
    return (left[:, None] + width * points).ravel(), np.log(width * weights).ravel()


def _lines(edges: list[np.ndarray], axis: int, nodes: int) -> Panels:
    rules = [(np.zeros(1),) * 2 if i == axis else _gauss(e[:-1], e[1:], nodes) for i, e in enumerate(edges)]
    points, log_weights = (_product(list(column)) for column in zip(*rules, strict=True))
    left, right = (np.tile(ends, len(points)) for ends in (edges[axis][:-1], edges[axis][1:]))
    line = np.arange(len(points)).repeat(len(edges[axis]) - 1)
    return Panels(left, right, line, points, log_weights.sum(1), axis, nodes)


def _on_panels(panels: Panels, like: Tensor) -> Outcomes:
    along, log_weight = _gauss(panels.left, panels.right, panels.nodes)
    line = panels.line.repeat(panels.nodes)
    x = panels.points[line]
    x[:, panels.axis] = along
    return Outcomes(torch.from_numpy(x).to(like).reshape(-1, *like.shape), log_weight + panels.log_weight[line], panels)


def _without_remote_panels(wage: FreeWage, actions: Tensor, outcomes: Outcomes) -> Outcomes:
    panels = outcomes.panels
    assert panels is not None
    middle = slice(panels.nodes // 2, None, panels.nodes)
    densest = torch.stack([wage.log_density(some, outcomes.x[middle]).amax(0) for some in actions.split(8)]).amax(0)
    kept = densest.cpu().numpy() + outcomes.log_weight[middle] > REMOTE_LOG_MASS
    if kept.sum() * panels.nodes * len(actions) > MAX_GRID_ENTRIES:
        raise refusal(_TOO_FINE)
    kept_panels = panels._replace(left=panels.left[kept], right=panels.right[kept], line=panels.line[kept])
    return _on_panels(kept_panels, outcomes.x[0])


def _panel_of(panels: Panels, kinks: Kinks) -> np.ndarray:
    """The last panel that starts at or before each point. NumPy orders complex numbers by line and then by place."""
    return (np.searchsorted(panels.line + 1j * panels.left, kinks.line + 1j * kinks.place, "right") - 1).clip(0)


def _cut(panels: Panels, cuts: Kinks) -> Panels:
    home = _panel_of(panels, cuts)
    inside = (panels.line[home] == cuts.line) & (panels.left[home] < cuts.place) & (cuts.place < panels.right[home])
    starts = np.union1d(np.arange(len(panels.left)) + 1j * panels.left, (home + 1j * cuts.place)[inside])
    parent, left = starts.real.astype(int), starts.imag
    right = np.where(np.append(parent[1:] == parent[:-1], False), np.roll(left, -1), panels.right[parent])
    return panels._replace(left=left, right=right, line=panels.line[parent])
