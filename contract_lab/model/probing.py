"""A model's noise and payoffs at a few actions, contracts and lanes, from which its rule is chosen."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from contract_lab.core.domains import Choices
from contract_lab.core.problem import Params
from contract_lab.core.settings import Integration
from contract_lab.model.batch import Batch
from contract_lab.model.expectations import Model, map_rows, noise_law
from contract_lab.model.rewrites import Mapped
from contract_lab.noise.branches import block_shape, branches_of
from contract_lab.noise.coordinates import typical_outcome
from contract_lab.noise.probes import Probe, Probes
from contract_lab.numerics.boxes import Bounds, typical_point

SHARES = ((0.97, 0.93), (0.06, 0.11), (0.61, 0.29))  # of the way across the action's box and the contract's
OPEN_SIDE = 3.0  # scales from the centre at which an open side is taken to end
PROBE_NUDGE = 1e-6  # too small to change a parameter that is read as a whole number
MAX_LANES = 6  # that are probed besides the first
VISITED_CHOICES, VISITED_NODES = 64, 16  # at most, in a look for branches
_FAILURES = (RuntimeError, ValueError, IndexError, ArithmeticError)  # of a user's function where it has no meaning


def probes_of(model: Model, crn: Integration) -> Probes:
    """A point is left out if the model has no meaning there, or another structure than at the first."""
    points = _points(model.batch)
    first = next(points)
    spread = [_probe(model, *first)]
    if crn.gradient == "pathwise" and spread[0].tells_all():
        return Probes(spread, None, model.batch.device)
    blocks, switches = _blocks(spread[0].law), _count_switches(spread[0])
    for point in points:
        with contextlib.suppress(*_FAILURES):
            probe = _probe(model, *point)
            if _blocks(probe.law) == blocks and _count_switches(probe) == switches:
                spread.append(probe)
    blank, (a, t, params) = None, first
    with contextlib.suppress(*_FAILURES):
        unknown = {name: value * torch.nan for name, value in params.items()}
        law = noise_law(model.problem, *model.shaped(a * torch.nan, t * torch.nan), unknown)
        blank = law if _blocks(law) == blocks else None
    return Probes(spread, blank, model.batch.device)


def visit_branches(model: Model) -> None:
    """Call a model that branches in Python at points that lie far apart, so that each branch's constants are seen."""
    points, box, nodes = list(_points(model.batch)), model.problem.action_box, model.nodes()[0]
    if isinstance(box, Choices):
        actions = model.batch.tensor(box.values[:: math.ceil(box.count / VISITED_CHOICES)])
        points += [(a.flatten(), *points[0][1:]) for a in actions]
    for point in points:
        with contextlib.suppress(*_FAILURES):
            model.expectations(*point, nodes[:: math.ceil(len(nodes) / VISITED_NODES)])


def _points(batch: Batch) -> Iterator[tuple[Tensor, Tensor, Params]]:
    a, t, params = (
        typical_point(batch.action[:1])[0],
        typical_point(batch.contract[:1], 0.53)[0],
        _lane_params(batch, 0),
    )
    yield a, t, params
    across = [(_across(batch.action[0], x), _across(batch.contract[0], y)) for x, y in SHARES]
    yield across[0][0], t, params
    yield a, across[0][1], params
    yield *across[1], params
    # A parameter that is 0, or equal to another, may hide a switch that its derivative needs.
    yield (
        *across[2],
        {key: torch.where(x == 0, 0.37, x * (1 + PROBE_NUDGE * i)) for i, (key, x) in enumerate(params.items(), 1)},
    )
    for lane in _extreme_lanes(batch):
        yield _across(batch.action[lane], SHARES[0][0]), _across(batch.contract[lane], 0.5), _lane_params(batch, lane)


def _blocks(law: Any) -> list[list[tuple[type, torch.Size]]]:
    return [[(type(block), block_shape(block)) for block in branch.blocks] for branch in branches_of(law)]


def _count_switches(probe: Probe) -> int:
    outcome = typical_outcome(branches_of(probe.law)[0])
    if not outcome.isfinite().all():
        return -1
    return len(probe.payoffs.switches(outcome))


def _probe(model: Model, a: Tensor, t: Tensor, params: Params) -> Probe:
    a, t = model.shaped(a, t)
    law = noise_law(model.problem, a, t, params)
    return Probe(law, dataclasses.replace(model.payoffs(law, a, t, params), map_rows=_map_somehow))


def _map_somehow(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """It is not yet known whether vmap can run the model. A point at which it fails gives NaN."""
    for mapped in (Mapped.DIRECTLY, Mapped.REWRITTEN):
        with contextlib.suppress(TypeError, *_FAILURES):
            return map_rows(function, mapped, *tensors)
    rows: list[Any] = []
    for row in zip(*tensors, strict=True):
        try:
            rows.append(function(*row))
        except _FAILURES as error:
            rows.append(error)
    known = next((row for row in rows if isinstance(row, Tensor)), None)
    if known is None:
        raise rows[0]
    return torch.stack([row if isinstance(row, Tensor) else known * torch.nan for row in rows])


def _lane_params(batch: Batch, lane: int) -> dict[str, Tensor]:
    return {name: value[lane] for name, value in batch.params.items()}


def _across(bounds: Bounds, share: float) -> Tensor:
    """A point about `share` of the way across one lane's box, and off its diagonal."""
    centre = bounds.clamp(bounds.centre)
    lower = torch.where(bounds.lower.isfinite(), bounds.lower, centre - OPEN_SIDE * bounds.scale)
    upper = torch.where(bounds.upper.isfinite(), bounds.upper, centre + OPEN_SIDE * bounds.scale)
    wobble = 0.3 * torch.sin(1.7 * torch.arange(len(lower))) ** 2
    return lower + (upper - lower) * (share + wobble * (0.5 - share))


def _extreme_lanes(batch: Batch) -> list[int]:
    """Those in which some parameter is least or greatest."""
    totals = [value.reshape(len(batch), -1).sum(1) for value in batch.params.values()] if len(batch) > 1 else []
    lanes = dict.fromkeys(int(lane) for total in totals for lane in (total.argmax(), total.argmin()))
    return [lane for lane in lanes if lane][:MAX_LANES]
