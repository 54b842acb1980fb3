"""The keys `scenarios` and `types`, by which a config makes any model of one agent a `Robust` or a `Screening`."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from contract_lab.core.errors import InputError
from contract_lab.core.variants import Robust, Screening, Variants
from contract_lab.environments.variant_tables import Table
from contract_lab.runner.schema import construct, instantiate, keywords, locate


@dataclass(frozen=True, kw_only=True)
class Scenarios(Table):
    example: dict | None = None  # A built-in model's grid, which any table of the user's replaces.

    def check(self) -> None:
        if not (self.file or self.grid or self.paired):
            object.__setattr__(self, "grid", self.example)
        super().check()

    def around(self, model: Any) -> Variants:
        return Robust(model, self)


@dataclass(frozen=True, kw_only=True)
class Types(Scenarios):
    pooled: bool = False
    exclusion: bool = False

    def around(self, model: Any) -> Variants:
        return Screening(model, self, pooled=self.pooled, exclusion=self.exclusion)


_SECTIONS = {"scenarios": Scenarios, "types": Types}


def build_environment(node: dict[str, Any]) -> tuple[Any, Any]:
    """The model that a config names, and what is to be solved. A model that has such a key of its own keeps it."""
    keys = [key for key in _SECTIONS if key in node and not _takes(node, key)]
    model = instantiate({key: value for key, value in node.items() if key not in keys}, "environment")
    given = [key for key in keys if node[key] is not None]
    if not given:
        return model, model
    key, *others = given
    if others:
        raise InputError("environment.types", node["types"], "a model has scenarios or types; set one of them to null.")
    section = construct(_SECTIONS[key], node[key], f"environment.{key}")
    try:
        problem = section.around(model)
        assert problem.members  # Each row passes the model's own checks before any work starts.
    except InputError as error:
        if error.key.startswith("problem"):
            cure = f"{node['_target_'].rpartition('.')[2]} cannot take them: {error.cure}"
            raise InputError(f"environment.{key}", node[key], cure) from None
        raise error.under("environment" if error.key.startswith(key) else f"environment.{key}") from None
    return model, problem


def _takes(node: dict[str, Any], key: str) -> bool:
    known, _, takes_any = keywords(locate(str(node.get("_target_")), "environment"))
    return key in known or takes_any


def refuse_varying(problem: Any, key: str, names: Iterable[str]) -> None:
    """A sweep or a derivative in a parameter that the table sets would change nothing."""
    for name in names if isinstance(problem, Variants) else ():
        if name in problem.table:
            raise InputError(key, name, f"it differs by {problem.noun}; name a parameter that all share.")


def table_digest(problems: Iterable[Any]) -> dict[str, str]:
    """Of the tables as they were read, so that a file which only the user's code names counts too."""
    digests = [
        hashlib.sha256(json.dumps(_contents(x)).encode()).hexdigest()
        for x in dict.fromkeys(x for x in problems if isinstance(x, Variants))
    ]
    return {"table of scenarios or types": hashlib.sha256("".join(digests).encode()).hexdigest()} if digests else {}


def _contents(problem: Variants) -> list[Any]:
    weights = problem.weights.tolist() if isinstance(problem, Screening) else None
    return [{name: column.tolist() for name, column in problem.table.items()}, weights, problem.labels]
