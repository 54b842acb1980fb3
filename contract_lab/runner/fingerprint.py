"""What makes two jobs the same job, across releases.

A fingerprint covers every key in `original_keys.yaml` and every key of a user's own class. A key that a built-in class
has gained since counts only away from its default, so that adding one changes no stored job's fingerprint.
"""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml

from contract_lab.runner.schema import JobConfig, instantiate, locate

Identity = tuple[str | None, str, dict[str, Any], int]  # of a run: its sweep, environment, config node and seed
_FINGERPRINTED = ("solver", "crn", "reference")


def method_of(config: JobConfig) -> dict[str, Any]:
    """The settings that, with the runs, decide the numbers."""
    parts = {key: dataclasses.asdict(getattr(config, key)) for key in _FINGERPRINTED}
    parts["solver"] = {"name": type(config.solver).__name__.lower(), **parts["solver"]}
    return parts | {"first_best": config.first_best, "statics": list(config.statics), "device": config.device}


def fingerprint(config: JobConfig, runs: Iterable[Identity]) -> str:
    method = method_of(config)
    method |= {key: _telling_keys(type(getattr(config, key)), method[key]) for key in _FINGERPRINTED}
    listed = [(sweep, environment, _telling_node(node), seed) for sweep, environment, node, seed in runs]
    return hashlib.sha256(json.dumps([method, listed], sort_keys=True, default=str).encode()).hexdigest()


def _telling_node(node: Any) -> Any:
    if not isinstance(node, dict) or "_target_" not in node:
        return node
    kept = _telling_keys(locate(node["_target_"], "environment"), node)
    return {key: _telling_node(value) for key, value in kept.items()}


def _telling_keys(factory: Any, values: dict[str, Any]) -> dict[str, Any]:
    added = _added_defaults(factory)
    return {key: value for key, value in values.items() if key not in added or _as_built(value) != added[key]}


@functools.cache
def _added_defaults(factory: Any) -> dict[str, Any]:
    """The default of each key that a built-in class, or the built-in base of a user's class, has gained."""
    bases = [cls for cls in getattr(factory, "__mro__", ()) if cls.__module__.startswith("contract_lab.")]
    if not bases or not dataclasses.is_dataclass(bases[0]):
        return {}
    added = {field.name for field in dataclasses.fields(bases[0])} - set(original_keys().get(listed_as(bases[0]), ()))
    return {
        field.name: field.default_factory() if callable(field.default_factory) else field.default
        for field in dataclasses.fields(factory)
        if field.name in added
    }


def listed_as(cls: Any) -> str:
    return f"{cls.__module__.rpartition('.')[2]}.{cls.__name__}"


@functools.cache
def original_keys() -> dict[str, list[str]]:
    return yaml.safe_load(Path(__file__).with_name("original_keys.yaml").read_bytes())


def _as_built(value: Any) -> Any:
    if isinstance(value, dict) and "_target_" in value:
        return instantiate(value, "environment")
    return tuple(map(_as_built, value)) if isinstance(value, list) else value
