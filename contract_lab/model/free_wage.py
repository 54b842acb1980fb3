"""The user's functions for one lane of a free schedule, entry by entry in plain torch."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D

from contract_lab.core.domains import Choices
from contract_lab.core.errors import InputError
from contract_lab.core.problem import Function, Params, call
from contract_lab.model.branching import map_by_action, map_by_path
from contract_lab.model.expectations import Model, as_vector, map_rows, noise_law
from contract_lab.model.precision import model_context
from contract_lab.noise.applied_laws import has_density
from contract_lab.noise.counts import log_density
from contract_lab.noise.laws import support_of

LEAST_CHANCE = 1e-40  # stands for 0, so that an impossible outcome still has a logarithm, a score and a ratio


def refusal(cure: str) -> InputError:
    return InputError("wage", "free", cure)


def rate_of(values: Tensor, actions: Tensor, create_graph: bool = False) -> Tensor:
    """The slope of every entry of values [actions, ...] in its own action: forward mode by two reverse passes."""
    if not values.requires_grad:
        return torch.zeros_like(values)
    weights = torch.zeros_like(values, requires_grad=True)
    (pulled,) = torch.autograd.grad((values * weights).sum(), actions, create_graph=True, allow_unused=True)
    if pulled is None or not pulled.requires_grad:
        return torch.zeros_like(values)
    return torch.autograd.grad(pulled.sum(), weights, create_graph=create_graph, retain_graph=True)[0]


class FreeWage:
    """Actions are flat, [actions, n] or [actions]. Outcomes are [outcomes, *shape of x]."""

    def __init__(self, model: Model, lane: int, params: Params | None = None) -> None:
        batch = model.batch
        self.model, self.lane, self.problem = model, lane, batch.problems[lane]
        self.params = params or {name: value[lane] for name, value in batch.params.items()}
        box = self.problem.contract_box
        if box.size != 1 or self.problem.noise is None:
            raise refusal("a free schedule needs noise, and a contract of one entry: the wage at the outcome in hand.")
        self.floor, self.cap, self.scale = box.lower.item(), box.upper.item(), box.scale.item()
        start = min(max(box.centre.item(), self.floor), self.cap)
        step = min(self.scale, self.cap - self.floor) / 2
        self.some_wage = start + step if start + step < self.cap else start - step

    def tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float64, device=self.model.batch.device)

    @functools.cached_property
    def some_action(self) -> Tensor:
        box = self.problem.action_box
        if isinstance(box, Choices):
            return self.tensor(box.values[-1].copy()).flatten()
        return self.tensor(0.57 * box.lower + 0.43 * box.upper).flatten()

    @functools.cached_property
    def some_law(self) -> Any:
        with model_context(self.model.batch.device), torch.enable_grad():
            wage, params = self._any_contract.clone().requires_grad_(), {k: v.detach() for k, v in self.params.items()}
            law = noise_law(self.problem, *self.model.shaped(self.some_action, wage), params)
        if not has_density(law):
            raise refusal(
                f"a free schedule needs noise with a density or a table of chances, not {type(law).__name__}."
            )
        if any(isinstance(value, Tensor) and value.requires_grad for value in vars(law).values()):
            raise refusal("the noise of a free schedule may depend on the action, but not on the wage.")
        if self.problem.rising and (law.batch_shape + law.event_shape).numel() > 1:
            raise refusal("only a schedule on one signal can be asked to rise.")
        return law

    @functools.cached_property
    def reservation(self) -> Tensor | None:
        with model_context(self.model.batch.device):
            value = self.problem.resolve("reservation_utility", self.params)
        return None if value is None else self.tensor(value).reshape(())

    @functools.cached_property
    def _any_contract(self) -> Tensor:
        return self.tensor(self.some_wage)

    def _law(self, a: Tensor) -> Any:
        return noise_law(self.problem, *self.model.shaped(a, self._any_contract), self.params)

    def _map(self, function: Callable[..., Any], *tensors: Tensor) -> Any:
        with model_context(self.model.batch.device):
            return map_rows(function, self.model.maps_points, *tensors)

    def of_laws(self, function: Callable[[Any], Tensor], a: Tensor) -> Tensor:
        """`function` of the distribution under each action."""
        return self._map(lambda a: function(self._law(a)), a)

    def log_density(self, a: Tensor, x: Tensor) -> Tensor:
        """[actions, outcomes]."""
        return self.of_laws(lambda law: _log_density(law, x), a)

    def values(self, function: Function, a: Tensor, w: Tensor, x: Tensor) -> Tensor:
        """[actions, outcomes, entries] of a utility or constraint. w is [outcomes], or [actions, outcomes]."""

        def one(a: Tensor, w: Tensor, x: Tensor) -> Tensor:
            return as_vector(call(function, (*self.model.shaped(a, w), x), self.params))

        def row(a: Tensor, w: Tensor) -> Tensor:
            """Of wages [..., outcomes]. Where Python reads the action or the wage, they may still be batched."""
            over_wages = map_rows if self.model.maps_points else map_by_path
            outcomes = x if w.ndim == 1 else torch.cat([x] * len(w))
            found = over_wages(functools.partial(one, a), self.model.maps_nodes, w.flatten(), outcomes)
            return found if w.ndim == 1 else found.unflatten(0, w.shape)

        if w.ndim == 1:
            return self._map(lambda a: row(a, w), a)
        if self.model.maps_points or a.requires_grad:
            return self._map(row, a, w)
        with model_context(self.model.batch.device):
            return map_by_action(row, a, w)

    def principal(self, a: Tensor, w: Tensor, x: Tensor) -> Tensor:
        return self.values(self.problem.principal, a, w, x)[..., 0]

    def agent(self, a: Tensor, w: Tensor, x: Tensor) -> Tensor:
        return self.values(self.problem.agent, a, w, x)[..., 0]


def _log_density(law: Any, x: Tensor) -> Tensor:
    """[outcomes], of all the entries of x together. Torch clamps small probabilities, so those are read directly."""
    if isinstance(law, D.Categorical) and not law.batch_shape:
        return (law.probs[x] + LEAST_CHANCE).log()
    if isinstance(law, D.Bernoulli):
        logs = (x * law.probs + (1 - x) * (1 - law.probs) + LEAST_CHANCE).log()
    elif isinstance(law, D.Binomial):
        n, p = law.total_count, law.probs
        ways = torch.lgamma(n + 1) - torch.lgamma(x + 1) - torch.lgamma(n - x + 1)
        logs = ways + x * (p + LEAST_CHANCE).log() + (n - x) * (1 - p + LEAST_CHANCE).log()
    else:
        logs = log_density(law, x)
        if isinstance(
            getattr(support_of(law), "lower_bound", None), Tensor
        ):  # the support depends on the law's parameters
            logs = torch.where(x >= law.support.lower_bound, logs, -torch.inf)
    return logs.reshape(len(x), -1).sum(1) if logs.ndim > 1 else logs
