"""One principal-agent problem, stated as plain PyTorch for a single instance."""

from __future__ import annotations

import abc
import copy
import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from contract_lab.core.domains import NO_ACTION, Box, Choices, as_array, is_rounded
from contract_lab.core.errors import InputError, suggest
from contract_lab.core.module_weights import ModuleWeights, is_module, taking_module

if TYPE_CHECKING:
    from torch import Tensor

Function = Callable[..., Any]
Params = Mapping[str, "Tensor"]


class WholeModelFunction:
    """A function that takes `positional` of (a, t, x), and every parameter by name."""

    positional: int
    names_own = False  # whether it also takes the `own` of a game


class OwnedFunction(WholeModelFunction, abc.ABC):
    """A function of an object that holds the parameters, and checks them itself."""

    @property
    @abc.abstractmethod
    def derived(self) -> list[str]:
        """Numbers that were worked out from the fields and stored, and so do not follow them in a derivative."""

    @abc.abstractmethod
    def rebuild(self, problem: Problem, changes: Mapping[str, Any]) -> Problem:
        """`problem` at other parameter values, which pass through the owner's checks."""


@dataclass(frozen=True)
class Constraint:
    """A condition that a contract must meet.

    Args:
        function: Of `(a, t)` at the agent's response, or of `(a, t, x)` to hold in expectation. It may return a vector.
        equality: Whether it must be 0. Otherwise it must be at least 0.
        on_mean: Whether under `Screening` it need hold only on the weighted mean over the types, as a budget does.
    """

    function: Function
    equality: bool = False
    on_mean: bool = False


def _every_action(actions: np.ndarray) -> np.ndarray:
    return np.ones(len(actions), bool)


@dataclass(frozen=True, eq=False)
class Problem:
    """Maximise `principal` over the contract t, while the agent maximises `agent` over the action a.

    Args:
        principal: Her utility, a scalar, as a function of `(a, t)`, or of `(a, t, x)` for one draw x of the noise.
        agent: His utility, in the same form.
        action: A `Box`, `Projected` or `Choices`, or a function of parameters that returns one. With None he has
            nothing to choose but to sign, and `a` is empty.
        contract: A `Box` or `Projected`, or a function of parameters that returns one. It may be an `nn.Module`: its
            weights are chosen, and the functions get a module as t.
        noise: A `torch.distributions` object or a tuple of independent ones, or `(a, t)` returning either.
        params: Numbers or arrays by name, for sweeps and statics. Every function may name any of them as an argument.
        constraints: By name, a `Constraint` or a plain function, which must be at least 0.
        reservation_utility: The least expected utility that the agent accepts: a number, or a function of parameters.
        target_action: Find the best contract among those under which the agent takes this action.
        kinks: `(a, t)` returning the outcomes x at which a utility has a kink or a jump that torch's operations do not
            show.
        settle: `(a, t)` returning the contract to report, to set a transfer on which no choice depends.
        wage: `(t, x)` returning the pay at an outcome, for figures.
        free_schedule: Whether t is one wage, chosen separately for every outcome x.
        rising: Whether that free schedule may not fall as x rises.
        agent_constraints: Like `constraints`, but they limit the agent's choice, as a budget does. They may read the
            contract, and a contract that leaves him no action is not allowed.
        outcome_labels: A name for each of finitely many outcomes, in their order, for tables and figures.
    """

    principal: Function
    agent: Function
    action: Box | Function | None
    contract: Box | Function
    _: dataclasses.KW_ONLY
    noise: Any = None
    params: Mapping[str, Any] = field(default_factory=dict)
    constraints: Mapping[str, Constraint | Function] = field(default_factory=dict)
    reservation_utility: float | Function | None = None
    target_action: Any = None
    kinks: Function | None = None
    settle: Function | None = None
    wage: Function | None = None
    free_schedule: bool = False
    rising: bool = False
    agent_constraints: Mapping[str, Constraint | Function] = field(default_factory=dict)
    outcome_labels: Sequence[str] | None = None
    _rounded_params = frozenset[str]()
    # Says of each of some actions whether the agent can deviate to it. Only the first best's rewriting narrows it.
    _open_deviations = staticmethod(_every_action)

    def __post_init__(self) -> None:
        for key in ("principal", "agent"):
            if not callable(getattr(self, key)):
                raise InputError(key, getattr(self, key), "give a function of (a, t).")
        for key in ("constraints", "agent_constraints"):
            object.__setattr__(self, key, as_constraints(key, getattr(self, key)))
        for name in self.constraints.keys() & self.agent_constraints.keys():
            raise InputError(f"agent_constraints.{name}", name, "one of `constraints` has this name too; rename it.")
        if self.rising and not self.free_schedule:
            cure = "this is for a free schedule; otherwise add a constraint, such as lambda a, t: t.diff()."
            raise InputError("rising", True, cure)
        if self.outcome_labels is not None:
            if isinstance(self.outcome_labels, str) or not isinstance(self.outcome_labels, Iterable):
                raise InputError("outcome_labels", self.outcome_labels, "give a list with a name for each outcome.")
            object.__setattr__(self, "outcome_labels", tuple(map(str, self.outcome_labels)))
        self._note_rounded(self.params)
        object.__setattr__(self, "params", {name: _as_number(name, value) for name, value in self.params.items()})
        if is_module(self.contract):
            object.__setattr__(self, "contract", ModuleWeights(self.contract))  # type: ignore[arg-type]
        if isinstance(self.contract, ModuleWeights):
            self._hand_out_modules(self.contract)

    def _note_rounded(self, params: Mapping[str, Any], earlier: Iterable[str] = ()) -> None:
        """Remember which parameters came with fewer digits than the float64 in which they are kept."""
        names = [name for name, value in params.items() if type(value) is not float and is_rounded(value)]
        object.__setattr__(self, "_rounded_params", frozenset([*names, *earlier]))

    @property
    def rounded(self) -> bool:
        """Whether a number outside its functions was given with fewer digits than float64."""
        boxes, others = (self.action_box, self.contract_box), [self.reservation_utility, self.target_action]
        return bool(self._rounded_params) or any(box.rounded for box in boxes) or is_rounded(others)

    def _hand_out_modules(self, weights: ModuleWeights) -> None:
        if self.settle is not None or self.free_schedule:
            key = "free_schedule" if self.free_schedule else "settle"
            raise InputError(key, getattr(self, key), "leave it out where the contract is a module.")
        for key in ("principal", "agent", "noise", "kinks", "wage"):
            object.__setattr__(self, key, taking_module(getattr(self, key), weights, 0 if key == "wage" else 1))
        for key in ("constraints", "agent_constraints"):
            rows = getattr(self, key).items()
            taking = {name: Constraint(taking_module(row.function, weights), row.equality) for name, row in rows}
            object.__setattr__(self, key, taking)

    @property
    def owner(self) -> object:
        """The function by which a problem is known to come from an environment."""
        return self.agent

    def with_params(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> Problem:
        """The same model at other parameter values."""
        changes = {**(values or {}), **more}
        for name, value in changes.items():
            if name not in self.params:
                raise InputError(name, value, f"the problem has no such parameter; {suggest(name, self.params)}")
        if isinstance(self.owner, OwnedFunction):
            changed = self.owner.rebuild(self, changes)
        else:
            changed = dataclasses.replace(self, params={**self.params, **changes})
        changed._note_rounded(changes, self._rounded_params - changes.keys())
        return changed

    def open_deviations(self, actions: np.ndarray) -> np.ndarray:
        """[actions] whether the agent can deviate to each of these actions without being seen."""
        return self._open_deviations(actions)

    def _with_deviations(self, are_open: Callable[[np.ndarray], np.ndarray]) -> Self:
        narrowed = copy.copy(self)
        object.__setattr__(narrowed, "_open_deviations", are_open)
        return narrowed

    @property
    def numbers(self) -> Mapping[str, Any]:
        """Everything that `with_params` can change."""
        return self.params

    def resolve(self, key: str, params: Mapping[str, Any] | None = None) -> Any:
        """The value of a field that may be given as a function of the parameters."""
        value = getattr(self, key)
        return call(value, (), self.params if params is None else params) if callable(value) else value

    @functools.cached_property
    def action_box(self) -> Box:
        return NO_ACTION if self.action is None else self._box("action")

    @functools.cached_property
    def contract_box(self) -> Box:
        return self._box("contract")

    def _box(self, key: str) -> Box:
        if callable(given := getattr(self, key)) and not is_module(given):
            _check_takes_only_parameters(key, given, self.params)
        box = self.resolve(key)
        if is_module(box) and key == "contract":
            raise InputError(
                key, type(box).__name__, "give cl.Problem the module itself, not a function that makes it."
            )
        if not isinstance(box, Box):
            raise InputError(key, box, "give a Box, such as cl.Box([0.0], [1.0]).")
        if key == "contract" and isinstance(box, Choices):
            raise InputError(key, box.values.tolist(), "only the action may be Choices; give a Box.")
        return box

    @property
    def structure(self) -> Hashable:
        """Equal for problems that differ in numbers alone, and so can share a batch."""
        boxes = [box.structure for box in (self.action_box, self.contract_box)]
        return (
            *(_identity(f) for f in (self.principal, self.agent, self.noise, self.kinks, self.settle)),
            _identity(self.reservation_utility),
            self.target_action is None,
            self._open_deviations,
            self.free_schedule,
            self.rising,
            *boxes,
            *self.constraints.items(),
            tuple(self.agent_constraints.items()),
            *((name, getattr(value, "shape", ())) for name, value in self.params.items()),
        )


def call(function: Function, args: tuple[Any, ...], params: Mapping[str, Any]) -> Any:
    """Call a model's function with as many of `args` as it takes, and the parameters that it names."""
    positional, named = arguments(function, params)
    return function(*args[:positional], **(params if named is None else {name: params[name] for name in named}))


def arguments(function: Function, params: Mapping[str, Any]) -> tuple[int | None, list[str] | None]:
    """How many positional arguments a function takes and which parameters it names; None for all."""
    if isinstance(function, WholeModelFunction):
        return function.positional, None
    listed = _signature(function) if isinstance(function, Hashable) else _signature.__wrapped__(function)
    kinds = {argument.kind for argument in listed}
    plain = [x for x in listed if x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD)]
    count = sum(x.name not in params and x.default is x.empty for x in plain)
    return (
        None if inspect.Parameter.VAR_POSITIONAL in kinds else count,
        None if inspect.Parameter.VAR_KEYWORD in kinds else [x.name for x in listed if x.name in params],
    )


@functools.lru_cache(maxsize=256)
def _signature(function: Function) -> tuple[inspect.Parameter, ...]:
    return tuple(inspect.signature(getattr(function, "forward", function)).parameters.values())


def as_constraints(key: str, given: Any) -> dict[str, Constraint]:
    if not isinstance(given, Mapping):
        raise InputError(key, given, "give a dict of names and functions of (a, t).")
    constraints = {name: row if isinstance(row, Constraint) else Constraint(row) for name, row in given.items()}
    for name, constraint in constraints.items():
        if not callable(constraint.function):
            raise InputError(f"{key}.{name}", constraint.function, "give a function of (a, t).")
    return constraints


def _check_takes_only_parameters(key: str, box: Function, params: Mapping[str, Any]) -> None:
    if arguments(box, params)[0]:
        home = "agent_constraints" if key == "action" else "constraints"
        cure = f"a box may name only entries of params. State a limit that reads a or t in {home}."
        raise InputError(key, box, cure)


def _identity(value: Any) -> Hashable:
    return value if isinstance(value, Hashable) else id(value)


def _as_number(name: str, value: Any) -> float | np.ndarray:
    if type(value) is float and value == value:
        return value
    try:
        array = as_array(value)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if np.isnan(array).any():
        raise InputError(f"params.{name}", value, "give a number, or a list or array of numbers.")
    return array if array.ndim else float(array)
