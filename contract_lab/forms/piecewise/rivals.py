"""Hold a point's own response against the agent's peaks under its contract."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from contract_lab.forms.piecewise.climbing import Climber
from contract_lab.forms.piecewise.form import Form
from contract_lab.forms.piecewise.pieces import SHUT_OUT, Pieces
from contract_lab.forms.piecewise.responses import Effort, differs, respond

MOST_RIVALS = 6  # that one program follows; the oldest then make way
MOST_SHUT_OUT = 8  # ways to shut out one rival that are tried


class Alternatives(NamedTuple):
    """What the agent could do in place of one point's own response."""

    responses: np.ndarray  # [places, width] his peaks, best first
    gains: np.ndarray  # [places, blocks] -inf for an empty place
    is_other: np.ndarray  # [places, blocks] whether a peak lies apart from his own action
    slack: float

    @property
    def gain(self) -> float:
        """Each block deviates only if it pays."""
        return float(self.gains[0].clip(0).sum())

    @property
    def obeyed(self) -> bool:
        return self.gain <= self.slack


def alternatives_to(
    climber: Climber, points: list[np.ndarray], effort: Effort, seed: int, known: np.ndarray | None = None
) -> list[Alternatives]:
    """The search also climbs from each point's own action, from its rivals', and from the `known` ones [any, n]."""
    form, count = climber.form, max(len(climber.form.responses(point)) for point in points)
    own = np.stack([alone(form, point) for point in points])
    starts = np.stack([np.resize(form.responses(point)[:, : form.n], (count, form.n)) for point in points])
    if known is not None:
        starts = np.concatenate([starts, np.tile(known, (len(points), 1, 1))], 1)
    peaks = respond(climber, own[:, : form.head_width], starts, effort, seed)
    gains = np.nan_to_num(
        peaks.utility - climber.score(own).utility[:, None], nan=np.inf, posinf=np.inf, neginf=-np.inf
    )
    gains[peaks.utility == -np.inf] = -np.inf
    is_other = differs(form, peaks.responses, form.responses(own)) & (gains > -np.inf)
    # At the open edge of a jump he can always gain a little by going closer. That is his own action still.
    sides, states = (peaks.responses[..., part] for part in (form.response.sides, form.response.states))
    at_open_edge = form.over_switches(form.agents.is_open(sides, states[..., form.switch_pairs]) & ~form.is_kink) > 0
    gains = np.where(at_open_edge & ~is_other, gains.clip(max=0), gains)
    return list(map(Alternatives, peaks.responses, gains, is_other, peaks.slack.tolist()))


def alone(form: Form, point: np.ndarray) -> np.ndarray:
    """The point without its rivals."""
    return point[: form.head_width + form.response_width]


def with_rivals(form: Form, point: np.ndarray, found: Alternatives, least_gain: float) -> np.ndarray:
    """The point with further rivals: the other peaks at which a block gains more than this."""
    rivals, tempts = found.responses.copy(), found.is_other & (found.gains > least_gain / form.blocks)
    rivals[:, form.response.used] = tempts
    rivals = np.vstack([form.responses(point)[1:], rivals[tempts.any(1)][::-1]])[-MOST_RIVALS:]
    return np.hstack([alone(form, point), *rivals])


def answers_to(pieces: Pieces, point: np.ndarray, found: Alternatives) -> list[np.ndarray]:
    """The ways to deal with a deviation: make it not pay, or move a limit or a jump until he cannot make it."""
    form, answered = pieces.form, with_rivals(pieces.form, point, found, found.slack)
    if not (found.is_other[0] & (found.gains[0] > found.slack / form.blocks)).any():
        return [answered]
    rival = form.responses(answered)[-1]
    states, ends = rival[form.response.states], pieces.intervals(point[None], rival[None])
    is_squeezed = (form.over_pairs((states != 0) & form.moves_with_contract) > 0) & (rival[form.response.used] != 0)
    may_fail = (
        (is_squeezed[form.block_of] | form.moves_with_contract)
        & (states == 0)
        & ~np.pad(form.is_kink, (form.switch_pairs.start, 0))
    )
    end, pair = np.nonzero(
        may_fail & np.isfinite(np.vstack(ends[:2])) & (form.over_pairs(states != 0) > 0)[form.block_of]
    )
    # A rival that still counts must still exist, which those that vanish together with this one cannot.
    shut_out = [x for x in form.responses(point)[1:] if (np.abs(x[form.response.states]) == SHUT_OUT).any()]
    points = np.tile(np.hstack([alone(form, point), *shut_out[1 - MOST_RIVALS :], rival]), (len(pair), 1))
    form.responses(points)[np.arange(len(pair)), -1, form.response.states.start + pair] = SHUT_OUT * (2 * end - 1)
    return [answered, *points[:MOST_SHUT_OUT]]
