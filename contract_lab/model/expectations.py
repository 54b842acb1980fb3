"""A problem's expected utilities and constraints, as differentiable functions of flat vectors."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from torch import Tensor

from contract_lab.core.domains import Choices, NoAction
from contract_lab.core.modes import promoted
from contract_lab.core.monitor import Monitor
from contract_lab.core.problem import Constraint, Params, Problem, call
from contract_lab.model.batch import Batch
from contract_lab.model.edges import guard
from contract_lab.model.precision import model_context
from contract_lab.model.rewrites import Mapped, rewrites_for, rewritten
from contract_lab.noise.applied_laws import as_law, own_density
from contract_lab.noise.rules import Rule
from contract_lab.noise.switches import Payoffs

PRINCIPAL, AGENT, FIRST_CONSTRAINT = 0, 1, 2  # positions in a model's outputs


def noise_law(problem: Problem, a: Tensor, t: Tensor, params: Params) -> Any:
    """The distribution of the noise at shaped `a` and `t`."""
    return as_law(promoted(call(problem.noise, (a, t), params) if callable(problem.noise) else problem.noise))


def shaped_action(problem: Problem, a: Tensor) -> Tensor:
    """A flat action as the user's functions take it."""
    box = problem.action_box
    if isinstance(box, NoAction):
        return a.flatten()[:0]
    return a.reshape(box.shape).round().long() if isinstance(box, Choices) and box.indexed else a.reshape(box.shape)


class Model:
    """Outputs are u1, u2, then every constraint's entries; participation, u2 - u_res >= 0, comes last.

    Build one with `preflight.build_model`, which finds out how the user's functions can be run.
    """

    players = 1  # whose deviations the agent's output adds up

    def __init__(self, batch: Batch, rule: Rule) -> None:
        self.batch, self.problem, self.rule = batch, batch.problem, rule
        self.constraints: Mapping[str, Constraint] = {**self.problem.agent_constraints, **self.problem.constraints}  # type: ignore[dict-item]
        self.limits = 0  # how many of the first constraints' entries limit the agent
        self.constraint_names: list[str] = []  # one for each output after the utilities
        self.equalities: list[bool] = []
        self.maps_nodes = Mapped.DIRECTLY  # how vmap works over the noise
        self.maps_points = Mapped.DIRECTLY  # and over (a, t, params), among lanes that agree in `read_params`
        self.read_params: frozenset[str] = frozenset()  # those whose numbers Python, NumPy or math reads
        self.branches = False  # whether Python reads tensor values, so that one trace does not stand for all
        self.has_edges = False  # whether it takes a root, whose derivatives at 0 need a guard
        self.has_steps = False  # whether it uses `//` or heaviside, for which torch has no derivative
        self.notes: list[str] = []

    @property
    def maps_lanes(self) -> Mapped:
        """How vmap works over (a, t, params) of any lanes."""
        return Mapped.BY_LOOP if self.read_params else self.maps_points

    @property
    def participants(self) -> list[str]:
        """The names of the last constraints, which compare a utility with its reservation level."""
        return [] if self.problem.reservation_utility is None else ["participation"]

    def pooled(self, terms: Any, only: int | None) -> Any:
        """The outputs, from the expectations of the integrand's terms."""
        return terms

    def for_batch(self, batch: Batch) -> Model:
        """The same model for other lanes of the same structure."""
        other = copy.copy(self)
        other.batch = batch
        return other

    def at_params(self, changes: Params) -> Self:
        """The same model with other parameters [lanes, ...] in its functions. Its boxes stay as they are."""
        other, batch = copy.copy(self), copy.copy(self.batch)
        other.batch, batch.params = batch, {**batch.params, **changes}
        return other

    def with_rule(self, rule: Rule) -> Self:
        """The same model under another rule for its noise."""
        other = copy.copy(self)
        other.rule = rule
        return other

    def announce(self, monitor: Monitor) -> None:
        """Tell the user, before the work starts, of anything that will make it slow."""
        for note in self.notes:
            monitor.note(note)

    def guarded(self) -> contextlib.AbstractContextManager[Any]:
        """The context in which to call the user's functions where their derivatives are wanted."""
        return guard(self.has_edges, self.has_steps)

    def shaped(self, a: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        return shaped_action(self.problem, a), t.reshape(self.problem.contract_box.shape)

    def integrand(
        self, a: Tensor, t: Tensor, params: Params, only: int | None = None
    ) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """node -> (weighted outputs, their weight or one for each). `only` keeps PRINCIPAL or AGENT alone."""
        a, t = self.shaped(a, t)
        with self.guarded():
            law = noise_law(self.problem, a, t, params)
        if law is None:
            return lambda node: (self.outputs((a, t), params, only), node[0])
        payoffs = self.payoffs(law, a, t, params)
        return self.rule.integrand(law, payoffs, lambda x: self.outputs((a, t, x), params, only))

    def payoffs(self, law: Any, a: Tensor, t: Tensor, params: Params) -> Payoffs:
        return Payoffs(
            lambda x: self.outputs((a, t, x), params),
            None if self.problem.kinks is None else as_vector(call(self.problem.kinks, (a, t), params)),
            lambda function, *tensors: map_rows(function, self.maps_nodes, *tensors),
            own_density(law),
        )

    def outputs(self, args: tuple[Tensor, ...], params: Params, only: int | None = None) -> Tensor:
        """[outputs] at one outcome: `args` is shaped a and t, and x if there is noise."""
        utilities = (self.problem.principal, self.problem.agent)
        with self.guarded():
            if only is not None:
                return call(utilities[only], args, params).reshape(1)
            outputs = [call(utility, args, params).reshape(1) for utility in utilities]
            outputs += [as_vector(call(c.function, args, params)) for c in self.constraints.values()]
        if self.problem.reservation_utility is not None:
            outputs.append(outputs[AGENT] - self.problem.resolve("reservation_utility", params))
        return torch.cat(outputs)

    def expectations(self, a: Tensor, t: Tensor, params: Params, nodes: Tensor, only: int | None = None) -> Tensor:
        """[outputs] for one instance: a is [n], t is [m] and nodes is [nodes, columns]."""
        with model_context(self.batch.device), rewrites_for(self.maps_points):
            at_node = self.integrand(a, t, params, only)
            if self.problem.noise is None:
                return at_node(nodes[0])[0]
            weighted, weights = map_rows(at_node, self.maps_nodes, nodes)
            outputs = self.pooled(weighted.sum(0) / weights.sum(0), only)
            return outputs if isinstance(outputs, Tensor) else torch.stack(outputs)

    def evaluate(self, lanes: Tensor, a: Tensor, t: Tensor, nodes: Tensor, only: int | None = None) -> Tensor:
        """[points, outputs], differentiable. Point i belongs to lane `lanes[i]`; nodes is [seeds, nodes, columns]."""
        if len(nodes) == 1:
            return self.over_lanes(lambda a, t, p: self.expectations(a, t, p, nodes[0], only), lanes, a, t)
        own = nodes[self.batch.seed_index[lanes]]
        return self.over_lanes(lambda a, t, x, p: self.expectations(a, t, p, x, only), lanes, a, t, own)

    def nodes(self, level: int = 0, stream: int = 0) -> Tensor:
        """[seeds or 1, nodes, columns] of the rule at `level`."""
        if self.rule.seeded and level == 0:
            return self.batch.per_seed(lambda seed: self.rule.nodes(0, seed, stream))
        return self.rule.nodes(level)[None].to(self.batch.device)

    def settle_one(self, a: Tensor, t: Tensor, params: Params) -> Tensor:
        if self.problem.settle is None:
            return t
        with model_context(self.batch.device), rewrites_for(self.maps_points):
            return call(self.problem.settle, self.shaped(a, t), params).flatten()

    def settle(self, lanes: Tensor, a: Tensor, t: Tensor) -> Tensor:
        """[points, m] contracts as they are reported."""
        return t if self.problem.settle is None else self.over_lanes(self.settle_one, lanes, a, t)

    def over_lanes(self, function: Callable[..., Any], lanes: Tensor, *tensors: Tensor) -> Any:
        """`function(*rows, params)` for each row of `tensors`, with the parameters of that row's lane."""
        if not self.read_params:
            return self._over_alike(function, {}, lanes, *tensors)
        first_lanes, group_of_lane = self.batch.alike(self.read_params)
        groups, parts, positions = group_of_lane[lanes], [], []
        for group in groups.unique().tolist():
            fixed = {name: self.batch.params[name][first_lanes[group]] for name in self.read_params}
            positions.append((groups == group).nonzero()[:, 0])
            parts.append(self._over_alike(function, fixed, *(x[positions[-1]] for x in (lanes, *tensors))))
        order = torch.cat(positions).argsort()
        if isinstance(parts[0], tuple):
            return tuple(torch.cat(column)[order] for column in zip(*parts, strict=True))
        return torch.cat(parts)[order]

    def _over_alike(self, function: Callable[..., Any], fixed: Params, lanes: Tensor, *tensors: Tensor) -> Any:
        """Over lanes that share the `fixed` parameters."""
        names, count = [name for name in self.batch.params if name not in fixed], len(tensors)
        alone = len(lanes) == len(self.batch) == 1
        columns = [self.batch.params[name] if alone else self.batch.params[name][lanes] for name in names]

        def one(*row: Tensor) -> Tensor:
            return function(*row[:count], {**fixed, **dict(zip(names, row[count:], strict=True))})

        return map_rows(one, self.maps_points, *tensors, *columns)


def as_vector(values: Any) -> Tensor:
    """A tensor, a number or a list of either, as one flat tensor."""
    if isinstance(values, list | tuple):
        return torch.cat([as_vector(value) for value in values])
    return torch.as_tensor(values, dtype=torch.float64).reshape(-1)


def map_rows(function: Callable[..., Any], mapped: Mapped | bool, *tensors: Tensor) -> Any:
    """`function` over the leading dimension."""
    if mapped and len(tensors[0]) > 1:
        return torch.vmap(rewritten(function, Mapped(mapped)))(*tensors)
    if len(tensors[0]) == 1:  # a view, whose backward pass copies nothing
        with rewrites_for(Mapped(mapped)):
            rows = [function(*(x.squeeze(0) for x in tensors))]
    else:
        rows = [function(*row) for row in zip(*tensors, strict=True)]
    if isinstance(rows[0], tuple):
        return tuple(torch.stack(column) for column in zip(*rows, strict=True))
    return rows[0][None] if len(rows) == 1 else torch.stack(rows)
