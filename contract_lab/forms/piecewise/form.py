"""A piecewise model as smooth graphs, in which the side of every switch is an input.

A bound on an action, a limit on the agent, a kink and a jump are one thing here: a *pair* of a primal quantity, which
lies in an interval, and a dual one, which is zero unless the primal is at an end of that interval.

    pair     primal                       dual
    bound    the action                   the slope of the agent's Lagrangian
    kink     the mix of its two slopes    the switch's argument
    limit    the limit's value            its multiplier
    jump     the switch's argument        its multiplier

A pair's *state* is -1 at the lower end, where the dual is at most 0. It is 1 at the upper end, and 0 between them. One
of each pair is a variable and the other a row, so with the states and sides fixed the problem is a smooth program.

A point is a flat array: a head, which is the principal's, followed by one or more responses of the agent.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from contract_lab.forms.piecewise.intervals import Switches
from contract_lab.forms.piecewise.reading import Reading, read_alike
from contract_lab.kernels.blocks import split_into_blocks
from contract_lab.kernels.derivatives import slopes
from contract_lab.kernels.evaluation import Evaluator
from contract_lab.kernels.sparse import Function, SparseProgram
from contract_lab.kernels.switches import Switch, WithSides
from contract_lab.model.expectations import AGENT, FIRST_CONSTRAINT, Model
from contract_lab.numerics.boxes import Bounds
from contract_lab.numerics.programs import Limits, Sizes


class Head(NamedTuple):
    """Where each part lies in a head."""

    contract: slice
    lane: slice
    relaxed: slice  # 1 leaves out the agent's first-order conditions, which fail where his limits have no multipliers.
    sides: slice  # Of the switches that the agent cannot move, or does not care about.


class Response(NamedTuple):
    """Where each part lies in a response. The pairs are the bounds, then the limits, then the agent's switches."""

    values: slice  # The variable of each pair, so the action comes first.
    sizes: slice  # How large each of those typically is.
    states: slice
    sides: slice  # Of the agent's switches.
    used: slice  # Whether each block of a rival response counts.


class Form:
    def __init__(self, model: Model, reading: Reading, compile: bool) -> None:
        self.model, self.trace, self.graph, self.compile = model, reading.trace, reading.trace.graph, compile
        self.reading, self.n, self.m = reading, model.batch.n, model.batch.m
        self.limits = self.trace.outputs[FIRST_CONSTRAINT : FIRST_CONSTRAINT + model.limits]
        is_agents = self._read_by_agent(reading.switches)
        self.agents, self.principals = Switches.among(reading, is_agents), Switches.among(reading, ~is_agents)
        self.agent_rows = [*self.limits, *self.agents.arguments]
        self.pairs = self.n + len(self.agent_rows)
        self.switch_pairs = slice(self.n + model.limits, self.pairs)

        blocks = split_into_blocks(self.graph, self.trace.outputs[AGENT], self.trace.action, self.agent_rows)
        self.block_utilities, self.blocks = blocks.values, len(blocks.values)
        self.block_of = np.concatenate([blocks.of_variables, blocks.of_ties.clip(0)])  # [pairs]

        self.over_actions, self.over_limits, self.over_switches = map(
            self._sum_by_block, _parts(self.n, model.limits, len(self.agents))
        )

        self.over_pairs = self._sum_by_block(slice(None))

        self.head = Head(*_parts(self.m, 1, 1, len(self.principals)))
        self.response = Response(*_parts(*[self.pairs] * 3, len(self.agents), self.blocks))
        self.head_width, self.response_width = self.head[-1].stop, self.response[-1].stop
        sides = self.inputs(self.head.sides) + self.inputs(self.response.sides, 0)
        self._sides = dict(zip(self.principals.switches + self.agents.switches, sides, strict=True))
        self.with_sides = WithSides(self.graph, self._sides)
        self.is_kink, self.with_mixes = self._mixable()  # The first is [the agent's switches].

    def for_model(self, model: Model) -> Form:
        """The same functions under another rule or at other parameters, whose points are laid out alike."""
        return Form(model, read_alike(model, self.reading), self.compile)

    def _read_by_agent(self, switches: list[Switch]) -> np.ndarray:
        """Which switches move with the action, and change the agent's utility or his limits."""
        graph, sides = self.graph, {x: self.graph.input("a", self.n + place) for place, x in enumerate(switches)}
        sided, moving = WithSides(graph, sides), graph.reading(self.trace.action, (x.argument for x in switches))
        read = set(graph.reachable(sided([self.trace.outputs[AGENT], *self.limits])))
        for switch in reversed(switches):
            if sides[switch] in read:
                read.update(graph.reachable(sided([switch.argument]), read))
        return np.array([sides[x] in read and x.argument in moving for x in switches], bool)

    def _mixable(self) -> tuple[np.ndarray, WithSides]:
        """The agent's kinks, and a rewriting in which each mixes its two formulas by its pair's variable."""
        mixes = dict(zip(self.agents.switches, self.inputs(self.response.values, 0)[self.switch_pairs], strict=True))
        kinks = set(itertools.compress(mixes, ~self.agents.continuity.agent_jumps))
        while True:
            mixed = WithSides(self.graph, self._sides | {x: mixes[x] for x in kinks}, kinks)
            mixed([*self.block_utilities, *self.agent_rows])
            if kinks.isdisjoint(mixed.unmixable):
                return np.array([x in kinks for x in mixes], bool), mixed
            kinks = kinks - mixed.unmixable

    def positions(self, part: slice, response: int | None = None) -> np.ndarray:
        """In a point, of a part of its head or of one of its responses."""
        start = 0 if response is None else self.head_width + response * self.response_width
        return start + np.arange(part.start, part.stop)

    def inputs(self, part: slice, response: int | None = None) -> list[int]:
        return [self.entry(position) for position in self.positions(part, response).tolist()]

    def entry(self, position: int) -> int:
        """The graph's input for a position in a point."""
        is_head = position < self.head_width
        return self.graph.input("t", position) if is_head else self.graph.input("a", position - self.head_width)

    def function(self, outputs: list[int]) -> Function:
        evaluator = Evaluator(self.model, self.trace, outputs, self.compile)
        return lambda points: evaluator(points[:, self.m], points[:, self.head_width :], points[:, : self.head_width])

    def program(self, responses: int, variables: Sequence[int], outputs: list[int]) -> SparseProgram:
        width = self.head_width + responses * self.response_width
        return SparseProgram(self.graph, self.entry, self.function, width, variables, outputs)

    @functools.cached_property
    def moves_with_contract(self) -> np.ndarray:
        """[pairs] whether the contract shifts a limit or a jump."""
        moving = self.graph.reading(self.trace.contract, self.agent_rows)
        is_kink = np.pad(self.is_kink, (self.switch_pairs.start, 0))
        return np.array([False] * self.n + [row in moving for row in self.agent_rows]) & ~is_kink

    @functools.cached_property
    def cost(self) -> int:
        """Operations in one evaluation of the model."""
        return Evaluator(self.model, self.trace, self.trace.outputs, self.compile).cost

    @functools.cached_property
    def outputs(self) -> Function:
        """The model's own outputs. Each switch takes the side that it really has, whatever the point says."""
        return self.function(self.trace.outputs)

    def first_order(self, lanes: Tensor, a: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs [points, k] and their gradients [points, k, n + m], to be held against plain torch."""
        variables, count = [*self.trace.action, *self.trace.contract], len(self.trace.outputs)
        column = dict(zip(variables, itertools.count()))
        gradients = (slopes(self.graph, output, column) for output in self.trace.outputs)
        rows, columns, nodes = (
            np.array([(row, column[x], node) for row, found in enumerate(gradients) for x, node in found.items()], int)
            .reshape(-1, 3)
            .T
        )
        found = torch.from_numpy(
            self.function(self.trace.outputs + nodes.tolist())(
                np.hstack([self.heads(lanes.numpy(), t.numpy()), a.numpy()])
            )
        )
        dense = found.new_zeros(len(found), count, len(variables))
        dense[:, rows, columns] = found[:, count:]
        return found[:, :count], dense

    @functools.cached_property
    def _principals_arguments(self) -> Function:
        return self.function(self.principals.arguments)

    def with_real_sides(self, points: np.ndarray) -> np.ndarray:
        """The points with the sides that the principal's switches have under their first response."""
        points = points.copy()
        points[:, self.head.sides] = self.principals.sides_at(self._principals_arguments(points))
        return points

    def heads(self, lanes: np.ndarray | int, t: np.ndarray) -> np.ndarray:
        """For contracts [points, m]. The sides are not yet filled in."""
        heads = np.zeros((len(t), self.head_width))
        heads[:, self.head.contract], heads[:, self.m] = t, lanes
        return heads

    def lanes(self, points: np.ndarray) -> np.ndarray:
        return points[:, self.m].astype(int)

    def responses(self, points: np.ndarray) -> np.ndarray:
        """[..., responses, width], a view."""
        count = (points.shape[-1] - self.head_width) // self.response_width
        return points[..., self.head_width :].reshape(*points.shape[:-1], count, self.response_width)

    def action(self, points: np.ndarray) -> np.ndarray:
        return points[..., self.head_width : self.head_width + self.n]

    def action_box(self, points: np.ndarray) -> tuple[Limits, Sizes]:
        return _box(self.model.batch.action, self.lanes(points))

    def contract_box(self, points: np.ndarray) -> tuple[Limits, Sizes]:
        return _box(self.model.batch.contract, self.lanes(points))

    def constraint_limits(self, count: int) -> Limits:
        """Of all the model's constraints, for this many points. The agent's limits come first."""
        upper = np.tile(np.where(self.model.equalities, 0.0, np.inf), (count, 1))
        return Limits.between(np.zeros_like(upper), upper)

    def shortfalls(self, values: np.ndarray) -> np.ndarray:
        """By how much these values [..., any] of the first constraints break them."""
        is_equality = np.array(self.model.equalities[: values.shape[-1]], bool)
        return np.nan_to_num(np.where(is_equality, np.abs(values), -values).clip(0), nan=np.inf, posinf=np.inf)

    def agent_row_limits(self, sides: np.ndarray) -> Limits:
        """Of the agent's limits, and of his switches' arguments on these sides [points, switches]."""
        limits = self.constraint_limits(len(sides)).columns(slice(len(self.limits)))
        return Limits.joined(limits, self.agents.limits(sides))

    @functools.cached_property
    def block_of_entry(self) -> np.ndarray:
        """[width] of a response. Taking each block's entries from another response gives a response too."""
        return np.concatenate([*[self.block_of] * 3, self.block_of[self.switch_pairs], np.arange(self.blocks)])

    def _sum_by_block(self, pairs: slice) -> Callable[[np.ndarray], np.ndarray]:
        """A function from values of these pairs [..., pairs] to their sums [..., blocks]."""
        block = self.block_of[pairs]
        matrix = scipy.sparse.csr_array(
            (np.ones(len(block)), (np.arange(len(block)), block)), (len(block), self.blocks)
        )
        return lambda x: (x.reshape(np.prod(x.shape[:-1], dtype=int), len(block)) @ matrix).reshape(*x.shape[:-1], -1)


def _parts(*lengths: int) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(lengths, initial=0))]


def _box(bounds: Bounds, lanes: np.ndarray) -> tuple[Limits, Sizes]:
    lower, upper, scale = (part.cpu().numpy()[lanes] for part in (bounds.lower, bounds.upper, bounds.scale))
    return Limits.between(lower, upper), Sizes(scale, np.where(upper > lower, upper - lower, scale))
