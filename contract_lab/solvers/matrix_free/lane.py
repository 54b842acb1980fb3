"""One lane of a batch: its spaces, and its model as functions that can be fused."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.core.settings import Newton
from contract_lab.kernels.fused.functions import Linearisation, Linearising
from contract_lab.kernels.fused.operators import Operator
from contract_lab.kernels.oracle import slope
from contract_lab.model.batch import Bounds
from contract_lab.model.expectations import AGENT, FIRST_CONSTRAINT, PRINCIPAL, Model
from contract_lab.noise.by_density import ByDensity
from contract_lab.solvers.implicit import flat_projection, pull_back
from contract_lab.solvers.matrix_free.space import Space, peak

FEW_ACTIONS, MANY_ENTRIES = 8, 4  # a wide problem has at most this many actions, and more entries than this for each
NEAR_BOUND = (1e-8, 1e-14)  # in scales: a slope that triples from the first to the second is taken to be infinite
APART = 3  # entries this far apart are put on their bounds together, as neighbours may share a root
SAME_FORM = 1e-4  # two forms of a derivative that agree to this differ by quadrature alone, and not by a moving support
ROOT_FLOOR = 1e-10  # least root, in scales: second derivatives cancel to rounding / floor, so 0 will not do


class Programs:
    """The fused functions of one model, built at first use and shared by its lanes."""

    def __init__(self, compile: bool) -> None:
        self.compile = compile
        self.built: dict[tuple[str, int, type], Linearisation] = {}

    @property
    def generated(self) -> bool:
        """Whether any of them runs as generated code."""
        return self.compile and any(program.eager_because is None for program in self.built.values())


class Outputs(NamedTuple):
    """u1, u2 and the constraints at one point, and the gradients of any weighted sum of them."""

    values: Tensor
    in_action: Operator
    in_contract: Operator


class Lane:
    """The solver's contract is x. It is t itself, except in `rooted` entries, where t = lower bound + x^2."""

    def __init__(self, model: Model, settings: Newton, index: int, programs: Programs) -> None:
        self.model, self.settings, self.index, self.programs = model, settings, index, programs
        batch, nodes = model.batch, model.nodes()
        self.n, self.m, self.seed = batch.n, batch.m, batch.seeds[index]
        self.action = Space(batch.action[index], flat_projection(model.problem.action_box))
        self.contract = Space(batch.contract[index], flat_projection(model.problem.contract_box))
        self.target = None if batch.target is None else batch.target[index]
        self.rooted: Tensor | None = None
        own_nodes = nodes[batch.seed_index[index] if len(nodes) > 1 else 0]
        self.given: tuple[Tensor, ...] = (own_nodes, *(value[index] for value in batch.params.values()))

    @property
    def is_wide(self) -> bool:
        """A few actions and many contract entries, such as a table of wages or a network."""
        return self.n <= FEW_ACTIONS and self.m > MANY_ENTRIES * self.n

    def evaluate(self, a: Tensor, x: Tensor, given: Sequence[Tensor], only: int | None = None) -> Tensor:
        """The model's outputs, differentiable, for the lane whose `given` these are."""
        return self.model.expectations(a, *self.unpacked(x, given), given[0], only)

    def unpacked(self, x: Tensor, given: Sequence[Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        """t and the parameters."""
        names = list(self.model.batch.params)
        params, roots = given[1 : 1 + len(names)], given[1 + len(names) :]
        return torch.where(roots[0], roots[1] + x * x, x) if roots else x, dict(zip(names, params, strict=True))

    def fused(
        self, name: str, function: Linearising, point: Sequence[Tensor], vectors: Callable[[], Sequence[Tensor]]
    ) -> tuple[list[Tensor], list[Operator]]:
        """`function` at `point`, from which it must take all that differs between lanes."""
        key, built = (name, len(point), type(self.model.rule)), self.programs.built
        if key not in built:
            built[key] = Linearisation(function, point, vectors(), self.programs.compile)
        return built[key](*point)

    def weights(self, principal: float, agent: float | Tensor = 0.0, constraints: Tensor | None = None) -> Tensor:
        """One number for each of the model's outputs."""
        weights = self.action.bounds.lower.new_zeros(FIRST_CONSTRAINT + len(self.model.equalities))
        weights[PRINCIPAL], weights[AGENT] = principal, agent
        if constraints is not None:
            weights[FIRST_CONSTRAINT:] = constraints
        return weights

    def outputs(self, a: Tensor, x: Tensor) -> Outputs:
        def linearise(a: Tensor, x: Tensor, *given: Tensor) -> tuple[list[Tensor], list[Callable[[Tensor], Tensor]]]:
            values = self.evaluate(a.requires_grad_(), x.requires_grad_(), given)
            return [values], [functools.partial(pull_back, values, point) for point in (a, x)]

        point = (a, x, *self.given)
        (values,), maps = self.fused("outputs", linearise, point, lambda: [self.weights(1.0, 0.5)] * 2)
        return Outputs(values, *maps)

    def second_order(
        self, a: Tensor, x: Tensor, weights: Tensor, term: Callable[..., Tensor], extras: Sequence[Tensor]
    ) -> list[Operator]:
        """Maps of a move in (a, x): to the change in a Lagrangian's gradient, and to the change in the outputs.

        The Lagrangian is the weighted outputs plus `term(a, x, given, *extras)`.
        """

        def linearise(z: Tensor, weights: Tensor, *rest: Tensor) -> tuple[list[Tensor], list[Callable[..., Tensor]]]:
            (a, x), given = z.requires_grad_().split([self.n, self.m]), rest[len(extras) :]
            values = self.evaluate(a, x, given)
            gradient = slope(weights.requires_grad_() @ values, z, create_graph=True)
            whole = gradient + slope(term(a, x, given, *rest[: len(extras)]), z, create_graph=True)
            return [], [functools.partial(pull_back, whole, z), functools.partial(pull_back, gradient, weights)]

        z = torch.cat([a, x])
        return self.fused("second order", linearise, (z, weights, *extras, *self.given), lambda: [z, z])[1]

    def by_density(self) -> Lane:
        """The same lane under `ByDensity`, if the contract is free enough to need it and both forms agree."""
        if not (self.is_wide and ByDensity.suits(self.model.rule)):
            return self
        other, x = copy.copy(self), self.usual_contract()
        other.model = self.model.with_rule(ByDensity(self.model.rule))
        try:
            with torch.enable_grad():
                z = torch.cat([self.action.typical(), x]).requires_grad_()
                ours, theirs = (slope(x.evaluate(z[: self.n], z[self.n :], self.given), z) for x in (self, other))
        except NotImplementedError:  # the law has no density
            return self
        return other if peak(ours - theirs) <= SAME_FORM * peak(ours) else self

    def usual_contract(self) -> Tensor:
        return (
            self.contract.bounds.centre if self.model.problem.contract_box.starts_at_centre else self.contract.typical()
        )

    def steep_entries(self) -> Tensor | None:
        """Entries of t in which a utility has an infinite slope at the lower bound, as a root of a zero wage has."""
        bounds = self.contract.bounds
        if not (bounds.lower.max() > -torch.inf):
            return None
        a, t = self.action.typical(), self.contract.typical()
        weights, unit = self.weights(1.0, 0.5), torch.maximum(bounds.scale, bounds.lower.abs())
        if self.programs.compile:
            self.outputs(a, t)  # built here, as a point on the bounds is too special to check generated code at

        def steep_among(tried: Tensor) -> Tensor:
            points = (torch.where(tried, torch.add(bounds.lower, unit, alpha=gap), t) for gap in NEAR_BOUND)
            near, nearer = (self.outputs(a, point).in_contract(weights).abs_() for point in points)
            return tried & (nearer > 3 * near) & (near > 0)

        steep = steep_among(bounds.lower.isfinite() & (bounds.lower < bounds.upper))
        if steep.any():
            place = torch.arange(self.m, device=t.device) % APART
            steep = torch.stack([steep_among(steep & (place == k)) for k in range(APART)]).any(0)
        return steep if steep.any() else None

    def with_roots(self, rooted: Tensor | None) -> Lane:
        """The same lane with these entries replaced by the roots of their distance from the lower bound."""
        if rooted is None:
            return self
        old, other = self.contract.bounds, copy.copy(self)
        base = torch.where(rooted, old.lower, 0.0)
        floor = torch.maximum(ROOT_FLOOR * old.scale.sqrt(), (NEAR_BOUND[1] * base.abs()).sqrt())
        new = floor, (old.upper - base).sqrt(), old.scale.sqrt(), (old.centre - base).clamp_min(0).sqrt()
        pairs = zip(new, (old.lower, old.upper, old.scale, old.centre), strict=True)
        other.contract = Space(Bounds(*(torch.where(rooted, *pair) for pair in pairs)))
        other.rooted, other.given = rooted, (*self.given, rooted, base)
        return other

    def stated(self, x: Tensor) -> Tensor:
        """t, exactly on a bound where x is."""
        if self.rooted is None:
            return x
        stated, sides = self.model.batch.contract[self.index], self.contract.sides(x)
        t = torch.where(sides < 0, stated.lower, torch.where(sides > 0, stated.upper, stated.lower + x * x))
        return torch.where(self.rooted, t, x)

    def from_stated(self, t: Tensor) -> Tensor:
        if self.rooted is None:
            return t
        return torch.where(self.rooted, self.contract.project((t - self.given[-1]).clamp_min(0).sqrt()), t)
