"""What is stored about a run's model: its parameters as the model read them, and a line that describes it."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import re
from typing import Any

from contract_lab.environments.finite import Finite
from contract_lab.runner.schema import locate

STORED_ACTIONS, STORED_OUTCOMES = 30, 12  # of a table; more would not be read on a page


def given_parameters(node: dict[str, Any], built: Any) -> dict[str, Any]:
    """The config's keys, with values as the model read them, and each part under its name."""
    params: dict[str, Any] = {}
    for key, value in node.items():
        read = getattr(built, key, value)
        if _is_part(value):
            params[key] = {"name": _part_name(value["_target_"].rpartition(".")[2]), **given_parameters(value, read)}
        elif key != "_target_":
            params[key] = (
                read if isinstance(read, bool | int | float | tuple) and dataclasses.is_dataclass(built) else value
            )
    return params


def unstated_parameters(node: dict[str, Any], built: Any, prefix: str = "") -> dict[str, Any]:
    """By dotted name, the defaults that the model and its parts took because the config does not name them."""
    found: dict[str, Any] = {}
    factory = locate(node["_target_"], "environment")
    for key, default in _defaults(factory).items():
        if key not in node:
            found |= _plain(prefix + key, getattr(built, key) if type(built) is factory else default)
    for key, value in node.items():
        if _is_part(value):
            found |= unstated_parameters(value, getattr(built, key, None), f"{prefix}{key}.")
    return found


def solved_table(built: Any, is_varied: bool) -> dict[str, Any]:
    """Under `table`, the size of a finite model's table and its first rows and columns. Empty for any other model."""
    if not isinstance(built, Finite):
        return {}
    table, rows, columns = vars(built.table()), slice(STORED_ACTIONS), slice(STORED_OUTCOMES)
    kept = {"rewards": columns, "outcome_labels": columns, "costs": rows, "labels": rows}
    chances = table["probabilities"]
    corner = {key: table[key] and table[key][part] for key, part in kept.items()}
    corner["probabilities"] = [row[columns] for row in chances[rows]]
    return {"table": corner | {"shape": [len(chances), len(chances[0])]} | ({"varied": True} if is_varied else {})}


def described_model(node: dict[str, Any]) -> str:
    """The first line of the docstring of the model's class or function."""
    factory = locate(node["_target_"], "environment")
    line = (factory.__doc__ or "").strip().partition("\n")[0]
    return "" if line.startswith(f"{getattr(factory, '__name__', '')}(") else line  # a dataclass makes one up


def _is_part(value: Any) -> bool:
    return isinstance(value, dict) and "_target_" in value


def _part_name(class_name: str) -> str:
    return re.sub(r"(?<!^)([A-Z])", r"_\1", class_name).lower()


@functools.cache
def _defaults(factory: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(factory):
        return {field.name: field.default for field in dataclasses.fields(factory) if field.init}
    return {x.name: x.default for x in inspect.signature(factory).parameters.values() if x.default is not x.empty}


def _plain(name: str, value: Any) -> dict[str, Any]:
    """A value that JSON can hold, or a part's name and its fields. Anything else, such as a function, is left out."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        found: dict[str, Any] = {f"{name}.name": _part_name(type(value).__name__)}
        for key in _defaults(type(value)):
            found |= _plain(f"{name}.{key}", getattr(value, key))
        return found
    return {name: value} if _is_plain(value) else {}


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, bool | int | float | str)
