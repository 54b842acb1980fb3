"""The agent's own problem: from an action, climb to the top of its cell, and walk on across kinks to a peak.

A cell is the set of actions at which each of his switches has a given side. Blocks of actions that share no term, limit
or switch climb side by side in one program, and each is scored alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from contract_lab.forms.piecewise.form import Form
from contract_lab.model.expectations import AGENT
from contract_lab.model.lockstep import pooled_rows
from contract_lab.numerics.active_sets import TOUCHING, Optima, maximise
from contract_lab.numerics.programs import Limits

MOST_CROSSINGS = 24  # rounds of a walk; each crosses every kink that is in the way
HOLDING = 1e-8  # scaled multiplier above which a limit holds a point back
ARRIVED = 1e-5  # scaled residual; a clash in one block ends a whole climb before the others reach rounding
OVERSTEP_PRICE = 4.0  # times the multiplier: what a violation of rounding size is charged, so that it gains nothing


class Climbed(NamedTuple):
    responses: np.ndarray  # [runs, width]
    utility: np.ndarray  # [runs, blocks] as the model itself scores the action; -inf where it breaks a limit
    violation: np.ndarray  # [runs, blocks] of his limits, scaled
    is_top: np.ndarray  # [runs, blocks] whether the climb arrived
    onward: np.ndarray  # [runs, switches] the sides of the cell in which to go on
    scale: np.ndarray  # [runs] how much u2 changes over one size


class Scored(NamedTuple):
    utility: np.ndarray  # [points, blocks]
    limits: np.ndarray  # [points, limits]
    arguments: np.ndarray  # [points, switches]


class Climber:
    def __init__(self, form: Form) -> None:
        self.form = form
        outputs = form.with_sides([form.trace.outputs[AGENT], *form.agent_rows])
        self._program = form.program(1, form.positions(slice(0, form.n), 0).tolist(), outputs)
        self._scores = form.function([*form.block_utilities, *form.agent_rows])

    def score(self, points: np.ndarray) -> Scored:
        """Only a point's contract and action are read."""
        return Scored(*np.split(self._scores(points), np.cumsum([self.form.blocks, len(self.form.limits)]), 1))

    def walk(self, heads: np.ndarray, actions: np.ndarray, sides: np.ndarray | None = None) -> Climbed:
        """A peak from each action. The walk starts in the cell of `sides`, which need not be the action's own."""
        form, switch_block = self.form, self.form.block_of[self.form.switch_pairs]
        if sides is None:
            sides = form.agents.sides_at(self.score(np.hstack([heads, actions])).arguments)
        best = self._climb(heads, actions, sides)
        going = np.flatnonzero((best.onward != sides).any(1))
        for _ in range(MOST_CROSSINGS):
            if not len(going):
                break
            old = Climbed(*(part[going] for part in best))
            new = self._climb(heads[going], old.responses[:, : form.n], old.onward)
            gains = new.utility > old.utility + TOUCHING * old.scale[:, None] / form.blocks
            gains |= (old.utility == -np.inf) & (new.violation < old.violation / 2)
            best.responses[going] = np.where(gains[:, form.block_of_entry], new.responses, old.responses)
            best.utility[going] = np.where(gains, new.utility, old.utility)
            best.violation[going] = np.where(gains, new.violation, old.violation)
            best.is_top[going] = np.where(gains, new.is_top, old.is_top)
            stays = best.responses[going, form.response.sides]
            best.onward[going] = np.where(gains[:, switch_block], new.onward, stays)
            going = going[(best.onward[going] != stays).any(1)]
        return best

    def _climb(self, heads: np.ndarray, actions: np.ndarray, sides: np.ndarray) -> Climbed:
        points = np.pad(np.hstack([heads, actions]), ((0, 0), (0, self.form.response_width - self.form.n)))
        self.form.responses(points)[:, 0, self.form.response.sides] = sides
        return Climbed(*map(np.array, pooled_rows(self._top_of_cell, self, points)))

    def _top_of_cell(self, points: np.ndarray) -> Climbed:
        form, points = self.form, self.form.with_real_sides(points)
        sides, (box, sizes) = form.responses(points)[:, 0, form.response.sides], form.action_box(points)
        programs = self._program.posed(points, Limits.joined(box, form.agent_row_limits(sides)), sizes)
        found = maximise(programs, form.action(points))
        scored = self.score(self._program.with_variables(points, found.x))

        # The model's own code has the last word on the side of a jump, and on a cell that the climb could not enter.
        real, in_switches = form.agents.sides_at(scored.arguments), form.switch_pairs
        strayed = (real != sides) & (~form.is_kink | (found.outside[:, in_switches] > TOUCHING))
        held = found.reached[:, in_switches] * (np.abs(found.pressure[:, in_switches]) > HOLDING)
        onward = np.where(strayed, real, form.agents.across(sides, held * form.is_kink))

        shortfalls, limits = form.shortfalls(scored.limits), slice(len(form.limits))
        violation = form.over_limits(shortfalls / found.row_scale[:, limits])
        utility = scored.utility - OVERSTEP_PRICE * form.over_limits(np.abs(found.y[:, limits]) * shortfalls)
        utility = np.where((violation <= TOUCHING) & ~np.isnan(utility), utility, -np.inf)
        responses = self._responses(found, sizes.at(found.x), np.where(strayed, real, sides), strayed)
        return Climbed(
            responses,
            utility,
            np.nan_to_num(violation, nan=np.inf),
            form.over_pairs(found.misses > ARRIVED) == 0,
            onward,
            found.value_scale,
        )

    def _responses(self, found: Optima, sizes: np.ndarray, sides: np.ndarray, strayed: np.ndarray) -> np.ndarray:
        form, switches = self.form, self.form.switch_pairs
        values, states = np.hstack([found.x, -found.y]), found.reached.astype(float)
        sizes = np.hstack([sizes, found.value_scale[:, None] / found.row_scale])
        states[:, switches] *= ~strayed
        # A kink that is reached mixes its two slopes, and any other has its own side's alone.
        mixes = np.where(states[:, switches] != 0, 0.0, sides)
        for part, of_kinks in ((values, mixes), (states, mixes), (sizes, 1.0)):
            part[:, switches] = np.where(form.is_kink, of_kinks, part[:, switches])
        return np.hstack([values, sizes, states, sides, np.ones((len(values), form.blocks))])
