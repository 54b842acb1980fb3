"""Pieces to start on: those that the agent's responses to a scan of contracts lie on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from contract_lab.forms.piecewise.climbing import Climber
from contract_lab.forms.piecewise.form import Form
from contract_lab.forms.piecewise.responses import ONE_BASIN, Effort, respond
from contract_lab.model.expectations import FIRST_CONSTRAINT, PRINCIPAL

# A start's merit is its rank, from -1 to 0. It loses these for being a lesser peak, and for each start on its piece.
LESSER_PEAK, SAME_PIECE = 0.5, 0.5


class Scan(NamedTuple):
    starts: list[np.ndarray]
    best: np.ndarray | None  # The best point that meets every constraint, and whose response was the best found.
    agent_runs_away: bool  # Under every contract.


def scan(climber: Climber, heads: np.ndarray, known: np.ndarray, effort: Effort, count: int) -> Scan:
    """Lesser peaks give starts too, since a contract may be found that makes one of them the best."""
    form, peaks = climber.form, respond(climber, heads, np.tile(known, (len(heads), 1, 1)), effort, 0)
    is_peak = peaks.utility > -np.inf
    responses = np.where(is_peak[..., form.block_of_entry], peaks.responses, peaks.responses[:, :1])
    contract, place = np.nonzero(is_peak.any(2) | (np.arange(is_peak.shape[1]) == 0))
    points = form.with_real_sides(np.hstack([heads[contract], responses[contract, place]]))
    runs_away = bool(form.action_box(points)[1].is_remote(form.action(points))[place == 0].all())
    if form.model.batch.target is not None:
        points = np.vstack([_asking(form, points), _at_target(climber, points)])
        contract, place = np.tile(contract, 2), np.tile(place, 2)
    outputs = form.outputs(points)
    u1, shortfall = outputs[:, PRINCIPAL], form.shortfalls(outputs[:, FIRST_CONSTRAINT:])[:, len(form.limits) :].sum(1)
    order = np.lexsort((-u1, shortfall, np.where(is_peak[contract, 0].all(1), 0.0, peaks.violation[contract])))
    merit = -order.argsort() / len(order) - LESSER_PEAK * (place > 0) - 3 * ~np.isfinite(outputs).all(1)
    top = order[place[order] == 0][0]
    is_valid = form.model.batch.target is None and shortfall[top] == 0 and is_peak[contract[top], 0].all()
    starts = list(points[_diverse(form, points, merit, count)])
    return Scan(starts, points[top] if is_valid else None, runs_away)


def _asking(form: Form, points: np.ndarray) -> np.ndarray:
    """The points with the target in place of their action, and its bounds' states."""
    assert form.model.batch.target is not None
    points, box = points.copy(), form.action_box(points)[0]
    target = form.model.batch.target.cpu().numpy()[form.lanes(points)]
    form.action(points)[:] = target
    points[:, form.positions(form.response.states, 0)[: form.n]] = 1.0 * (target >= box.upper) - (target <= box.lower)
    return form.with_real_sides(points)


def _at_target(climber: Climber, points: np.ndarray) -> np.ndarray:
    """The same in the target's own cell, with no kink or jump reached."""
    form, points = climber.form, _asking(climber.form, points)
    sides = form.agents.sides_at(climber.score(points).arguments)
    points[:, form.positions(form.response.sides, 0)] = sides
    for part in (form.response.values, form.response.states):
        points[:, form.positions(part, 0)[form.switch_pairs]] = sides * form.is_kink
    return points


def _diverse(form: Form, points: np.ndarray, merit: np.ndarray, count: int) -> list[int]:
    """Good points that lie on different pieces, or else far apart."""
    labels = np.hstack([points[:, form.head.sides], form.responses(points)[:, 0, form.response.states.start :]])
    piece = np.unique(labels + 0.0, axis=0, return_inverse=True)[1].ravel()
    place = points[:, form.head.contract].argsort(0, kind="stable").argsort(0) / len(points)
    chosen, seen, near = list[int](), np.zeros(len(points)), np.zeros(len(points))
    for _ in range(min(count, len(points))):
        chosen.append(best := int((merit - seen - near).argmax()))
        closeness = np.exp(-((place - place[best]) ** 2).mean(1) / ONE_BASIN**2)
        seen, near = seen + SAME_PIECE * (piece == piece[best]), np.maximum(near, closeness * (piece == piece[best]))
        near[best] = np.inf
    return chosen
