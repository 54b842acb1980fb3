"""The pieces that meet at a point, and how to step from one to another."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from contract_lab.forms.piecewise.climbing import HOLDING
from contract_lab.forms.piecewise.pieces import Pieces
from contract_lab.numerics.active_sets import Optima


class Changes(NamedTuple):
    """What each pair's state, and then each of the principal's sides, is across the edge that a point has reached."""

    labels: np.ndarray  # [pairs + switches] as they are
    across: np.ndarray  # The same as `labels` where the point is at no edge.
    presses: np.ndarray  # Whether that edge holds the point back.


def label_positions(pieces: Pieces) -> np.ndarray:
    """Where a point holds the labels that name its piece."""
    form = pieces.form
    return np.hstack([form.positions(form.response.states, 0), form.positions(form.head.sides)])


def changes_at(pieces: Pieces, point: np.ndarray, found: Optima) -> Changes:
    """`found` is the point's own row."""
    (across,), (pressure,) = crossed_labels(pieces, point[None], found.reached[None], found.pressure[None])
    return Changes(point[label_positions(pieces)], across, np.abs(pressure) > HOLDING)


def crossed_labels(
    pieces: Pieces, points: np.ndarray, reached: np.ndarray, pressure: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """[points, labels] beyond the edges that are reached, and the pressure on each. Both are given for every limit."""
    form, columns = pieces.form, pieces.columns(points)
    states, sides = np.split(points[:, label_positions(pieces)], [form.pairs], 1)
    ends = pieces.intervals(points, form.responses(points)[:, 0])
    edge = np.hstack(
        [np.where(states == 0, columns.primal, columns.dual), np.broadcast_to(columns.switches, sides.shape)]
    )
    reached, pressure = (np.take_along_axis(part, edge, 1) for part in (reached, pressure))
    of_pairs, of_switches = np.split(reached.astype(float), [form.pairs], 1)
    # A pair that is free takes the state of the end that it reaches. One whose dual falls to zero comes free.
    of_pairs = np.where(states == 0, of_pairs, states * (of_pairs == 0))
    # A switch that is held at its very zero can leave to either side, and goes where it is pressed.
    end = np.where((sides == 0) & ~form.principals.rounds, -np.sign(pressure[:, form.pairs :]), of_switches)
    return np.hstack(
        [np.where(ends.lower < ends.upper, of_pairs, states), form.principals.across(sides, end)]
    ), pressure


def relabelled(pieces: Pieces, point: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Copies of a point on the pieces that these labels [copies, pairs + switches] name."""
    return with_labels(pieces, np.tile(point, (len(labels), 1)), labels)


def with_labels(pieces: Pieces, points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    form, points = pieces.form, points.copy()
    points[:, label_positions(pieces)] = labels
    sides, states = form.positions(form.response.sides, 0), labels[:, form.switch_pairs]
    of_kinks = np.where(states == 0, form.agents.continuity.closed, states)
    points[:, sides] = np.where(form.is_kink, of_kinks, points[:, sides])
    return points


def adjacent_labels(changes: Changes, most: int, random: np.random.Generator) -> np.ndarray:
    """[pieces, labels] of those that meet at a point: all if they are few, and otherwise `most` of them."""
    edges = np.flatnonzero(changes.across != changes.labels)
    if len(edges) < np.log2(most + 2):
        crossed = (np.arange(1, 2 ** len(edges))[:, None] >> np.arange(len(edges)) & 1).astype(bool)
    else:
        singles = np.eye(len(edges), dtype=bool)[random.permutation(len(edges))[: most // 2]]
        halves = random.random((max(0, most - len(singles) - 2), len(edges))) < 0.5
        crossed = np.vstack([changes.presses[edges], np.ones(len(edges), bool), singles, halves])
    labels = np.tile(changes.labels, (len(crossed), 1))
    labels[:, edges] = np.where(crossed, changes.across[edges], changes.labels[edges])
    return labels[crossed.any(1)]
