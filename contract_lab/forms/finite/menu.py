"""One lane of a problem with finitely many actions: the values of each under a contract, and what implements it."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.domains import Choices
from contract_lab.core.problem import Constraint, Params, arguments, call
from contract_lab.model.branching import map_by_action, map_by_path
from contract_lab.model.expectations import AGENT, FIRST_CONSTRAINT, PRINCIPAL, Model, as_vector, map_rows
from contract_lab.model.free_wage import LEAST_CHANCE, FreeWage, refusal
from contract_lab.model.outcome_grids import Outcomes
from contract_lab.model.precision import model_context
from contract_lab.model.rewrites import Mapped
from contract_lab.numerics.autograd import jacobian, slope
from contract_lab.numerics.boxes import Bounds

NOBODY = -1  # in place of another action, in a row that is no deviation
OFF_THE_BOUND = 1e-30  # scales inside a bound at which slopes are taken, since a root has none on it
PAYMENTS_AT_ONCE = 2**22  # contracts times outcomes in memory at once


class Requirements(NamedTuple):
    """The rows that implement one action: values[action, column] - values[other, column] >= least, or ==."""

    action: int
    column: np.ndarray  # [rows]
    other: np.ndarray  # [rows] the action to which someone might deviate, or NOBODY
    least: Tensor  # [rows]
    equal: np.ndarray  # [rows]
    instead: np.ndarray | None = None  # [rows] the action that each reads in place of `action`, if any reads another

    @property
    def own(self) -> np.ndarray | int:
        return self.action if self.instead is None else self.instead

    def differences(self, table: np.ndarray) -> np.ndarray:
        """[rows, ...] of a table [actions, columns, ...] of values or of their slopes."""
        rows = table[self.own, self.column]
        rows[self.other != NOBODY] -= table[self.other, self.column][self.other != NOBODY]
        return rows

    def slack(self, values: Tensor) -> Tensor:
        """[..., rows] from values [..., actions, columns]."""
        others = torch.where(values.new_tensor(self.other) != NOBODY, values[..., self.other, self.column], 0.0)
        return values[..., self.own, self.column] - others - self.least

    def only(self, rows: np.ndarray) -> Requirements:
        column, other, least, equal = self.column[rows], self.other[rows], self.least[rows], self.equal[rows]
        instead = None if self.instead is None else self.instead[rows]
        return Requirements(self.action, column, other, least, equal, instead)

    def with_rows(self, own: np.ndarray, column: np.ndarray, other: np.ndarray, least: np.ndarray) -> Requirements:
        """These rows, and then values[own, column] - values[other, column] >= least."""
        return Requirements(
            self.action,
            np.append(self.column, column),
            np.append(self.other, other),
            torch.cat([self.least, self.least.new_tensor(least)]),
            np.append(self.equal, np.zeros(len(column), bool)),
            np.append(np.broadcast_to(self.own, self.column.shape), own),
        )


class Menu:
    """Finitely many actions, each with a row of values under any contract.

    The columns of those values are u1, the agent's utility, and then each entry of each constraint.
    Solvers and the judge see nothing else, so a game is a subclass whose actions are profiles: it has a column for
    each agent, and its own `requirements` and `row_name`.
    """

    def __init__(self, model: Model, lane: int, params: Params | None = None) -> None:
        batch = model.batch
        self.model, self.lane, self.problem = model, lane, batch.problems[lane]
        self.params = params or {name: value[lane] for name, value in batch.params.items()}
        assert isinstance(self.problem.action_box, Choices)
        self.choices: Choices = self.problem.action_box
        self.actions = batch.tensor(self.choices.values).reshape(self.choices.count, -1)  # [actions, n]
        self.everyone = torch.arange(len(self.actions), device=batch.device)
        self.asked: Sequence[int] = range(len(self.actions))  # the actions that the principal may ask for
        if batch.target is not None:
            self.asked = [self.choices.position(batch.target[lane].cpu())]
        self.is_open = self.problem.open_deviations(self.choices.values)  # [actions] to the agent, as a deviation
        self.bounds: Bounds = batch.contract[lane]
        self.projection = self.problem.contract_box.projection
        nodes = self.actions[None, :0] if self.problem.free_schedule else model.nodes()
        self._nodes = nodes[batch.seed_index[lane] if len(nodes) > 1 else 0]
        self.constraints = self._name_columns()  # (name, whether an equality) of the last columns
        with model_context(batch.device):
            reservation = self.problem.resolve("reservation_utility", self.params)
        self.reservation = None if reservation is None else as_vector(reservation).to(self.actions)

    def at(self, params: Params) -> Menu:
        """The same menu under other parameters, which may carry derivatives."""
        return type(self)(self.model, self.lane, params)

    def as_written(self) -> Menu:
        """The same values by the user's own operations, without those that guard the slopes of roots."""
        model = copy.copy(self.model)
        model.has_edges = False
        return type(self)(model, self.lane, self.params)

    def requirements(self, action: int) -> Requirements:
        """The rows that implement an action: the open deviations, then constraints, then participation."""
        others = np.flatnonzero(self.is_open & (np.arange(len(self.actions)) != action))
        takes_part = [AGENT] * (self.reservation is not None)
        column = np.array([AGENT] * len(others) + [*self._constraint_columns] + takes_part, int)
        equal = np.array([False] * len(others) + [equal for _, equal in self.constraints] + [False] * len(takes_part))
        least = self.actions.new_zeros(len(column) - len(takes_part))
        least = least if self.reservation is None else torch.cat([least, self.reservation])
        other = np.append(others, np.full(len(column) - len(others), NOBODY))
        return Requirements(action, column, other, least, equal.astype(bool))

    def mover(self, rows: Requirements, row: int) -> int | None:
        """In a game, the agent whose deviation a row rules out."""
        return None

    def row_name(self, rows: Requirements, row: int) -> str:
        if rows.other[row] != NOBODY:
            return f"no deviation to {self.choices.name(rows.other[row])}"
        return (
            "participation" if rows.column[row] == AGENT else self.constraints[rows.column[row] - FIRST_CONSTRAINT][0]
        )

    def blocks(self, actions: Tensor, t: Tensor) -> list[Tensor]:
        """The columns of `values` in groups, so that a slope of one group does not pass through the others."""
        count = FIRST_CONSTRAINT + sum(map(len, self._names(True).values()))
        t = t if self.projection is None else self.contracts(t).flatten(1)
        with model_context(t.device):
            blocks = [self._over_points(self._expected, actions, t)[:, :count]]
            for name in self._names(False):
                one = functools.partial(self._certain, self.model.constraints[name])
                blocks.append(self._over_points(one, actions, t))
        return blocks

    def values(self, actions: Tensor, t: Tensor) -> Tensor:
        """[points, columns] of actions [points], by position, under contracts t [points, m]."""
        size = max(1, PAYMENTS_AT_ONCE // self._entries)
        return torch.cat([torch.cat(self.blocks(*x), 1) for x in zip(actions.split(size), t.split(size), strict=True)])

    def table(self, t: Tensor) -> Tensor:
        """[contracts, actions, columns] under contracts t [contracts, m]."""
        values = self.values(self.everyone.repeat(len(t)), t.repeat_interleave(len(self.actions), 0))
        return values.unflatten(0, (len(t), len(self.actions)))

    @torch.enable_grad()
    def slopes(self, t: Tensor, columns: int | None = None) -> tuple[Tensor, Tensor]:
        """Every action's values [actions, columns] under one contract, and their slopes [actions, columns, m]."""
        copies = t.detach().repeat(len(self.actions), 1).requires_grad_()
        found = [column for block in self.blocks(self.everyone, copies) for column in block.unbind(1)][:columns]
        slopes = [
            torch.autograd.grad(x.sum(), copies, retain_graph=True, materialize_grads=True)[0]
            if x.requires_grad
            else torch.zeros_like(copies)
            for x in found
        ]
        return torch.stack(found, 1).detach(), torch.stack(slopes, 1)

    def lagrangian(self, rows: Requirements, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The Lagrangian of these rows under contract t and multipliers y, and u1."""
        values = self.table(t[None])[0]
        return values[rows.action, PRINCIPAL] + y @ rows.slack(values), values[rows.action, PRINCIPAL]

    @torch.enable_grad()
    def hessian(self, rows: Requirements, t: Tensor, y: Tensor, of_u1: float = 1.0) -> Tensor:
        """[m, m] of the Lagrangian in which u1 has this weight."""
        point = t.detach().requires_grad_()
        value, u1 = self.lagrangian(rows, point, y)
        return jacobian(slope(value + (of_u1 - 1) * u1, point, create_graph=True), point)

    def inside(self, t: Tensor) -> Tensor:
        """The same contracts, with each entry that is on a bound moved a hair off it."""
        bounds = self.bounds
        inward = (t <= bounds.lower).double() - (t >= bounds.upper).double()
        return bounds.clamp(t + OFF_THE_BOUND * bounds.scale * inward)

    def one_at_a_time(self, actions: Tensor, t: Tensor, moved: Tensor) -> Tensor:
        """[points, m, columns]: the values when entry j alone goes from t to `moved`, up to terms that stay put."""
        size = t.shape[1]
        contracts = torch.where(torch.eye(size, dtype=torch.bool, device=t.device), moved[:, None], t[:, None])
        return self.values(actions.repeat_interleave(size), contracts.flatten(0, 1)).unflatten(0, t.shape)

    def terms(self, t: Tensor) -> Tensor:
        """[contracts, m, actions, columns]: `one_at_a_time` for every action, from a typical contract to each t."""
        count, found = len(self.actions), []
        for some in t.split(max(1, PAYMENTS_AT_ONCE // (count * t.shape[1] ** 2))):
            moved = some.repeat_interleave(count, 0)
            terms = self.one_at_a_time(self.everyone.repeat(len(some)), self.some_contract.expand_as(moved), moved)
            found.append(terms.unflatten(0, (len(some), count)).transpose(1, 2))
        return torch.cat(found)

    def contracts(self, t: Tensor) -> Tensor:
        """[points, *shape] as the user's functions take them."""
        shaped = t.reshape(len(t), *self.problem.contract_box.shape)
        with model_context(t.device):
            return shaped if self.projection is None else torch.stack([self.projection(x) for x in shaped])

    @functools.cached_property
    def some_contract(self) -> Tensor:
        """[m] a contract inside the bounds, which is flat if they are."""
        bounds = self.bounds
        start, step = bounds.clamp(bounds.centre), torch.minimum(bounds.scale, bounds.upper - bounds.lower) / 2
        return torch.where(start + step < bounds.upper, start + step, start - step)

    @functools.cached_property
    def order_columns(self) -> np.ndarray:
        """The columns that make the contract's entries rise: a constraint that is t.diff() at an uneven contract."""
        size, start = len(self.some_contract), FIRST_CONSTRAINT + sum(map(len, self._names(True).values()))
        t = (self.some_contract * (2 + torch.arange(size).to(self.actions).sin())).repeat(len(self.actions), 1)
        for name, entries in self._names(False).items():
            one = functools.partial(self._certain, self.model.constraints[name])
            fits = len(entries) == size - 1 and not self.model.constraints[name].equality
            with model_context(t.device):
                if fits and torch.equal(map_rows(one, self.model.maps_points, self.actions, t), t.diff()):
                    return np.arange(start, start + size - 1)
            start += len(entries)
        return np.zeros(0, int)

    def expected_pay(self, action: int, t: Tensor) -> float:
        """The mean of the problem's `wage`, or else what the contract costs the principal beside one of zeros."""
        wage = self.problem.wage
        if wage is None or self.problem.noise is None:
            values = self.values(self.everyone[[action, action]], torch.stack([0 * t, t]))
            return float(values[0, 0] - values[1, 0])
        model = copy.copy(self.model)
        model.constraints = {"pay": Constraint(lambda a, t, x: call(wage, (t, x), self.params))}
        found = model.expectations(self.actions[action], self.contracts(t[None]).flatten(), self.params, self._nodes)
        return float(found[FIRST_CONSTRAINT])

    @property
    def _constraint_columns(self) -> range:
        return range(FIRST_CONSTRAINT, FIRST_CONSTRAINT + len(self.constraints))

    @property
    def _entries(self) -> int:
        """About how many numbers one point of `values` takes."""
        return max(len(self._nodes), len(self.some_contract), 16)

    def _names(self, of_outcome: bool) -> dict[str, list[str]]:
        """The entries' names, for each constraint that holds in expectation, or for each that does not."""
        model = self.model
        return {
            name: [x for x in model.constraint_names if name in (x, x.rpartition("[")[0])]
            for name, constraint in model.constraints.items()
            if (arguments(constraint.function, self.params)[0] not in (0, 1, 2)) == of_outcome
        }

    def _name_columns(self) -> list[tuple[str, bool]]:
        groups = [*self._names(True).items(), *self._names(False).items()]
        return [(entry, self.model.constraints[name].equality) for name, entries in groups for entry in entries]

    def _over_points(self, function: Callable[[Tensor, Tensor], Tensor], actions: Tensor, t: Tensor) -> Tensor:
        """`function(a, t)` at each point. Where Python reads the action, as in costs[a] of a list, an action's
        contracts may still be batched."""
        if self.model.maps_points or len(t) <= 2 * len(self.actions):
            return map_rows(function, self.model.maps_points, self.actions[actions], t)
        return map_by_action(
            lambda a, contracts: map_by_path(functools.partial(function, a), Mapped.DIRECTLY, contracts),
            self.actions[actions],
            t,
        )

    @functools.cached_property
    def _model_in_expectation(self) -> Model:
        model = copy.copy(self.model)
        model.constraints = {name: model.constraints[name] for name in self._names(True)}
        return model

    def _expected(self, a: Tensor, t: Tensor) -> Tensor:
        return self._model_in_expectation.expectations(a, t, self.params, self._nodes)

    def _certain(self, constraint: Constraint, a: Tensor, t: Tensor) -> Tensor:
        return as_vector(call(constraint.function, self.model.shaped(a, t), self.params))


class ScheduleMenu(Menu):
    """For a free schedule: the contract is the wage at each of `outcomes`."""

    def __init__(self, wage: FreeWage, outcomes: Outcomes) -> None:
        self.wage, self.outcomes = wage, outcomes
        super().__init__(wage.model, wage.lane, wage.params)
        bounds, size = self.bounds, len(outcomes.x)
        self.bounds = Bounds(*(x.expand(size) for x in (bounds.lower, bounds.upper, bounds.scale, bounds.centre)))
        mass = (wage.log_density(self.actions, outcomes.x) + wage.tensor(outcomes.log_weight)).exp()
        if outcomes.complete:
            mass = torch.where(mass > 1e5 * LEAST_CHANCE, mass, mass - mass.detach())
        self.total_mass = mass.sum(1).detach()
        self.mass = mass / mass.sum(1, keepdim=True)  # [actions, outcomes]
        for name in self._names(False):
            wages = wage.tensor([wage.some_wage, wage.some_wage + wage.scale])
            if (
                wage.values(self.model.constraints[name].function, self.actions, wages, outcomes.x[[0, 0]])
                .diff(dim=1)
                .any()
            ):
                cure = "to hold in expectation, give it (a, t, x); to limit every wage, use the contract's bounds."
                raise refusal(f"the constraint {name!r} reads the wage but names no outcome; {cure}")

    def at(self, params: Params) -> Menu:
        return ScheduleMenu(FreeWage(self.model, self.lane, params), self.outcomes)

    def blocks(self, actions: Tensor, t: Tensor) -> list[Tensor]:
        return [terms.sum(1) for terms in self._terms(actions, t)] + [t.diff()] * self.problem.rising

    def one_at_a_time(self, actions: Tensor, t: Tensor, moved: Tensor) -> Tensor:
        """As for any menu, but without the columns of a rising schedule's order, which come last."""
        return torch.cat(self._terms(actions, moved), 2)

    def at_outcomes(self, actions: Tensor, t: Tensor) -> list[Tensor]:
        """[points, outcomes, entries] for each utility and constraint."""
        constraints = [self.model.constraints[name].function for name in [*self._names(True), *self._names(False)]]
        functions = (self.problem.principal, self.problem.agent, *constraints)
        return [self.wage.values(function, self.actions[actions], t, self.outcomes.x) for function in functions]

    def contracts(self, t: Tensor) -> Tensor:
        return t

    @functools.cached_property
    def order_columns(self) -> np.ndarray:
        end = FIRST_CONSTRAINT + len(self.constraints)
        return np.arange(end - (len(self.outcomes.x) - 1) * self.problem.rising, end)

    def expected_pay(self, action: int, t: Tensor) -> float:
        return float(self.mass[action] @ t)

    @property
    def _entries(self) -> int:
        return len(self.outcomes.x)

    def _name_columns(self) -> list[tuple[str, bool]]:
        steps = range(len(self.outcomes.x) - 1 if self.problem.rising else 0)
        return super()._name_columns() + [(f"rising[{step}]", False) for step in steps]

    def _terms(self, actions: Tensor, t: Tensor) -> list[Tensor]:
        """The same as `at_outcomes`, weighted by each outcome's chance."""
        return [self.mass[actions, :, None] * values for values in self.at_outcomes(actions, t)]
