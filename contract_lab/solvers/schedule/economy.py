"""One lane of a free-schedule problem, seen as a density, a utility of the wage, a cost and a revenue."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from contract_lab.core.errors import InputError
from contract_lab.core.problem import Params, call
from contract_lab.kernels.oracle import slope
from contract_lab.model.batch import typical_point
from contract_lab.model.expectations import Model, map_rows, noise_law
from contract_lab.model.precision import model_context
from contract_lab.noise.families import family_of
from contract_lab.noise.rules import log_density


def refusal(cure: str) -> InputError:
    return InputError("wage", "free", cure)


class Economy:
    """Every method maps flat tensors entry by entry."""

    def __init__(self, model: Model, lane: int, params: Params | None = None) -> None:
        batch = model.batch
        self.model, self.lane, self.problem = model, lane, batch.problems[lane]
        self.params = params or {name: value[lane] for name, value in batch.params.items()}
        self.actions, self.wages = batch.action[lane], batch.contract[lane]
        self.floor, self.cap = float(self.wages.lower[0]), float(self.wages.upper[0])
        self.lowest, self.highest = float(self.actions.lower[0]), float(self.actions.upper[0])
        self.some_action = typical_point(batch.action[[lane]])[0]
        self.some_outcome = torch.ones_like(self.some_action)

    def _map(self, function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        with model_context(self.model.batch.device):
            return map_rows(function, self.model.maps_lanes, *tensors)

    def law(self, a: Tensor) -> Any:
        return noise_law(self.problem, *self.model.shaped(a, self.wages.lower), self.params)

    def of_laws(self, function: Callable[[Any], Tensor], a: Tensor) -> Tensor:
        """`function` of the distribution under each action."""
        return self._map(lambda a: function(self.law(a)), a)

    def log_density(self, a: Tensor, x: Tensor) -> Tensor:
        """[actions, outcomes]."""
        return self.of_laws(lambda law: log_density(law, x), a)

    def score(self, a: Tensor, x: Tensor, create_graph: bool = False) -> Tensor:
        """[actions, outcomes] the slope in the action of the log density."""
        with torch.enable_grad():
            spread = (a if create_graph else a.detach().requires_grad_()).repeat_interleave(len(x))
            logs = self._map(lambda a, x: log_density(self.law(a), x), spread, x.repeat(len(a)))
            return slope(logs, spread, create_graph=create_graph).view(len(a), -1)

    def _utility(self, key: str, a: Tensor, w: Tensor, x: Tensor) -> Tensor:
        def one(a: Tensor, w: Tensor, x: Tensor) -> Tensor:
            return call(getattr(self.problem, key), (*self.model.shaped(a, w), x), self.params).reshape(())

        a, w, x = torch.broadcast_tensors(a, w, x)
        return self._map(one, a.flatten(), w.flatten(), x.flatten()).view(a.shape)

    def principal(self, a: Tensor, w: Tensor, x: Tensor) -> Tensor:
        return self._utility("principal", a, w, x)

    def agent(self, a: Tensor, w: Tensor) -> Tensor:
        return self._utility("agent", a, w, self.some_outcome)

    def at_floor(self, a: Tensor) -> Tensor:
        """The agent's utility of each action when paid the floor: minus the cost of effort, up to a constant."""
        return self.agent(a, self.wages.lower)

    @functools.cached_property
    def negligible_slope(self) -> float:
        """A marginal cost of effort that is only rounding."""
        ends = self.at_floor(torch.cat([self.actions.lower, self.some_action, self.actions.upper]))
        return 1e-15 * float(ends.max() - ends.min()) / (self.highest - self.lowest)

    def above_floor(self, w: Tensor) -> Tensor:
        """What each wage adds to that."""
        utility = self.agent(self.some_action, torch.cat([self.wages.lower, w]))
        return utility[1:] - utility[0]

    def reservation(self) -> Tensor | None:
        value = self.problem.resolve("reservation_utility", self.params)
        return None if value is None else torch.as_tensor(value, dtype=torch.float64).to(self.some_action).reshape(())

    def price(self) -> Tensor:
        """What a unit of wage costs the principal."""
        ends = self.principal(
            self.some_action,
            self.wages.lower + self.wages.scale * torch.arange(2).to(self.some_action),
            self.some_outcome,
        )
        return (ends[0] - ends[1]) / self.wages.scale[0]

    def check(self) -> None:
        """Refuse a model without the structure that makes the cheapest schedule a convex problem."""
        model = self.model
        if model.batch.n != 1 or model.batch.m != 1 or self.problem.noise is None or model.constraints:
            raise refusal("a free schedule needs one action, one wage, noise, and no constraint but participation.")
        if not math.isfinite(self.floor + self.lowest + self.highest):
            raise refusal("a free schedule needs a lowest wage and finite bounds on the action.")
        with model_context(model.batch.device):
            law = self.law(self.some_action)
            if law.batch_shape.numel() != 1 or law.event_shape:
                raise refusal("a free schedule needs a scalar outcome.")
            if not law.support.is_discrete and family_of(law).standard.kinks:
                raise refusal(
                    f"the {type(law).__name__} density has a corner that moves with the action, so the agent's utility "
                    "has no curvature under the best schedule. Use logistic noise or a piecewise linear wage."
                )
        a = torch.lerp(self.actions.lower, self.actions.upper, self.some_action.new_tensor([0.2, 0.7]))[:, None, None]
        w = (self.wages.lower + min(self.cap - self.floor, float(self.wages.scale[0])) * a.new_tensor([0.1, 0.4, 1]))[
            :, None
        ]
        x = a.new_tensor([0.0, 1.0])
        agent, principal = self._utility("agent", a, w, x), self.principal(a, w, x) + self.price() * w
        entangled = (agent - agent[:1, :, :1] - agent[:, :1, :1] + agent[0, 0, 0]).abs().max()
        if entangled > 1e-11 * agent.abs().max():
            raise refusal("a free schedule needs the agent's utility to be u(wage) less a cost of the action.")
        if not (
            self.price() > 0
            and (principal - principal[:, :1]).abs().max()
            <= 1e-9 * (principal.abs().max() + self.price() * w.abs().max())
        ):
            raise refusal("a free schedule needs a risk-neutral principal, whose utility falls linearly in the wage.")
