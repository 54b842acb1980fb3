"""Dataclasses that check their own fields, once, from the annotations."""

from __future__ import annotations

import dataclasses
import functools
import math
import numbers
import re
import types
import typing
from typing import Any

from contract_lab.core.errors import InputError, suggest


def setting(
    default: Any = dataclasses.MISSING,
    *,
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
    choices: tuple[str, ...] | None = None,
    infinite: bool = False,
) -> Any:
    """A dataclass field with limits. For a vector they hold for every entry.

    Args:
        default: The field's default. Without one the field is required.
        above: A number that it must exceed.
        at_least: The least that it may be.
        at_most: The most that it may be.
        choices: The words that a field of text may be.
        infinite: Whether it may be infinite.
    """
    limits = {"above": above, "at_least": at_least, "at_most": at_most, "choices": choices, "infinite": infinite}
    return dataclasses.field(default=default, metadata=limits)


class Checked:
    """Base of a frozen dataclass: fields are converted to their annotated types and held to their limits."""

    def __post_init__(self) -> None:
        for name, kinds, limits in _schema(type(self)):  # type: ignore[arg-type]
            value = _convert(name, getattr(self, name), kinds)
            _check_limits(name, value, limits)
            object.__setattr__(self, name, value)
        self.check()

    def check(self) -> None:
        """Raise `InputError` for a combination of fields that makes no sense."""


@functools.cache
def _schema(cls: type) -> list[tuple[str, tuple[Any, ...], Any]]:
    try:
        hints = typing.get_type_hints(cls)
    except NameError:  # a class defined inside a function: its annotations cannot be resolved
        hints = {}
    schema = []
    for field in dataclasses.fields(cls):
        if field.init:
            hint = hints.get(field.name, Any)
            is_union = typing.get_origin(hint) in (typing.Union, types.UnionType)
            schema.append((field.name, typing.get_args(hint) if is_union else (hint,), field.metadata))
    return schema


def _convert(name: str, value: Any, kinds: tuple[Any, ...]) -> Any:
    if type(value) in kinds and type(value) is not tuple:
        return value
    wanted = []
    if isinstance(value, str) and str not in kinds and Any not in kinds:
        value = _from_text(name, value, kinds)
    for kind in kinds:
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if kind is float:
            if is_number or getattr(value, "shape", None) == ():
                return float(value)
            wanted.append("a number")
        elif kind is int:
            if is_number and math.isfinite(value) and value == int(value):
                return int(value)
            wanted.append("a whole number")
        elif typing.get_origin(kind) is tuple:
            if getattr(value, "ndim", 0) > 0:  # arrays stay arrays: they may have millions of entries
                return value
            if isinstance(value, list | tuple) and (value or typing.get_args(kind)[0] is str):
                return tuple(_convert(name, entry, typing.get_args(kind)[:1]) for entry in value)
            wanted.append("a list")
        elif kind is Any or not isinstance(kind, type) or isinstance(value, kind):
            return value
        else:
            wanted.append({bool: "true or false", str: "text", type(None): "null"}.get(kind, f"a {kind.__name__}"))
    raise InputError(name, value, f"give {' or '.join(wanted)}.")


def _from_text(name: str, text: str, kinds: tuple[Any, ...]) -> Any:
    """A quoted number, or yes or no, where the field leaves no doubt about what is meant."""
    if bool in kinds:
        return {"yes": True, "on": True, "true": True, "no": False, "off": False, "false": False}.get(
            text.lower(), text
        )
    if re.fullmatch(r"[-+]?[\d.]*\d,\d[\d,.]*([eE][-+]?\d+)?", text.strip()):
        raise InputError(name, text, "write a decimal point and no comma, as in 0.5; a list goes in brackets.")
    try:
        return float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return text


def _check_limits(name: str, value: Any, limits: Any) -> None:
    if isinstance(value, str):
        if limits.get("choices") and value not in limits["choices"]:
            raise InputError(name, value, suggest(value, limits["choices"]))
    elif isinstance(value, tuple):
        for entry in value:
            _check_limits(name, entry, limits)
    elif getattr(value, "ndim", 0) > 0:
        _check_limits(name, (float(value.min()), float(value.max())), limits)
    elif isinstance(value, int | float):
        if math.isnan(value) or (math.isinf(value) and not limits.get("infinite")):
            raise InputError(name, value, "give a finite number.")
        if limits.get("above") is not None and value <= limits["above"]:
            raise InputError(name, value, f"give a number above {limits['above']:g}.")
        if limits.get("at_least") is not None and value < limits["at_least"]:
            raise InputError(name, value, f"give a number of at least {limits['at_least']:g}.")
        if limits.get("at_most") is not None and value > limits["at_most"]:
            raise InputError(name, value, f"give a number of at most {limits['at_most']:,.15g}.")
