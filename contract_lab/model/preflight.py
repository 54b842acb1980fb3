"""Try a user's functions once before any work, so that a mistake is named at the start."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from contract_lab.core.competition import EACH_PRINCIPAL, Competition
from contract_lab.core.domains import Choices
from contract_lab.core.errors import InputError
from contract_lab.core.game import OWN, Game
from contract_lab.core.modes import finding_promotions
from contract_lab.core.problem import Params, Problem, WholeModelFunction, arguments, call
from contract_lab.core.settings import Integration
from contract_lab.model.batch import Batch
from contract_lab.model.edges import EdgeWatch, FlatSteps
from contract_lab.model.expectations import Model, as_vector, noise_law, shaped_action
from contract_lab.model.games import GameModel, check_agents
from contract_lab.model.mapping import choose_mapping
from contract_lab.model.precision import PrecisionWatch, model_context
from contract_lab.model.probing import probes_of, visit_branches
from contract_lab.noise.applied_laws import has_density
from contract_lab.noise.branches import branches_of, is_continuous
from contract_lab.noise.choice import choose_rule, notes_on_unfollowed
from contract_lab.noise.coordinates import typical_outcome
from contract_lab.noise.parameters import parameters_of
from contract_lab.noise.rules import Rule
from contract_lab.numerics.autograd import slopes
from contract_lab.numerics.boxes import typical_point


@finding_promotions()
def build_model(batch: Batch, crn: Integration, prefer_quadrature: bool = True) -> Model:
    """Check the batch's problem, choose its integration rule, and find out whether it can be vectorised."""
    problem = batch.problem
    params = {name: value[0] for name, value in batch.params.items()}
    a = _typical_action(batch)
    t = typical_point(batch.contract[:1], 0.53).reshape(problem.contract_box.shape).requires_grad_()
    with model_context(batch.device), torch.enable_grad():
        law = _checked_law(problem, a, t, params)
        _check_outcome_labels(problem.outcome_labels, law)
        args = (a, t) if law is None else (a, t, _typical_outcome(law))
        if isinstance(problem, Competition):
            _check_principals(problem, args, params)
        _check_utility("principal", problem.principal, args, params)
        if isinstance(problem, Game):
            each = _run("agents", problem.agents, args, {**params, OWN: a} if problem.names_own else params)
            check_agents(problem, each, args, params)
        _check_utility("agents" if isinstance(problem, Game) else "agent", problem.agent, args, params)
        if problem.kinks is not None:
            _run("kinks", problem.kinks, (a, t), params)
        model = (GameModel if isinstance(problem, Game) else Model)(batch, Rule())
        for name, constraint in model.constraints.items():
            key = "agent_constraints" if name in problem.agent_constraints else "constraints"
            size = len(as_vector(_run(f"{key}.{name}", constraint.function, args, params)))
            model.limits += size * (name in problem.agent_constraints)
            model.constraint_names += [name] if size == 1 else [f"{name}[{i}]" for i in range(size)]
            model.equalities += [constraint.equality] * size
        _try_the_rest(problem, args, params)
        if law is not None:
            with torch.no_grad():
                probes = probes_of(model, crn)
                model.rule = choose_rule(probes, crn, prefer_quadrature)
                model.notes += notes_on_unfollowed(probes, model.rule)
        with EdgeWatch() as watch:
            noise_law(problem, a, t, params)
            model.outputs(args, params)
        model.has_edges = watch.found and prefer_quadrature  # the paper's protocol takes torch's slopes as they are
        model.has_steps = watch.found_steps
    model.constraint_names += model.participants
    model.equalities += [False] * len(model.participants)
    choose_mapping(model)
    if model.branches:
        visit_branches(model)
    return model


def _check_principals(problem: Competition, args: tuple[Tensor, ...], params: Params) -> None:
    """Their utilities, and each constraint, must have an entry for each of them."""
    for name, constraint in problem.constraints.items():
        key = name if name == EACH_PRINCIPAL else f"constraints.{name}"
        function = constraint.function  # type: ignore[union-attr]
        value = _run(key, function, args, params)
        if not isinstance(value, Tensor) or value.numel() != problem.principals:
            found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
            cure = f"it returns {found}; return one tensor of {problem.principals} entries, one for each principal."
            raise InputError(key, function, cure)


def _try_the_rest(problem: Problem, args: tuple[Tensor, ...], params: Params) -> None:
    """Call the functions that no expectation does, to see their constants. A fault is reported where each is used."""
    a, t, *x = (value.detach().clone() for value in args)
    calls: list[tuple[Any, tuple[Tensor, ...], Any]] = [
        (problem.settle, (a, t), params),
        (problem.wage, (t, *x), params),
    ]
    calls += [(given, (), problem.params) for given in (problem.action, problem.contract, problem.target_action)]
    calls += [(problem.action_box.projection, (a,), {}), (problem.contract_box.projection, (t,), {})]
    for function, given, named in calls:
        if callable(function):
            with contextlib.suppress(Exception):
                call(function, given, named)


def _typical_action(batch: Batch) -> Tensor:
    box = batch.problem.action_box
    if isinstance(box, Choices):  # the last, which a table that is too short fails on
        return shaped_action(batch.problem, batch.tensor(box.values[-1]))
    return shaped_action(batch.problem, typical_point(batch.action[:1])).requires_grad_()


def _run(key: str, function: Callable[..., Any], args: tuple[Tensor, ...], params: Params) -> Any:
    positional, _ = arguments(function, params)
    if positional is not None and positional > len(args) and not isinstance(function, WholeModelFunction):
        expected = "(a, t, x)" if len(args) == 3 else "(a, t)"
        cure = f"it takes {positional} unnamed arguments, but gets {expected}; give noise=, or list the rest in params."
        raise InputError(key, function, cure)
    with FlatSteps(), PrecisionWatch() as watch:
        try:
            value = call(function, args, params)
        except (RuntimeError, TypeError, IndexError) as error:
            shapes = f"a of shape {tuple(args[0].shape)} and t of shape {tuple(args[1].shape)}"
            raise InputError(key, function, f"it fails on {shapes}; use torch operations only. {error}") from error
    for dtype, result in watch.casts:
        fault = f"it returns {dtype}" if result is value else f"it casts a variable to {dtype}"
        cure = "which loses digits; remove the cast, since float32 constants and modules are promoted to float64."
        raise InputError(key, function, f"{fault}, {cure}")
    if watch.writes_constant:
        cure = "it writes into a tensor that is float32 or was made in inference mode; write into a clone() of it."
        raise InputError(key, function, cure)
    return value


def _checked_law(problem: Problem, a: Tensor, t: Tensor, params: Params) -> Any:
    if problem.noise is None:
        return None
    given = _run("noise", problem.noise, (a, t), params) if callable(problem.noise) else problem.noise
    if not isinstance(given, Distribution | tuple | list):
        raise InputError(
            "noise",
            given,
            "give a torch.distributions object or a tuple of them, or a function of (a, t) that returns one.",
        )
    law = noise_law(problem, a, t, params)
    if problem.free_schedule and not has_density(law):
        cure = "a free schedule needs a law with log_prob(), so no atom, tuple or sample; give the wage a formula."
        raise InputError("noise", type(law).__name__, cure)
    for owner, name, value, limit in parameters_of(law):
        if not value.requires_grad and not limit.check(value).all():
            raise InputError(f"noise.{name}", value.tolist(), f"{owner} needs {limit}.")
    return law


def _check_outcome_labels(labels: Sequence[str] | None, law: Any) -> None:
    if labels is None:
        return
    if not getattr(law, "has_enumerate_support", False) or law.batch_shape.numel() != 1:
        raise InputError("outcome_labels", labels, "these need one outcome with finitely many values; leave them out.")
    count = len(law.enumerate_support(expand=False))
    if not len(labels) == len(set(labels)) == count:
        raise InputError("outcome_labels", labels, f"give {count} distinct labels, one for each outcome.")


def _typical_outcome(law: Any) -> Tensor:
    branch = branches_of(law)[-1]
    x = typical_outcome(branch).detach()
    return x.requires_grad_(any(map(is_continuous, branch.blocks)))


def _check_utility(key: str, function: Callable[..., Any], args: tuple[Tensor, ...], params: Params) -> None:
    value = _run(key, function, args, params)
    if not isinstance(value, Tensor):
        cure = (
            f"it returns a {type(value).__name__}; return a tensor computed from a and t with torch, not math or NumPy."
        )
        raise InputError(key, function, cure)
    if value.numel() != 1:
        raise InputError(key, function, f"it returns shape {tuple(value.shape)}; return one scalar, such as a sum.")
    if value.dtype != torch.float64:
        raise InputError(key, function, f"it returns {value.dtype}; keep every tensor in float64.")
    if abs(float((call(function, args, params) - value).detach())) > 0:
        raise InputError(key, function, "two calls with the same input differ; state randomness with noise=.")
    positions = [position for position, arg in enumerate(args) if arg.requires_grad]
    for position, gradient in zip(positions, slopes(value.sum(), [args[i] for i in positions]), strict=True):
        if _loses_derivative(function, args, params, position, float(value.detach()), gradient):
            cure = (
                f"its value changes with {'atx'[position]} in a way that its gradient misses; "
                "remove .detach(), .item(), float(), torch.tensor(...), math and NumPy from it."
            )
            raise InputError(key, function, cure)


def _loses_derivative(
    function: Callable[..., Any],
    args: tuple[Tensor, ...],
    params: Params,
    position: int,
    centre: float,
    gradient: Tensor,
) -> bool:
    """Whether finite differences at two step sizes agree with each other and not with autograd."""
    point = args[position]
    direction = point.detach().abs().clamp_min(1e-3) * (1 + torch.arange(point.numel()).reshape(point.shape) % 3)
    slope = float((gradient * direction).sum())

    def moved(step: float) -> float:
        shifted = (*args[:position], point + step * direction, *args[position + 1 :])
        return float(call(function, shifted, params).detach())

    right, left = (moved(1e-5) - centre) / 1e-5, (centre - moved(-2e-5)) / 2e-5
    rounding = 1e-9 * abs(centre)
    return abs((2 * right + left) / 3 - slope) > 1e-5 * abs(slope) + 10 * abs(right - left) + rounding
