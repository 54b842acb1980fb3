"""One lane of a batch: its spaces, and its model as functions that can be fused."""

from __future__ import annotations

import contextlib
import copy
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.core.domains import Box
from contract_lab.core.resources import one_thread
from contract_lab.core.settings import Newton
from contract_lab.kernels.fused.functions import Linearisation, Linearised, Linearising
from contract_lab.model.expectations import AGENT, FIRST_CONSTRAINT, PRINCIPAL, Model
from contract_lab.model.precision import model_context
from contract_lab.noise.by_density import ByDensity
from contract_lab.numerics.autograd import pull_back, slope, slopes
from contract_lab.numerics.boxes import Bounds
from contract_lab.numerics.cg import Operator
from contract_lab.numerics.spaces import Space
from contract_lab.numerics.vectors import Map, peak

FEW_ACTIONS, MANY_ENTRIES = 8, 4  # of a rich contract: at most this many actions, and more entries than this for each
SAME_FORM = 1e-4  # two forms of a derivative that agree to this differ by quadrature alone, and not by a moving support
ROOT_FLOOR = 1e-10  # least root, in scales: second derivatives cancel to rounding / floor, so 0 will not do
BOUND_ROUNDING = 1e-14  # of a bound that is not 0: any nearer, and the distance from it is lost in rounding
LEAST_DISTANCE = 1e-100  # in scales, from the bound: any nearer, and a high root's curvature overflows
THREADED_SIZE, THREADED_ENTRIES = 2**17, 2**21  # variables, or variables times nodes, from which threads pay
Examples = Callable[[], Sequence[Tensor]]  # a vector that each of a function's maps can take


class Roots(NamedTuple):
    """Variables that the solver measures by a root, in which the model is smooth. None where there are none."""

    contract: Tensor | None = None  # [m] the entries with t = lower bound + x^2
    action: Tensor | None = None  # [n] the stated action is the solver's to these powers


class Programs:
    """The fused functions of one model, built at first use and shared by its lanes."""

    def __init__(self, compile: bool) -> None:
        self.compile = compile
        self.built: dict[object, Linearisation] = {}

    @property
    def generated(self) -> bool:
        """Whether any of them runs as generated code."""
        return self.compile and any(program.eager_because is None for program in self.built.values())

    def run(self, key: object, function: Linearising, point: Sequence[Tensor], vectors: Examples) -> Linearised:
        """`function` at `point`. Functions with the same key must do the same work."""
        if key not in self.built:
            self.built[key] = Linearisation(function, point, vectors(), self.compile)
        return self.built[key](*point)


class Outputs(NamedTuple):
    """u1, u2 and the constraints at one point, and the gradients of any weighted sum of them."""

    values: Tensor
    in_action: Operator
    in_contract: Operator


class Lane:
    """The solver's contract is x. It and the solver's action are the stated ones, except for their `roots`."""

    def __init__(self, model: Model, settings: Newton, index: int, programs: Programs) -> None:
        self.model, self.settings, self.index, self.programs = model, settings, index, programs
        batch, nodes = model.batch, model.nodes()
        self.n, self.m, self.seed = batch.n, batch.m, batch.seeds[index]
        self.action = Space(batch.action[index], flat_projection(model.problem.action_box))
        self.contract = Space(batch.contract[index], flat_projection(model.problem.contract_box))
        self.target = None if batch.target is None else batch.target[index]
        self.roots = Roots()
        own_nodes = nodes[batch.seed_index[index] if len(nodes) > 1 else 0]
        self.given: tuple[Tensor, ...] = (own_nodes, *(value[index] for value in batch.params.values()))

    @property
    def has_rich_contract(self) -> bool:
        """Whether far more entries shape the pay than the agent has actions, as in a table of wages or a network."""
        if self.action.is_point:  # There is no action to count them against.
            return self.model.problem.contract_box.holds_weights
        return self.n <= FEW_ACTIONS and self.m > MANY_ENTRIES * self.n

    def evaluate(self, a: Tensor, x: Tensor, given: Sequence[Tensor], only: int | None = None) -> Tensor:
        """The model's outputs, differentiable, for the lane whose `given` these are."""
        return self.model.expectations(self.powered(a, given), *self.unpacked(x, given), given[0], only)

    def powered(self, a: Tensor, given: Sequence[Tensor]) -> Tensor:
        """The action as the model takes it."""
        if self.roots.action is None:
            return a
        rooted = given[-1] != 1
        return torch.where(rooted, (torch.where(rooted, a, 1.0).log() * given[-1]).exp(), a)

    def unpacked(self, x: Tensor, given: Sequence[Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        """t and the parameters."""
        names = list(self.model.batch.params)
        params, roots = given[1 : 1 + len(names)], given[1 + len(names) :]
        t = x if self.roots.contract is None else torch.where(roots[0], roots[1] + x * x, x)
        return t, dict(zip(names, params, strict=True))

    def fused(self, name: str, function: Linearising, point: Sequence[Tensor], vectors: Examples) -> Linearised:
        """`function` at `point`, from which it must take all that differs between lanes."""
        key = name, tuple(x is None for x in self.roots), len(point), type(self.model.rule)
        return self.programs.run(key, function, point, vectors)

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
        self, a: Tensor, x: Tensor, weights: Tensor | None, term: Callable[..., Tensor], extras: Sequence[Tensor]
    ) -> list[Operator]:
        """Maps of a move in (a, x): to the change in a Lagrangian's gradient, and to the change in the outputs.

        The Lagrangian is the weighted outputs plus `term(a, x, given, *extras)`. With no weights it is u1 plus that
        term, and the second map is left out.
        """
        name, only, count = ("u1's curvature", PRINCIPAL, 1) if weights is None else ("curvature", None, 2)

        def linearise(a: Tensor, x: Tensor, weights: Tensor, *rest: Tensor) -> tuple[list[Tensor], list[Map]]:
            point, given = (a.requires_grad_(), x.requires_grad_()), rest[len(extras) :]
            weighted = weights.requires_grad_(only is None) @ self.evaluate(a, x, given, only)
            in_a, in_x = slopes(weighted + term(a, x, given, *rest[: len(extras)]), point, create_graph=True)

            def along(move: Tensor) -> Tensor:
                return in_a @ move[: self.n] + in_x @ move[self.n :]

            def of_slopes(move: Tensor) -> Tensor:
                return torch.cat(slopes(along(move), point))

            def of_outputs(move: Tensor) -> Tensor:
                return slope(along(move), weights, retain_graph=True)

            maps: list[Map] = [of_slopes, of_outputs]
            return [], maps[:count]

        point = (a, x, a.new_ones(1) if weights is None else weights, *extras, *self.given)
        return self.fused(name, linearise, point, lambda: [torch.cat([a, x])] * count)[1]

    def by_density(self) -> Lane:
        """The same lane under `ByDensity`, if the contract is free enough to need it and both forms agree."""
        if not (self.has_rich_contract and ByDensity.suits(self.model.rule)):
            return self
        other = copy.copy(self)
        other.model = self.model.with_rule(ByDensity(self.model.rule))
        try:
            pairs = zip(self._usual_slopes(), other._usual_slopes(), strict=True)
        except NotImplementedError:  # the law has no density
            return self
        return other if all(peak(ours - theirs) <= SAME_FORM * peak(ours) for ours, theirs in pairs) else self

    @torch.enable_grad()
    def _usual_slopes(self) -> tuple[Tensor, Tensor]:
        """Of the outputs' sum, and of its slope in the action: only that shows a kink which moves with the action."""
        z = torch.cat([self.action.typical, self.usual_contract()]).requires_grad_()
        first = slope(self.evaluate(z[: self.n], z[self.n :], self.given), z, create_graph=True)
        return first.detach(), slope(first[: self.n], z)

    def usual_contract(self) -> Tensor:
        return self.contract.bounds.centre if self.model.problem.contract_box.holds_weights else self.contract.typical

    def with_programs(self, programs: Programs) -> Lane:
        other = copy.copy(self)
        other.programs = programs
        return other

    def with_roots(self, roots: Roots) -> Lane:
        """The same lane with these variables replaced by roots of their distance from the lower bound."""
        other = copy.copy(self)
        other.roots = roots
        if roots.contract is not None:
            base = torch.where(roots.contract, self.contract.bounds.lower, 0.0)
            other.contract = _rooted(self.contract.bounds, roots.contract, base, 2.0)
            other.given = (*other.given, roots.contract, base)
        if roots.action is not None:
            other.action = _rooted(self.action.bounds, roots.action != 1, 0 * roots.action, roots.action)
            other.given = (*other.given, roots.action)
            other.target = None if self.target is None else other.action_from_stated(self.target)
        return other

    def stated(self, x: Tensor) -> Tensor:
        """t, exactly on a bound where x is."""
        if self.roots.contract is None:
            return x
        return _on_bounds(
            self.contract.sides(x), self.model.batch.contract[self.index], self.unpacked(x, self.given)[0]
        )

    def from_stated(self, t: Tensor) -> Tensor:
        if self.roots.contract is None:
            return t
        root = (t - self.model.batch.contract.lower[self.index]).clamp_min(0).sqrt()
        return self.contract.project(torch.where(self.roots.contract, root, t))

    def stated_action(self, a: Tensor) -> Tensor:
        if self.roots.action is None:
            return a
        return _on_bounds(self.action.sides(a), self.model.batch.action[self.index], self.powered(a, self.given))

    def action_from_stated(self, a: Tensor) -> Tensor:
        return a if self.roots.action is None else self.action.project(a ** (1 / self.roots.action))


def _rooted(old: Bounds, rooted: Tensor, base: Tensor, power: Tensor | float) -> Space:
    nearest = torch.maximum(BOUND_ROUNDING * base.abs(), LEAST_DISTANCE * old.scale)
    floor = torch.maximum(ROOT_FLOOR * old.scale ** (1 / power), nearest ** (1 / power))
    new = floor, *(x ** (1 / power) for x in (old.upper - base, old.scale, (old.centre - base).clamp_min(0)))
    pairs = zip(new, (old.lower, old.upper, old.scale, old.centre), strict=True)
    return Space(Bounds(*(torch.where(rooted, *pair) for pair in pairs)))


def _on_bounds(sides: Tensor, bounds: Bounds, inside: Tensor) -> Tensor:
    return torch.where(sides < 0, bounds.lower, torch.where(sides > 0, bounds.upper, inside))


def flat_projection(box: Box) -> Map | None:
    """The box's own projection, of one flat point."""
    project = box.projection
    if project is None:
        return None

    def flat(x: Tensor) -> Tensor:
        with model_context(x.device):
            return project(x.reshape(box.shape)).flatten()

    return flat


def threads_for(model: Model) -> contextlib.AbstractContextManager[None]:
    """On short vectors threads only wait for each other, and on a busy machine that takes ten times as long."""
    size = model.batch.n + model.batch.m
    is_long = size >= THREADED_SIZE or size * model.nodes().shape[1] >= THREADED_ENTRIES
    return contextlib.nullcontext() if is_long else one_thread()
