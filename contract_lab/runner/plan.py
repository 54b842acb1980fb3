"""From a composed config to the checked list of runs. Nothing here imports torch."""

from __future__ import annotations

import dataclasses
import re
import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from contract_lab.core.errors import InputError, suggest
from contract_lab.runner.fingerprint import fingerprint, method_of
from contract_lab.runner.schema import JobConfig, instantiate, job_config
from contract_lab.runner.sweeps import axes_of, check_size, positions
from contract_lab.runner.user_code import code_digest, source_digests, targets_in

Composed = tuple[dict[str, Any], dict[str, Any]]  # a resolved config, and the option chosen for each group


@dataclass(frozen=True)
class Point:
    """One run. `model` is None, and `failure` a traceback, where the user's code raised while being built."""

    run: int
    sweep: str | None
    environment: str
    node: dict[str, Any]
    axes: list[dict[str, Any]]
    seed: int
    model: Any
    failure: str | None = None

    def described(self) -> dict[str, Any]:
        where = {"run": self.run, "environment": self.environment, "sweep": self.sweep, "seed": self.seed}
        return where | {"params": _params(self.node, self.model), "axes": self.axes}


@dataclass(frozen=True)
class Plan:
    config: JobConfig
    plain: dict[str, Any]
    points: list[Point]  # of every shard

    @property
    def own_points(self) -> list[Point]:
        """A shard takes a contiguous slice, which keeps its batches large."""
        count, shards, shard = len(self.points), self.config.shards, self.config.shard or 0
        return self.points[count * shard // shards : count * (shard + 1) // shards]

    @property
    def wants_economics(self) -> bool:
        chosen = self.config.figures.economics
        return not self.config.sweep.include if chosen is None else chosen

    @property
    def method(self) -> dict[str, Any]:
        return method_of(self.config)

    @property
    def identity(self) -> dict[str, Any]:
        """What the job's manifest says of it, and a folder must match to be resumed."""
        config, nodes = self.config, [point.node for point in self.points]
        return {
            "fingerprint": fingerprint(config, ((x.sweep, x.environment, x.node, x.seed) for x in self.points)),
            "code": code_digest(node["_target_"] for node in nodes),
            "sources": source_digests(name for node in (*nodes, self.plain["solver"]) for name in targets_in(node)),
            "shard": config.shard or 0,
            "shards": config.shards,
            "runs": len(self.own_points),
            "total_runs": len(self.points),
            "method": self.method,
        }


def composed(config: DictConfig, hydra: DictConfig) -> Composed:
    return {str(key): _resolved(config, key, str(key)) for key in config if key != "hydra"}, dict(hydra.runtime.choices)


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


_included: dict[tuple[Any, ...], Composed] = {}  # composing takes a tenth of a second, and is asked for twice


def forget_compositions() -> None:
    _included.clear()


def make_plan(config: DictConfig, hydra: DictConfig) -> Plan:
    """Raises `InputError` for anything wrong with any point."""
    if hydra.runtime.cwd not in sys.path:
        sys.path.append(hydra.runtime.cwd)  # a console script does not look there for a user's _target_
    given: Any = OmegaConf.to_container(hydra.overrides.task, resolve=False)
    overrides = [text for text in given if not re.match(r"\+*(sweep|sweep\.include|shard)=", text)]

    def include(name: str) -> Composed:
        key = (hydra.job.config_name, name, *overrides)
        if key not in _included:
            loader = GlobalHydra.instance().config_loader()
            other = loader.load_configuration(hydra.job.config_name, [*overrides, f"sweep='{name}'"], RunMode.RUN)
            _included[key] = composed(other, other.hydra)
        return _included[key]

    plain, choices = composed(config, hydra)
    job, points = job_config(plain), []  # type: ignore[var-annotated]
    for part in _parts(job, (plain, choices), include):
        _add_points(points, *part, overrides)
    if job.shards > len(points):
        raise InputError("shards", job.shards, f"the job has {len(points)} run(s); use no more shards than that.")
    return Plan(job, plain, points)


def _parts(job: JobConfig, own: Composed, include: Callable[[str], Composed]) -> list[Composed]:
    if not job.sweep.include:
        return [own]
    if job.sweep.grid or job.sweep.paired:
        raise InputError("sweep.include", job.sweep.include, "a sweep has either axes or other sweeps; keep one.")
    parts = [include(name) for name in job.sweep.include]
    for name, (plain, _) in zip(job.sweep.include, parts, strict=True):
        other = job_config(plain)
        if other.sweep.include or (other.solver, other.crn) != (job.solver, job.crn):
            cure = "an included sweep may not include others, nor differ in solver or crn; run it with -m sweep=a,b."
            raise InputError("sweep.include", name, cure)
    return [
        ({**plain, "sweep": plain["sweep"] | {"seeds": plain["sweep"]["seeds"] or job.sweep.seeds}}, c)
        for plain, c in parts
    ]


def _add_points(points: list[Point], plain: dict[str, Any], choices: dict[str, Any], overrides: list[str]) -> None:
    job = job_config(plain)
    axes = axes_of(job.sweep)
    swept = [name for axis in axes for name in axis[0]]
    for text in overrides:
        key, _, value = text.lstrip("+").partition("=")
        if key.removeprefix("environment.") in swept and key.startswith("environment."):
            raise InputError(key, value, "the sweep sets this key; change the sweep's axis instead.")
    environment = str(choices.get("environment") or job.environment.get("_target_"))
    name = job.sweep.name if job.sweep.name is not None else choices.get("sweep")
    if name is None and axes:
        name = f"{environment}/{'_'.join(swept)}"
    for position in positions(axes):
        node = job.environment
        for setting in position:
            for key, value in setting.items():
                node = _with_value(node, key.split("."), value, f"sweep axis {key}")
        model, failure = _build(node, job, swept)
        params = _params(node, model)
        where = [{key: _lookup(params, key) for key in setting} for setting in position]
        for seed in job.sweep.seeds or [job.seed]:
            points.append(
                Point(len(points), None if name is None else str(name), environment, node, where, seed, model, failure)
            )
    check_size(len(points))


def _build(node: dict[str, Any], job: JobConfig, swept: list[str]) -> tuple[Any, str | None]:
    try:
        model = instantiate(node, "environment")
        if job.statics:
            known = (model.problem() if hasattr(model, "problem") else model).params
            for name in set(job.statics) - set(known):
                raise InputError("statics", name, f"there is no such parameter; {suggest(name, known)}")
    except InputError as error:
        if error.key.removeprefix("environment.") in swept:
            raise InputError(f"sweep axis {error.key.removeprefix('environment.')}", error.value, error.cure) from None
        raise
    except Exception:  # the user's own code: this point fails, and the rest go on
        return None, traceback.format_exc()
    return model, None


def _with_value(node: dict[str, Any], path: list[str], value: Any, key: str) -> dict[str, Any]:
    name, *rest = path
    if rest and not isinstance(node.get(name), dict):
        parts = [part for part, entry in node.items() if isinstance(entry, dict)]
        raise InputError(key, value, f"the environment has no part {name!r}; {suggest(name, parts)}")
    return {**node, name: _with_value(node[name], rest, value, key) if rest else value}


def _lookup(params: dict[str, Any], key: str) -> Any:
    value: Any = params
    for name in key.split("."):
        value = value[name]
    return value


def _params(node: dict[str, Any], built: Any) -> dict[str, Any]:
    """The config's keys, with values as the model read them, and each part under its name."""
    params: dict[str, Any] = {}
    for key, value in node.items():
        read = getattr(built, key, value)
        if isinstance(value, dict) and "_target_" in value:
            name = re.sub(r"(?<!^)([A-Z])", r"_\1", value["_target_"].rpartition(".")[2]).lower()
            params[key] = {"name": name, **_params(value, read)}
        elif key != "_target_":
            params[key] = (
                read if isinstance(read, bool | int | float | tuple) and dataclasses.is_dataclass(built) else value
            )
    return params
