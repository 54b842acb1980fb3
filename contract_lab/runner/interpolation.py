"""A config with its interpolations resolved, once for the job and again at each point of its sweep."""

from __future__ import annotations

import copy
import functools
import re
from collections.abc import Iterator
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from contract_lab.core.errors import InputError, suggest
from contract_lab.runner.data_files import SAVED_KEY

Key = tuple[Any, ...]  # a path into a config
_EXTERNAL = re.compile(r"\$\{(oc\.env|hydra|now):[^$]*\}")  # no point of a sweep can change these


class Resolved:
    def __init__(self, config: DictConfig) -> None:
        self.config = config
        self.plain = {str(key): _resolved(config, key, str(key)) for key in config if key not in ("hydra", SAVED_KEY)}
        whole: Any = OmegaConf.to_container(config, resolve=False)
        self.written = {name: whole[name] for name in self.plain}
        found = _interpolations(self.written, ())
        self.links = {key: text for key, text in found if not _EXTERNAL.fullmatch(_flat_text(text))}
        self.followers: set[Key] = set()  # the links that some point has moved

    def environment_at(self, values: dict[str, Any], seed: int) -> dict[str, Any]:
        """The environment's node with these dotted keys set, and everything that refers to them or the seed moved."""
        node = self.plain["environment"]
        changes = {tuple(name.split(".")): value for name, value in values.items()}
        for key, value in changes.items():
            node = _with_value(node, key, value, f"sweep axis {'.'.join(key)}")
        if self.links:
            at_point = {("environment", *key): value for key, value in changes.items()} | {("seed",): seed}
            for key, value in self._moved(at_point):
                node = _with_value(node, key[1:], value, ".".join(map(str, key)))
        return node

    @functools.cached_property
    def _scratch(self) -> DictConfig:
        scratch = OmegaConf.create(self.written)
        OmegaConf.copy_cache(self.config, scratch)
        return scratch

    def _moved(self, at_point: dict[Key, Any]) -> Iterator[tuple[Key, Any]]:
        for key, value in at_point.items():
            if key != ("seed",) or self.plain["sweep"].get("seeds") or value != self.plain.get("seed", 0):
                _at(self._scratch, key[:-1])[key[-1]] = escaped(value)
        for key, written in self.links.items():
            if any(key[: len(other)] == other for other in at_point.keys() - {("seed",)}):
                continue
            name = ".".join(map(str, key))
            value = _resolved(_at(self._scratch, key[:-1]), key[-1], name)
            if value == _at(self.plain, key) or (key == ("seed",) and value == at_point[key]):
                continue
            if key[0] != "environment":
                cure = "this changes along the sweep, as only the environment's keys may; use -m for those values."
                raise InputError(name, written, cure)
            self.followers.add(key)
            yield key, value

    def to_save(self) -> dict[str, Any]:
        """With every interpolation resolved, but those that follow the sweep."""
        saved = escaped(self.plain)
        for key in self.followers:
            _at(saved, key[:-1])[key[-1]] = copy.deepcopy(self.links[key])
        return saved


def escaped(value: Any) -> Any:
    """A copy that OmegaConf reads as it stands."""
    if isinstance(value, dict):
        return {key: escaped(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [escaped(entry) for entry in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def _interpolations(written: Any, key: Key) -> Iterator[tuple[Key, Any]]:
    """Each value that holds one. A list counts as one value."""
    if isinstance(written, dict):
        for name, value in written.items():
            yield from _interpolations(value, (*key, name))
    elif "${" in _flat_text(written):
        yield key, written


def _flat_text(written: Any) -> str:
    return written if isinstance(written, str) else repr(written)


def _at(node: Any, key: Key) -> Any:
    for name in key:
        node = node[name]
    return node


def _resolved(parent: Any, key: Any, path: str) -> Any:
    """As `OmegaConf.to_container`, but an interpolation that fails is reported under its key."""
    try:
        value = parent[key]
    except OmegaConfBaseException as error:
        written = OmegaConf.to_container(parent, resolve=False)[key]  # type: ignore[index]
        raise InputError(path, written, f"{str(error).splitlines()[0]}; give a value or a known key.") from None
    if isinstance(value, DictConfig):
        return {name: _resolved(value, name, f"{path}.{name!s}") for name in value}
    return [_resolved(value, index, path) for index in range(len(value))] if OmegaConf.is_list(value) else value


def _with_value(node: dict[str, Any], path: Key, value: Any, key: str) -> dict[str, Any]:
    name, rest = path[0], path[1:]
    if rest and not isinstance(node.get(name), dict):
        parts = [part for part, entry in node.items() if isinstance(entry, dict)]
        raise InputError(key, value, f"the environment has no part {name!r}; {suggest(name, parts)}")
    return {**node, name: _with_value(node[name], rest, value, key) if rest else value}
