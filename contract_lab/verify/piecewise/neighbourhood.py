"""Test a contract against all those near it, on its own piece and on each piece that meets there.

The claim names no rivals. They are found here: where a nearby point gains, the agent is asked, and any peak that he
prefers there becomes a rival.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from contract_lab.forms.piecewise.climbing import Climber
from contract_lab.forms.piecewise.neighbours import adjacent_labels, changes_at, relabelled
from contract_lab.forms.piecewise.pieces import SHUT_OUT, Pieces
from contract_lab.forms.piecewise.responses import Effort
from contract_lab.forms.piecewise.rivals import alternatives_to, answers_to
from contract_lab.model.expectations import PRINCIPAL
from contract_lab.model.lockstep import pooled_rows
from contract_lab.numerics.active_sets import OVERSTEP, Optima, finish, maximise
from contract_lab.numerics.batched import gain_slack

RADIUS = 1e-3  # sizes; a slope of a millionth then shows as a gain, and a curvature of a thousandth as a loss
UNCHANGED_SHARE = 1e-3  # share of the slack within which u1 counts as unchanged at that distance
MOST_ADJACENT, MOST_PROBED = 15, 16  # pieces, and entries of the contract that are each moved both ways
MOST_ANSWERS = 6  # rounds of further rivals, after which a gain stands
NEARBY = Effort(scan=0, climbs=0, neighbours=8, rounds=1)  # A nearby contract may open a cell that was empty.


class Neighbourhood(NamedTuple):
    point: np.ndarray  # The claim with its rivals.
    found: Optima  # One row: where Newton's method takes the claim.
    distances: np.ndarray  # [m + n] to there, in sizes
    gain: float  # The most that a nearby point adds to u1, if the agent obeys it or no rival explains why not.
    slack: float
    flat_directions: list[list[float]] | None  # None if the contract has too many entries to try.


def examine_neighbourhood(pieces: Pieces, claim: np.ndarray, peaks: np.ndarray) -> Neighbourhood:
    """`peaks` [any, n] are the agent's under the claimed contract."""
    form, random = pieces.form, np.random.default_rng(1)
    programs, x = pieces.posed(claim[None])
    size = programs.sizes.at(x)[0, : form.m + form.n]
    box = x[0, : len(size)] + RADIUS * size * np.array([[-1.0], [1.0]])
    u1, first = float(form.outputs(claim[None])[0, PRINCIPAL]), _solved(pieces, [(claim, box)])[0].found
    slack = float(gain_slack(*torch.tensor([u1, first.value_scale], dtype=torch.float64)))

    # A start beside the claim leaves a saddle.
    nudge = np.pad(RADIUS * size * random.uniform(-0.5, 0.5, len(size)), (0, x.size - len(size)))
    changes = changes_at(pieces, claim, finish(programs, x, first.y[None]).each()[0])
    adjacent = relabelled(pieces, claim, adjacent_labels(changes, MOST_ADJACENT, random))
    trials = [(point, box) for point in (claim, *pieces.moved(claim[None], x + nudge), *adjacent)]
    # Holding one entry at the edge of the box shows whether u1 is flat along it.
    probed = np.eye(form.m if form.m <= MOST_PROBED else 0, len(size), dtype=bool)
    probes = [(claim, np.where(entry, edge, box)) for entry in probed for edge in box]
    unchanged = u1 - UNCHANGED_SHARE * slack
    ends = _obeyed_optima(pieces, trials + probes, peaks, unchanged if len(peaks) > 1 else u1 + slack)

    point = _with_rivals_at(pieces.climber, claim, ends[0].point)
    programs, x = pieces.posed(point[None])
    found = finish(programs, x, ends[0].found.y[None]).each()[0]
    moves = [end.point[: form.m] - claim[: form.m] for end in ends[len(trials) :] if end.u1 >= unchanged]
    distances = np.abs(found.x - x[0])[: len(size)] / size
    flat = _independent([move for move in moves if np.abs(move / size[: form.m]).max() > RADIUS / 2])
    return Neighbourhood(point, found, distances, max(end.u1 for end in ends) - u1, slack, flat if probes else None)


class _End(NamedTuple):
    point: np.ndarray
    found: Optima
    u1: float  # -inf if the point is not feasible


def _obeyed_optima(
    pieces: Pieces, trials: list[tuple[np.ndarray, np.ndarray]], peaks: np.ndarray, least: float
) -> list[_End]:
    """The best end of each point within its box. Where u1 is above `least` and he deviates, each answer is tried."""
    ends, todo = [list[_End]() for _ in trials], [(place, point) for place, (point, _) in enumerate(trials)]
    for answers in range(1, MOST_ANSWERS + 1):
        solved, doubted = _solved(pieces, [(point, trials[place][1]) for place, point in todo]), []
        for (place, _), end in zip(todo, solved, strict=True):
            if end.u1 > least and answers < MOST_ANSWERS:
                doubted.append((place, end))
            else:
                ends[place].append(end)
        if not doubted:
            break
        found, todo = alternatives_to(pieces.climber, [end.point for _, end in doubted], NEARBY, 0, peaks), []
        for (place, end), others in zip(doubted, found, strict=True):
            if others.obeyed:
                ends[place].append(end)
            else:
                todo += [(place, point) for point in answers_to(pieces, end.point, others)]
    return [max(branches, key=lambda end: end.u1) for branches in ends]


def _solved(pieces: Pieces, trials: list[tuple[np.ndarray, np.ndarray]]) -> list[_End]:
    """The optimum of each point's piece within a box [2, m + n] on the contract and the action."""

    def solve(points: np.ndarray, boxes: np.ndarray) -> Optima:
        (programs, x), count = pieces.posed(points), boxes.shape[2]
        limits = programs.limits
        inside = boxes.clip(limits.lower[:, None, :count], limits.upper[:, None, :count])
        limits.lower[:, :count], limits.upper[:, :count] = inside.swapaxes(0, 1)
        return maximise(programs, x)

    ends: dict[int, _End] = {}
    for width in sorted({len(point) for point, _ in trials}):
        places = [place for place, (point, _) in enumerate(trials) if len(point) == width]
        points, boxes = map(np.stack, zip(*(trials[place] for place in places), strict=True))
        found = pooled_rows(solve, ("within", pieces, width), points, boxes)
        points = pieces.moved(points, found.x)
        u1 = np.nan_to_num(pieces.form.outputs(points)[:, PRINCIPAL], nan=-np.inf)
        u1[found.violation > OVERSTEP] = -np.inf
        ends.update(zip(places, map(_End, points, found.each(), u1.tolist()), strict=True))
    return [ends[place] for place in range(len(trials))]


def _with_rivals_at(climber: Climber, claim: np.ndarray, nearby: np.ndarray) -> np.ndarray:
    """The claim with the rivals of a nearby point, each climbed to its peak under the claimed contract."""
    form, rivals = climber.form, climber.form.responses(nearby)[1:]
    if not len(rivals):
        return claim
    heads = np.tile(claim[: form.head_width], (len(rivals), 1))
    climbed = climber.walk(heads, rivals[:, : form.n], rivals[:, form.response.sides]).responses
    climbed[:, form.response.used] = rivals[:, form.response.used]
    is_shut_out = form.over_pairs(np.abs(rivals[:, form.response.states]) == SHUT_OUT) > 0
    climbed = np.where(is_shut_out[:, form.block_of_entry], rivals, climbed)
    return np.hstack([claim, *climbed])


def _independent(moves: list[np.ndarray]) -> list[list[float]]:
    """An orthonormal basis of the moves, less what is due to the curvature of a ridge."""
    if not moves:
        return []
    _, lengths, directions = np.linalg.svd(
        np.stack([move / np.linalg.norm(move) for move in moves]), full_matrices=False
    )
    return directions[lengths > RADIUS**0.5].tolist()
