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
    form, columns, labels = pieces.form, pieces.columns(point[None]), point[label_positions(pieces)]
    states, sides = np.split(labels, [form.pairs])
    ends = pieces.intervals(point[None], form.responses(point)[:1])
    edge = np.hstack([np.where(states == 0, columns.primal, columns.dual), columns.switches])
    reached = found.reached[edge].astype(float)
    of_pairs = np.where(states == 0, reached[: form.pairs], np.where(reached[: form.pairs] != 0, 0.0, states))
    # A switch that is held at its very zero can leave to either side, and goes where it is pressed.
    end = np.where(
        (sides == 0) & ~form.principals.rounds, -np.sign(found.pressure[columns.switches]), reached[form.pairs :]
    )
    across = np.hstack([np.where(ends.lower[0] < ends.upper[0], of_pairs, states), form.principals.across(sides, end)])
    return Changes(labels, across, np.abs(found.pressure[edge]) > HOLDING)


def relabelled(pieces: Pieces, point: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Copies of a point on the pieces that these labels [copies, pairs + switches] name."""
    form, points = pieces.form, np.tile(point, (len(labels), 1))
    points[:, label_positions(pieces)] = labels
    sides, states = form.positions(form.response.sides, 0), labels[:, form.switch_pairs]
    points[:, sides] = np.where(
        form.is_kink, np.where(states == 0, form.agents.continuity.closed, states), points[:, sides]
    )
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
