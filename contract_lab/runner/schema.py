"""The typed form of a job's config, and building checked objects from plain mappings."""

from __future__ import annotations

import functools
import inspect
import pkgutil
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from contract_lab.core.errors import InputError, suggest
from contract_lab.core.fields import Checked, setting
from contract_lab.core.settings import Integration, Newton, Paper, check_pairing
from contract_lab.evaluation.reference_choice import Reference
from contract_lab.runner.objective import check_objective

MAX_SEED = 2**53


@dataclass(frozen=True, kw_only=True)
class Figures(Checked):
    enabled: bool = True
    economics: bool | None = None


@dataclass(frozen=True, kw_only=True)
class Tracking(Checked):
    mode: str = setting("auto", choices=("auto", "online", "offline", "disabled"))
    project: str = "contract-lab"
    entity: str | None = None
    timeout: float = setting(30.0, above=0)
    max_runs: int = setting(1000, at_least=0)

    def check(self) -> None:
        if not 0 < len(self.project) <= 128 or re.search(r"[/\\#?%:]", self.project):
            raise InputError("project", self.project, r"give up to 128 characters, with none of / \ # ? % :")


@dataclass(frozen=True, kw_only=True)
class Sweep(Checked):
    name: str | int | float | None = None
    grid: dict
    paired: dict
    seeds: tuple[int, ...] | None = setting(None, at_least=0, at_most=MAX_SEED)
    include: tuple[str, ...] = ()
    included: dict | None = None  # a job's own config.yaml writes the included sweeps out, by name


@dataclass(frozen=True, kw_only=True)
class JobConfig(Checked):
    environment: dict
    solver: Newton | Paper
    crn: Integration
    sweep: Sweep
    reference: Reference
    figures: Figures
    wandb: Tracking
    seed: int = setting(0, at_least=0, at_most=MAX_SEED)
    device: str = "cpu"
    first_best: bool = True
    statics: tuple[str, ...] = ()
    objective: str | tuple[str, ...] = "u1"
    shards: int = setting(1, at_least=1, at_most=10_000)
    shard: int | None = setting(None, at_least=0)

    def check(self) -> None:
        check_pairing(self.solver, self.crn)
        check_objective(self.objective)
        if self.shard is not None and self.shard >= self.shards:
            raise InputError("shard", self.shard, f"shards={self.shards}, so give a number below that.")
        if self.statics and isinstance(self.solver, Paper):
            raise InputError("statics", self.statics, "comparative statics need an exact optimum; use solver=newton.")
        if not re.fullmatch(r"[a-z]+(:\d+)?", self.device):
            raise InputError("device", self.device, "give a torch device, such as cpu or cuda:0.")


_SECTIONS = {"crn": Integration, "sweep": Sweep, "reference": Reference, "figures": Figures, "wandb": Tracking}


def job_config(plain: dict[str, Any]) -> JobConfig:
    """Everything but the environment, which is built once for each point."""
    sections = {key: construct(kind, plain.get(key), key) for key, kind in _SECTIONS.items()}
    return construct(JobConfig, {**plain, **sections, "solver": instantiate(plain.get("solver"), "solver")}, "")


def instantiate(node: Any, key: str) -> Any:
    """The object that a mapping's `_target_` names, with its parts built first."""
    if not isinstance(node, dict) or not isinstance(node.get("_target_"), str):
        raise InputError(key, node, f"choose an option with {key.replace('.', '/')}=NAME, or give it a _target_.")
    fields = {
        name: instantiate(value, f"{key}.{name}") if isinstance(value, dict) and "_target_" in value else value
        for name, value in node.items()
        if name != "_target_"
    }
    return construct(locate(node["_target_"], key), fields, key)


@functools.cache
def locate(target: str, key: str) -> Any:
    try:
        found = pkgutil.resolve_name(target)
    except Exception as error:  # importing runs the user's code
        cure = f"it cannot be imported ({type(error).__name__}: {error}); name a module in the working folder."
        raise InputError(f"{key}._target_", target, cure) from None
    if not callable(found):
        raise InputError(f"{key}._target_", target, "name a class or a function, as module.Name.")
    return found


def construct(factory: Callable[..., Any], fields: Any, key: str) -> Any:
    try:
        if not isinstance(fields, dict):
            raise InputError("", fields, "give a mapping of keys and values.")
        known, required, takes_any = keywords(factory)
        for name in fields.keys() - known if not takes_any else ():
            raise InputError(str(name), fields[name], f"there is no such key; {suggest(str(name), known)}")
        for name in required - fields.keys():
            raise InputError(name, None, "this key is missing; give it a value.")
        return factory(**fields)
    except InputError as error:
        raise InputError(".".join(filter(None, (key, error.key))), error.value, error.cure) from None


@functools.cache
def keywords(factory: Callable[..., Any]) -> tuple[set[str], set[str], bool]:
    listed = inspect.signature(factory).parameters.values()
    named = [x for x in listed if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)]
    required = {x.name for x in named if x.default is x.empty}
    return {x.name for x in named}, required, any(x.kind == x.VAR_KEYWORD for x in listed)
