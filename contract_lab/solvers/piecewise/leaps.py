"""Pieces to try from a point that the agent obeys. Climbing cannot reach them, since u1 dips or is flat on the way."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from contract_lab.forms.piecewise.climbing import HOLDING
from contract_lab.forms.piecewise.neighbours import adjacent_labels, changes_at, label_positions, relabelled
from contract_lab.forms.piecewise.pieces import Pieces
from contract_lab.forms.piecewise.responses import turns
from contract_lab.forms.piecewise.rivals import Alternatives, alone, with_rivals
from contract_lab.solvers.piecewise.ascent import Reached
from contract_lab.solvers.piecewise.groups import Groups

TIED = 1e3  # slacks within which another peak is still a rival, when the rivals are drawn up afresh
ABNORMAL = 1e2  # sizes of a limit's multiplier, beyond which it probably has none


class Standpoint(NamedTuple):
    pieces: Pieces
    groups: Groups
    at: Reached
    others: Alternatives
    most: int  # About how many pieces a leap may propose.


Leap = Callable[[Standpoint], list[np.ndarray]]


def across_corners(here: Standpoint) -> list[np.ndarray]:
    """The pieces that meet at the point. Where several limits coincide, the multipliers do not say which one gains."""
    changes = changes_at(here.pieces, here.at.point, here.at.found)
    return list(relabelled(here.pieces, here.at.point, adjacent_labels(changes, here.most, np.random.default_rng(0))))


def off_plateaus(here: Standpoint) -> list[np.ndarray]:
    """Change one label in each group, such as a bound on which the action rests, however far the contract must move.

    The changes that she presses for come first, and are also tried with no others.
    """
    pieces, form, point = here.pieces, here.pieces.form, here.at.point
    labels, ends = point[label_positions(pieces)], pieces.intervals(point[None], form.responses(point)[:1])
    states, sides = np.split(labels, [form.pairs])
    exists = np.isfinite(np.vstack([ends.lower, 0 * states, ends.upper])) & (ends.lower < ends.upper)
    steps = np.array([[-1.0], [0.0], [1.0]])
    options = np.hstack([np.where(exists, steps, states), form.principals.across(sides, steps)])
    wishes = np.zeros_like(options)
    wishes[1, : form.pairs] = states * here.at.found.pressure[pieces.columns(point[None]).primal]
    option, label = np.nonzero(options != labels)
    changed, wish = options[option, label], wishes[option, label]
    turn = turns(here.groups.of_labels[label], -wish)
    new = np.tile(labels, (turn.max(initial=-1) + 2, 1))
    new[1 + turn, label] = changed
    new[0, label[wish > HOLDING]] = changed[wish > HOLDING]
    return list(relabelled(pieces, point, new[int((wish > HOLDING).sum() < 2) : 1 + here.most]))


def to_other_peaks(here: Standpoint) -> list[np.ndarray]:
    """Ask for another of the agent's peaks in one block of each group. The nearest to a tie come first."""
    form, others, own = here.pieces.form, here.others, here.pieces.form.responses(here.at.point)[0]
    place, block = np.nonzero(others.is_other)
    turn, points = turns(here.groups.of_blocks[block], -others.gains[place, block]), []
    for chosen in (turn == x for x in range(min(here.most, turn.max(initial=-1) + 1))):
        swapped = np.zeros_like(others.is_other)
        swapped[place[chosen], block[chosen]] = True
        taken = swapped[:, form.block_of_entry]
        asked = np.where(taken.any(0), np.where(taken, others.responses, 0.0).sum(0), own)
        point = form.with_real_sides(np.hstack([here.at.point[: form.head_width], asked])[None])[0]
        # The peak that he leaves is a rival from the start, and the other blocks keep theirs.
        left = others._replace(
            responses=np.where(taken, own, others.responses), gains=np.where(swapped, 0.0, others.gains)
        )
        points.append(with_rivals(form, point, left, -TIED * others.slack))
    return points


def with_fresh_rivals(here: Standpoint) -> list[np.ndarray]:
    """A rival keeps its states, so far from where it was found it may be no action that the agent has."""
    point = alone(here.pieces.form, here.at.point)
    least_gains = (-TIED * here.others.slack, -np.inf) if len(point) < len(here.at.point) else ()
    return [with_rivals(here.pieces.form, point, here.others, least_gain) for least_gain in least_gains]


def without_multipliers(here: Standpoint) -> list[np.ndarray]:
    """Where his limits leave the agent no room, his best action need not meet any first-order condition."""
    form, point = here.pieces.form, here.at.point.copy()
    own, is_multiplier = form.responses(point)[0], ~here.pieces.is_primal
    is_abnormal = (np.abs(own[form.response.values]) > ABNORMAL * own[form.response.sizes])[is_multiplier].any()
    point[form.head.relaxed] = 1.0
    return [point] if is_abnormal or (here.at.violation and form.limits) else []


LEAPS: tuple[Leap, ...] = (across_corners, off_plateaus, to_other_peaks, with_fresh_rivals, without_multipliers)
