"""A model as a frozen dataclass: its fields are the parameters, its methods the economics."""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Self, TypeVar

from contract_lab.core.errors import InputError
from contract_lab.core.fields import Checked
from contract_lab.core.game import OWN, Game
from contract_lab.core.problem import Constraint, OwnedFunction, Problem

Part = TypeVar("Part")
_REQUIRED = ("principal", "agent", "action", "contract")
_OPTIONAL = ("noise", "reservation_utility", "kinks", "settle")
_CONSTRAINTS = ("constraints", "agent_constraints")


class Environment(Checked):
    """Subclass this as a frozen dataclass, with methods named like the arguments of `Problem`.

    Required: `principal(a, t)`, `agent(a, t)`, `action()`, `contract()`. Optional: `noise(a, t)`, `kinks(a, t)`,
    `settle(a, t)`, `pay(t, x)`, `reservation_utility()`, `name_outcomes()`, and `constraints()` and
    `agent_constraints()`: each a dict of this class's methods.
    With `action = None` the agent has nothing to choose but to sign.
    Inside the utilities every float field is a tensor, so that one call serves a whole sweep.
    With `agents(a, t)` in place of `agent` it is a `Game`; `own`, if it is named, comes last, and a field
    `equilibrium` says which is played.
    """

    def problem(self) -> Problem:
        """This model at its present values."""
        if not dataclasses.is_dataclass(self):
            raise InputError(type(self).__name__, type(self), "put @dataclass(frozen=True) above the class.")
        required = [("agents" if name == "agent" and self.has("agents") else name) for name in _REQUIRED]
        for name in required:
            if not hasattr(self, name):
                raise InputError(type(self).__name__, type(self), f"add the method {name}().")
        params, structure = split_numbers(self)
        method = functools.partial(Method, self, structure, params)
        parts: dict[str, Any] = {name: method(name) for name in (*required, *_OPTIONAL) if self.has(name)}
        parts.setdefault("action", None)
        parts |= {key: self._constraints(key, method) for key in _CONSTRAINTS}
        if self.has("pay"):
            parts["wage"] = method("pay")
        if getattr(self, "target_action", None) is not None:
            parts["target_action"] = method("target_action")
        if self.has("name_outcomes"):
            parts["outcome_labels"] = self.name_outcomes()  # type: ignore[attr-defined]
        parts["free_schedule"] = self.has("free_schedule")
        parts["rising"] = self.has("free_schedule") and self.has("rising")
        if "agents" not in parts:
            return Problem(**parts, params=params)
        return Game(**parts, params=params, equilibrium=getattr(self, "equilibrium", "best"))

    def _constraints(self, key: str, method: Callable[[str], Method]) -> dict[str, Constraint]:
        constraints = {}
        for name, given in getattr(self, key)().items():
            constraint = given if isinstance(given, Constraint) else Constraint(given)
            if getattr(constraint.function, "__self__", None) is not self:
                raise InputError(f"{key}.{name}", constraint.function, "give a method of this environment.")
            constraints[name] = dataclasses.replace(constraint, function=method(constraint.function.__name__))
        return constraints

    def written_out(self) -> Self:
        """The same model, with any numbers that it takes from a file as fields, so that a scenario can set them."""
        return self

    def has(self, name: str) -> bool:
        """Whether an optional method applies to this instance."""
        return bool(getattr(self, name, None))

    def constraints(self) -> Mapping[str, Any]:
        return {}

    def agent_constraints(self) -> Mapping[str, Any]:
        return {}

    def optimum(self) -> tuple[Any, Any] | None:
        """(a*, t*) in closed form, where there is one. It scores results; no solver sees it."""
        return None


class Method(OwnedFunction):
    """A method or field of an environment, as a function of the parameters."""

    def __init__(self, owner: Environment, structure: Hashable, params: Mapping[str, Any], name: str) -> None:
        self.owner, self.params, self.name = owner, params, name
        self.key = (structure, name)
        self.positional, self.names_own = _arguments_of(type(owner), name)  # type: ignore[arg-type]

    def __call__(self, /, *args: Any, **params: Any) -> Any:
        own = {OWN: params.pop(OWN)} if self.names_own else {}
        changed = {name: value for name, value in params.items() if value is not self.params.get(name)}
        member = getattr(with_numbers(self.owner, changed) if changed else self.owner, self.name)
        return member(*args, **own) if callable(member) else member

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Method) and self.key == other.key

    def __hash__(self) -> int:
        return hash((type(self.owner), self.name))

    @property
    def derived(self) -> list[str]:
        fields = {field.name for field in dataclasses.fields(self.owner) if field.init}  # type: ignore[arg-type]
        return [name for name in self.params if name.partition(".")[0] not in fields]

    def rebuild(self, problem: Problem, changes: Mapping[str, Any]) -> Problem:
        rebuilt = _replace(self.owner, changes).problem()
        kept = {}  # parts that the caller swapped in with dataclasses.replace
        stated = {field.name for field in dataclasses.fields(problem) if field.init}
        for name in stated.intersection((*_REQUIRED, *_OPTIONAL, "agents", "wage", "target_action")):
            if not isinstance(getattr(problem, name), Method):
                kept[name] = getattr(problem, name)
        if isinstance(problem, Game):
            kept["equilibrium"] = problem.equilibrium
        kept |= {key: getattr(problem, key) for key in _CONSTRAINTS if getattr(problem, key) or getattr(rebuilt, key)}
        kept = {name: part for name, part in kept.items() if part is not getattr(rebuilt, name)}
        return dataclasses.replace(rebuilt, **kept) if kept else rebuilt


def split_numbers(part: Any, prefix: str = "") -> tuple[dict[str, Any], Hashable]:
    """A part's numbers by dotted name, and everything else about it."""
    numbers: dict[str, Any] = {}
    structure: list[Any] = [type(part)]
    for name, value in vars(part).items():
        if isinstance(value, Checked):
            inner_numbers, inner_structure = split_numbers(value, f"{prefix}{name}.")
            numbers |= inner_numbers
            structure.append(inner_structure)
        elif _is_numeric(value):
            numbers[prefix + name] = value
        else:
            structure.append((name, value if isinstance(value, Hashable) else id(value)))
    return numbers, tuple(structure)


def unchecked(cls: type[Part], /, **fields: Any) -> Part:
    """A part built from values that may be batched or traced tensors."""
    part = object.__new__(cls)
    vars(part).update(fields)
    return part


def with_numbers(part: Part, numbers: Mapping[str, Any]) -> Part:
    """A copy of a part that holds `numbers`, unchecked: they may be batched or traced tensors."""
    own, nested = _by_child(numbers)
    own |= {name: with_numbers(getattr(part, name), inner) for name, inner in nested.items()}
    return unchecked(type(part), **{**vars(part), **own})


def _replace(part: Any, changes: Mapping[str, Any]) -> Any:
    own, nested = _by_child(changes)
    for name, inner in nested.items():
        try:
            own[name] = _replace(getattr(part, name), inner)
        except InputError as error:
            raise error.under(name) from None
    return dataclasses.replace(part, **own)


def _by_child(values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    own: dict[str, Any] = {}
    nested: dict[str, dict[str, Any]] = {}
    for key, value in values.items():
        name, dot, rest = key.partition(".")
        if dot:
            nested.setdefault(name, {})[rest] = value
        else:
            own[name] = value
    return own, nested


def _is_numeric(value: Any) -> bool:
    if isinstance(value, tuple):
        return bool(value) and all(map(_is_numeric, value))
    return isinstance(value, float) or "float" in str(getattr(value, "dtype", ""))


@functools.cache
def _arguments_of(cls: type, name: str) -> tuple[int, bool]:
    """How many of (a, t, x) a method takes, and whether it names `own`."""
    member = getattr(cls, name, None)
    names = list(inspect.signature(member).parameters)[1:] if inspect.isfunction(member) else []
    names_own = name == "agents" and OWN in names
    return len(names) - names_own, names_own
