"""Digests of the user's own code and data behind a job's config, found without running any of them."""

from __future__ import annotations

import ast
import hashlib
import importlib.util
import inspect
import itertools
import os
import site
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

from contract_lab.runner.schema import locate


def sources_of(nodes: Iterable[dict[str, Any]], places: Mapping[str, str]) -> dict[str, str]:
    """Digests of the user's modules behind these config nodes, and of the files that their values name.

    `places` has the full paths of files that are named by relative ones.
    """
    texts = {entry for node in nodes for entry in _texts(node, "")}
    paths = {text: places.get(text, os.path.expanduser(text)) for key, text in texts if key != "_target_"}
    data = {f"file {name}": _file_digest(Path(path)) for name, path in sorted(paths.items()) if os.path.isfile(path)}
    return _module_digests(text for key, text in texts if key == "_target_") | data


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _texts(value: Any, key: str) -> Iterator[tuple[str, str]]:
    """Every text in a config node, however deep, with its key."""
    if isinstance(value, str):
        yield key, value
    elif isinstance(value, dict | list):
        for name, entry in value.items() if isinstance(value, dict) else zip(itertools.repeat(key), value):
            yield from _texts(entry, name)


def code_digest(targets: Iterable[str]) -> str:
    """Of the files that define these targets. It is the manifest's `code`, which every stored job has."""
    digest = hashlib.sha256()
    for target in sorted(set(targets)):
        source = getattr(inspect.getmodule(locate(target, "environment")), "__file__", None)
        if source and not target.startswith("contract_lab."):
            digest.update(Path(source).read_bytes())
    return digest.hexdigest()


def _module_digests(targets: Iterable[str]) -> dict[str, str]:
    """By module name, for the targets' modules and every module of the user's that those import, at any remove."""
    waiting = [target.replace(":", ".") for target in set(targets)]
    packages = {name.partition(".")[0] for name in waiting}
    digests: dict[str, str] = {}
    while waiting:
        for name, spec in _own_modules(waiting.pop(), packages):
            if name not in digests and spec.origin is not None and Path(spec.origin).is_file():
                source = Path(spec.origin).read_bytes()
                digests[name] = hashlib.sha256(source).hexdigest()
                waiting += _imported_by(source, name if spec.submodule_search_locations else name.rpartition(".")[0])
    return dict(sorted(digests.items()))


def _own_modules(dotted: str, packages: set[str]) -> Iterator[tuple[str, ModuleSpec]]:
    """The modules along a dotted name, unless it lies in an installed library that no target names."""
    name, *rest = dotted.split(".")
    try:
        spec = importlib.util.find_spec(name) if name and name != "contract_lab" else None
    except ValueError:  # __main__, or a module that was made in memory
        return
    if spec is None or (name not in packages and _is_installed(spec)):
        return
    yield name, spec
    for part in rest:
        spec = PathFinder.find_spec(part, list(spec.submodule_search_locations or ()))
        if spec is None:
            return
        name += f".{part}"
        yield name, spec


def _is_installed(spec: ModuleSpec) -> bool:
    libraries = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    place = Path(spec.origin or next(iter(spec.submodule_search_locations or ()), ""))
    return "site-packages" in place.parts or any(map(place.is_relative_to, libraries))


def _imported_by(source: bytes, package: str) -> Iterator[str]:
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):  # compiled, or broken in a module that may never be imported
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parent = package.rsplit(".", node.level - 1)[0] if node.level else ""
            yield from (".".join(filter(None, (parent, node.module, alias.name))) for alias in node.names)
