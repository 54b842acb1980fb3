"""Global searches that see only values of the utilities: no derivative, and no code of the solvers."""

from __future__ import annotations

import hashlib
import itertools
import json
from collections.abc import Callable

import torch
from torch import Tensor

from contract_lab.core.cache import cache_folder
from contract_lab.core.domains import Choices
from contract_lab.evaluation.reference_choice import Reference
from contract_lab.kernels.oracle import Oracle
from contract_lab.model.expectations import PRINCIPAL, Model

GRID_CONTRACTS, GRID_ACTIONS = 500, 96
PEAKS, GRID_CANDIDATES = 2, 3


def can_search(model: Model) -> bool:
    """An action in an interval, a bounded contract of a few entries, and no constraint."""
    batch, problem = model.batch, model.problem
    boxed = bool((batch.contract.upper - batch.contract.lower).isfinite().all())
    plain = not (model.constraint_names or problem.free_schedule or batch.target is not None)
    interval = problem.action_box.projection is None and not isinstance(problem.action_box, Choices)
    return batch.n == 1 and batch.m <= 3 and boxed and plain and interval


def _number(values: Tensor) -> Tensor:
    return values.nan_to_num(-torch.inf, torch.inf, -torch.inf)


def _summit(function: Callable[[Tensor], Tensor], x: Tensor, h: Tensor) -> Tensor:
    """The move to the top of a fourth-order fit through five values around x [rows]; 0 where there is no top nearby."""
    far_left, left, middle, right, far_right = function(x[:, None] + h[:, None] * torch.arange(-2, 3).to(x)).unbind(1)
    rise = (8 * (right - left) - (far_right - far_left)) / 12
    bend = (16 * (right + left) - (far_right + far_left) - 30 * middle) / 12
    move = -rise / bend
    return torch.where((bend < 0) & (move.abs() < 20), move * h, 0.0)


def best_response(oracle: Oracle, lanes: Tensor, t: Tensor) -> Tensor:
    """[rows, 1] the highest of the agent's peaks under each contract."""
    box = oracle.batch.action[lanes]
    centre = box.clamp(box.centre)
    ends = [torch.asinh(((bound - centre) / box.scale).clamp(-300, 300)) for bound in (box.lower, box.upper)]
    share = torch.arange(GRID_ACTIONS).to(t) / (GRID_ACTIONS - 1)
    grid = (centre + box.scale * torch.sinh(torch.lerp(ends[0], ends[1], share))).clamp(box.lower, box.upper)
    values = _number(oracle.agent_values(lanes, grid[..., None], t))
    around = torch.nn.functional.pad(values, (1, 1), value=-torch.inf)
    tops, place = values.masked_fill((values < around[:, :-2]) | (values < around[:, 2:]), -torch.inf).topk(PEAKS)
    tops[:, 0] = 0
    row, which = (tops > -torch.inf).nonzero().unbind(1)
    place = place[row, which]
    left, right = grid[row, (place - 1).clamp_min(0)], grid[row, (place + 1).clamp_max(GRID_ACTIONS - 1)]

    def utility(a: Tensor) -> Tensor:
        return _number(oracle.agent_values(lanes[row], a[..., None], t[row]))

    for _ in range(4):
        points = torch.lerp(left[:, None], right[:, None], torch.arange(7).to(t) / 6)
        best = utility(points).argmax(1, keepdim=True)
        a, left, right = (points.gather(1, (best + shift).clamp(0, 6))[:, 0] for shift in (0, -1, 1))
    for _ in range(2):
        a = (a + _summit(utility, a, (right - left).clamp_min(1e-4 * box.scale[row, 0]))).clamp(left, right)
    peaks, heights = torch.zeros_like(tops), torch.full_like(tops, -torch.inf)
    peaks[row, which], heights[row, which] = a, utility(a[:, None])[:, 0]
    return peaks.gather(1, heights.argmax(1, keepdim=True))


def _values(oracle: Oracle, lanes: Tensor, t: Tensor) -> Tensor:
    """u1 [rows, points] of the contracts [rows, points, m] under the agent's best response."""
    rows, flat = lanes.repeat_interleave(t.shape[1]), t.flatten(0, 1)
    pieces = zip(rows.split(20_000), flat.split(20_000), strict=True)
    values = [oracle.values(rows, best_response(oracle, rows, t), t)[:, PRINCIPAL] for rows, t in pieces]
    return _number(torch.cat(values)).view(t.shape[:2])


def _pattern_search(
    oracle: Oracle, lanes: Tensor, t: Tensor, step: Tensor, rounds: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Move to the best neighbour, and shorten the step where none is better."""
    box, row = oracle.batch.contract[lanes], torch.arange(len(t), device=t.device)
    stencil = t.new_tensor(list(itertools.product((0, -1, 1), repeat=t.shape[1])))
    for _ in range(rounds):
        points = (t[:, None] + step[:, None] * stencil).clamp(box.lower[:, None], box.upper[:, None])
        value, best = _values(oracle, lanes, points).max(1)
        t, step = points[row, best], torch.where(best[:, None] == 0, step / 3, step)
    return t, step, value


def refined_search(oracle: Oracle, lanes: Tensor) -> tuple[Tensor, Tensor]:
    """(a, t) [lanes, ...]: a grid of contracts, pattern search from its best peaks, and a fit around the winner."""
    box, m = oracle.batch.contract[lanes], oracle.batch.m
    count, row = round(GRID_CONTRACTS ** (1 / m)), torch.arange(len(lanes), device=lanes.device)
    axis = (torch.arange(count).to(box.lower) / (count - 1)) ** 2  # denser towards low pay
    unit = torch.cartesian_prod(*[axis] * m).reshape(-1, m)
    width = box.upper - box.lower
    contracts = box.lower[:, None] + width[:, None] * unit
    values = _values(oracle, lanes, contracts)
    pool = getattr(torch.nn.functional, f"max_pool{m}d")
    is_peak = values >= pool(values.view(-1, 1, *[count] * m), 3, 1, 1).view_as(values)
    best = values.masked_fill(~is_peak, -torch.inf).topk(GRID_CANDIDATES).indices
    steps = width[:, None] * (unit[best].sqrt() + 1 / count) / count
    starts = contracts[row[:, None], best].flatten(0, 1)
    t, step, value = _pattern_search(oracle, lanes.repeat_interleave(GRID_CANDIDATES), starts, steps.flatten(0, 1), 9)
    winner = row * GRID_CANDIDATES + value.view(-1, GRID_CANDIDATES).argmax(1)
    t, _, value = _pattern_search(oracle, lanes, t[winner], step[winner], 32)
    # Comparing values places a smooth top only to the root of their rounding; a fit does better.
    for along in torch.eye(m).to(t):
        h = 2e-4 * (t.abs() + box.scale.minimum(width)) @ along
        move = _summit(lambda x: _values(oracle, lanes, t[:, None] + x[..., None] * along), 0 * h, h)  # noqa: B023
        trial = box.clamp(t + move[:, None] * along)
        t = torch.where(_values(oracle, lanes, trial[:, None]) >= (value - 1e-11 * value.abs())[:, None], trial, t)
    for bound in (box.lower, box.upper):  # rounding can favour a point a hair inside a bound
        t = torch.where((t - bound).abs() < 1e-9 * width, bound, t)
    return best_response(oracle, lanes, t), t


def paper_grid(oracle: Oracle, lane: int, window: tuple[float, float], settings: Reference) -> tuple[Tensor, Tensor]:
    """(a, t) of the best point of the paper's nested grid. Cached under a fingerprint of the model's values."""
    box = oracle.batch.contract[lane]
    lanes = oracle.batch.lanes[lane, None]
    actions = torch.linspace(*window, settings.action_points, dtype=torch.float64).to(box.lower)[:, None]
    share = torch.arange(settings.contract_points).to(actions)[:, None] / (settings.contract_points - 1)
    contracts = torch.cartesian_prod(*torch.lerp(box.lower, box.upper, share).T).reshape(-1, oracle.batch.m)
    sample = contracts[torch.arange(len(actions), device=lanes.device) * 7919 % len(contracts)]
    marks = torch.cat([oracle.values(lanes.expand(len(actions)), actions, sample), actions, sample], 1)
    key = hashlib.sha256(f"{settings}{[f'{x:.11e}' for x in marks.flatten().tolist()]}".encode()).hexdigest()[:32]
    path = cache_folder("grids") / f"{key}.json"
    try:
        stored = json.loads(path.read_text())
        return actions.new_tensor(stored["a"]), actions.new_tensor(stored["t"])
    except (OSError, ValueError):
        pass
    responses = torch.cat([
        actions[_number(oracle.agent_values(lanes.expand(len(t)), actions.expand(len(t), -1, -1), t)).argmax(1)]
        for t in contracts.split(max(1, 2**21 // len(actions)))
    ])  # fmt: skip
    best = _number(oracle.values(lanes.expand(len(contracts)), responses, contracts)[:, PRINCIPAL]).argmax()
    path.write_text(json.dumps({"a": responses[best].tolist(), "t": contracts[best].tolist()}))
    return responses[best], contracts[best]
