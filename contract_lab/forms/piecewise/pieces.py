"""The principal's problem on one piece: a smooth program, given the state of every pair and the side of every switch.

Her variables are the contract and the variable of each pair. Further responses in a point are rivals: other peaks,
which follow the contract by their own first-order conditions, and which the agent must not prefer. A rival may
instead be shut out: one of its pairs has the state -2 or 2, and must lie beyond that end of its interval.
"""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import numpy as np

from contract_lab.forms.piecewise.climbing import Climber
from contract_lab.forms.piecewise.form import Form
from contract_lab.forms.piecewise.intervals import OPEN_CLEARANCE
from contract_lab.kernels.derivatives import slopes
from contract_lab.kernels.graph import ZERO
from contract_lab.kernels.sparse import SparseProgram
from contract_lab.kernels.switches import substitution
from contract_lab.model.expectations import AGENT, FIRST_CONSTRAINT, PRINCIPAL
from contract_lab.model.lockstep import pooled_rows
from contract_lab.numerics.active_sets import Optima, maximise
from contract_lab.numerics.programs import Limits, Programs, Sizes

SHUT_OUT = 2.0


class Columns(NamedTuple):
    """Where things lie among a program's limits, which are its variables' followed by its rows'."""

    primal: np.ndarray  # [pairs] of the agent's own response
    dual: np.ndarray
    constraints: np.ndarray  # The principal's own.
    switches: np.ndarray  # The principal's.
    obedience: np.ndarray  # [rivals, blocks]
    first_row: int
    first_rival_row: int


class Pieces:
    def __init__(self, form: Form) -> None:
        self.form, self.climber, self._programs = form, Climber(form), dict[int, SparseProgram]()
        self.constraints = slice(len(form.limits), None)  # Hers, among all the model's.
        self.is_primal = np.concatenate([np.ones(form.n, bool), np.zeros(len(form.limits), bool), form.is_kink])
        self._own_rows = form.with_sides(
            form.trace.outputs[FIRST_CONSTRAINT:][self.constraints] + form.principals.arguments
        )
        of_limits, hers = (
            np.arange(form.n, form.switch_pairs.start),
            np.arange(len(form.model.equalities) - len(form.limits)),
        )
        self.constraint_rows = np.hstack([of_limits, form.pairs + hers])  # Of all the model's constraints.

    def solve(self, points: np.ndarray) -> tuple[np.ndarray, Optima]:
        """The best point that is reached on each point's piece."""
        found = pooled_rows(lambda x: maximise(*self.posed(x)), (self, points.shape[1]), points)
        return self.moved(points, found.x), found

    def posed(self, points: np.ndarray) -> tuple[Programs, np.ndarray]:
        """Each point's program, and its variables as they stand."""
        program = self.program(self._rivals(points))
        return program.posed(points, self.limits(points), self.sizes(points)), points[:, program.variables]

    def moved(self, points: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self.program(self._rivals(points)).with_variables(points, x)

    def columns(self, points: np.ndarray) -> Columns:
        form, rivals = self.form, self._rivals(points)
        first_row, pair = form.m + (1 + rivals) * form.pairs, np.arange(form.pairs)
        variable, row, rival_row = form.m + pair, first_row + pair, first_row + form.pairs + len(self._own_rows)
        own = np.split(np.arange(first_row + form.pairs, rival_row), [len(self._own_rows) - len(form.principals)])
        obedience = (
            rival_row + np.arange(rivals)[:, None] * (form.pairs + form.blocks) + form.pairs + np.arange(form.blocks)
        )
        primal, dual = np.where(self.is_primal, variable, row), np.where(self.is_primal, row, variable)
        return Columns(primal, dual, own[0], own[1], obedience, first_row, rival_row)

    def _rivals(self, points: np.ndarray) -> int:
        return self.form.responses(points).shape[1] - 1

    @functools.cached_property
    def _pair_rows(self) -> list[int]:
        """Of the first response: the slopes of the agent's Lagrangian, his limits, and his switches' arguments."""
        form, graph = self.form, self.form.graph
        lagrangian, *rows = form.with_mixes([form.trace.outputs[AGENT], *form.agent_rows])
        multipliers = form.inputs(form.response.values, 0)[form.n :]
        for multiplier, row in itertools.compress(zip(multipliers, rows, strict=True), ~self.is_primal[form.n :]):
            lagrangian = graph.sub(lagrangian, graph.apply("times", multiplier, row))
        gradient = slopes(graph, lagrangian, set(form.trace.action))
        return [gradient.get(action, ZERO) for action in form.trace.action] + form.with_sides(form.agent_rows)

    def outputs(self, rivals: int) -> list[int]:
        """u1 and the rows: his pairs, her constraints, her switches, and then each rival's pairs and blocks."""
        form, whole = self.form, slice(0, self.form.response_width)
        outputs = [*form.with_sides([form.trace.outputs[PRINCIPAL]]), *self._pair_rows, *self._own_rows]
        for rival in range(1, 1 + rivals):
            inputs = dict(zip(form.inputs(whole, 0), form.inputs(whole, rival), strict=True))
            of_rival, utilities = substitution(form.graph, inputs), form.with_sides(form.block_utilities)
            outputs += [*of_rival(self._pair_rows), *map(form.graph.sub, utilities, of_rival(utilities))]
        return outputs

    def program(self, rivals: int) -> SparseProgram:
        if rivals not in self._programs:
            form = self.form
            values = [form.positions(form.response.values, place) for place in range(1 + rivals)]
            variables = np.hstack([form.positions(form.head.contract), *values])
            self._programs[rivals] = form.program(1 + rivals, variables.tolist(), self.outputs(rivals))
        return self._programs[rivals]

    def sizes(self, points: np.ndarray) -> Sizes:
        form, sizes = self.form, [self.form.contract_box(points)[1]]
        for response in form.responses(points).swapaxes(0, 1):
            others = response[:, form.response.sizes][:, form.n :]
            sizes += [form.action_box(points)[1], Sizes(others, np.full_like(others, np.inf))]
        return Sizes(*map(np.hstack, zip(*sizes, strict=True)))

    def limits(self, points: np.ndarray) -> Limits:
        form, (own, *rivals) = self.form, self.form.responses(points).swapaxes(0, 1)
        variables, rows = self._pair_limits(points, own)
        is_action = np.arange(form.pairs) < form.n
        rows = _free(rows).where(is_action & (points[:, form.head.relaxed] != 0), rows)
        if (target := form.model.batch.target) is not None:
            asked = np.pad(target.cpu().numpy()[form.lanes(points)], ((0, 0), (0, form.pairs - form.n)))
            variables = Limits.between(asked, asked).where(is_action, variables)
        of_variables = [form.contract_box(points)[0], variables]
        constraints = form.constraint_limits(len(points)).columns(self.constraints)
        of_rows = [rows, constraints, form.principals.limits(points[:, form.head.sides])]
        for rival in rivals:
            variables, rows, obedience = self._rival_limits(points, rival)
            of_variables.append(variables)
            of_rows += [rows, obedience]
        return Limits.joined(*of_variables, *of_rows)

    def _rival_limits(self, points: np.ndarray, rival: np.ndarray) -> tuple[Limits, Limits, Limits]:
        """Of its variables, of its pairs' rows, and of the agent's gain by passing it up in each block."""
        form, rival, ends = self.form, rival.copy(), self.intervals(points, rival)
        states, values, used = (
            rival[:, part] for part in (form.response.states, form.response.values, form.response.used)
        )
        beyond = np.trunc(states / SHUT_OUT)
        states -= SHUT_OUT * beyond
        is_shut_out, counts = form.over_pairs(np.abs(beyond)) > 0, used[:, form.block_of] != 0
        # Were a rival held to its inequalities, the contract could not go where that rival changes its state.
        variables, rows = (Limits.between(*part[:2]) for part in self._pair_limits(points, rival))
        variables = variables.where(variables.lower == variables.upper, _free(variables))
        rows = rows.where(counts & (rows.lower == rows.upper), _free(rows))
        clearance = OPEN_CLEARANCE * beyond
        outside = Limits(
            np.where(beyond > 0, ends.upper, -np.inf), np.where(beyond < 0, ends.lower, np.inf), clearance, clearance
        )
        variables = outside.where((beyond != 0) & self.is_primal, variables).where(
            counts, Limits.between(values, values)
        )
        obedience = Limits.between(np.where((used != 0) & ~is_shut_out, 0.0, -np.inf), np.full(used.shape, np.inf))
        return variables, outside.where((beyond != 0) & ~self.is_primal, rows), obedience

    def intervals(self, points: np.ndarray, response: np.ndarray) -> Limits:
        """[points, pairs] in which each primal quantity lies."""
        form = self.form
        found = Limits.joined(form.action_box(points)[0], form.agent_row_limits(response[:, form.response.sides]))
        return Limits.between(-np.ones_like(found.lower), np.ones_like(found.lower)).where(self._is_kink, found)

    @property
    def _is_kink(self) -> np.ndarray:
        return self.is_primal & (np.arange(self.form.pairs) >= self.form.n)

    def _pair_limits(self, points: np.ndarray, response: np.ndarray) -> tuple[Limits, Limits]:
        """Of each pair's variable and of its row, in the response's states."""
        form, states, ends = self.form, response[:, self.form.response.states], self.intervals(points, response)
        at_lower = Limits(ends.lower, ends.lower, ends.lower_clearance, ends.lower_clearance)
        at_upper = Limits(ends.upper, ends.upper, ends.upper_clearance, ends.upper_clearance)
        primal = at_lower.where(states < 0, at_upper.where(states > 0, ends))
        signed = Limits.between(np.where(states < 0, -np.inf, 0.0), np.where(states > 0, np.inf, 0.0))
        dual = _free(signed).where(ends.lower == ends.upper, signed)
        of_kinks = Limits.joined(
            dual.columns(slice(form.switch_pairs.start)), form.agents.limits(states[:, form.switch_pairs])
        )
        dual = of_kinks.where(self._is_kink, dual)
        return primal.where(self.is_primal, dual), dual.where(self.is_primal, primal)


def _free(like: Limits) -> Limits:
    return Limits.between(np.full_like(like.lower, -np.inf), np.full_like(like.lower, np.inf))
