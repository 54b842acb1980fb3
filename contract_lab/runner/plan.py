"""From a composed config to the checked list of runs. Nothing here imports torch."""

from __future__ import annotations

import re
import sys
import traceback
from dataclasses import dataclass
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from contract_lab.core.errors import InputError, suggest
from contract_lab.runner.data_files import SAVED_KEY, DataFiles
from contract_lab.runner.fingerprint import fingerprint, method_of
from contract_lab.runner.interpolation import Resolved, escaped
from contract_lab.runner.parameters import described_model, given_parameters, solved_table, unstated_parameters
from contract_lab.runner.schema import JobConfig, job_config
from contract_lab.runner.sweeps import axes_of, check_size, positions
from contract_lab.runner.user_code import code_digest, sources_of
from contract_lab.runner.variants import build_environment, refuse_varying, table_digest

Choices = dict[str, str | None]  # the names of the files that gave the environment and the sweep
Part = tuple[Resolved, Choices]  # one sweep of a job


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
    stated: Any  # what is solved: the model, with any scenarios or types that the config gives it
    failure: str | None = None

    def described(self) -> dict[str, Any]:
        where = {"run": self.run, "environment": self.environment, "sweep": self.sweep, "seed": self.seed}
        where |= {"params": given_parameters(self.node, self.model), "axes": self.axes}
        where |= solved_table(self.model, self.stated is not self.model)
        defaults = unstated_parameters(self.node, self.model)
        return where | {"defaults": defaults} if defaults else where


@dataclass(frozen=True)
class Plan:
    config: JobConfig
    plain: dict[str, Any]  # for config.yaml, which states the same job by itself
    choices: Choices
    points: list[Point]  # of every shard
    files: dict[str, str]  # the full path of each file that the config names by a relative one

    @property
    def own_points(self) -> list[Point]:
        """A shard takes a contiguous slice, which keeps its batches large."""
        count, shards, shard = len(self.points), self.config.shards, self.config.shard or 0
        return self.points[count * shard // shards : count * (shard + 1) // shards]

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
            "sources": sources_of([*nodes, self.plain["solver"]], self.files)
            | table_digest(x.stated for x in self.points),
            "shard": config.shard or 0,
            "shards": config.shards,
            "runs": len(self.own_points),
            "total_runs": len(self.points),
            "method": self.method,
            "choices": self.choices,
            "models": {name: described_model(x.node) for name, x in {x.environment: x for x in self.points}.items()},
        }


_composed: dict[tuple[str, ...], DictConfig] = {}  # composing takes a tenth of a second, and is asked for twice


def forget_compositions() -> None:
    _composed.clear()


def make_plan(config: DictConfig, hydra: DictConfig, known_as: Choices | None = None) -> Plan:
    """Raises `InputError` for anything wrong with any point. `known_as` names a config that was read from one file."""
    if hydra.runtime.cwd not in sys.path:
        sys.path.append(hydra.runtime.cwd)  # a console script does not look there for a user's _target_
    given: Any = OmegaConf.to_container(hydra.overrides.task, resolve=False)
    overrides = [text for text in given if not re.match(r"\+*(sweep|sweep\.include|shard)=", text)]
    own, choices = Resolved(config), _choices(hydra)
    if known_as is not None and choices["environment"] is None:
        choices = known_as
    job = job_config(own.plain)
    included = {name: _included(name, own, job, hydra, overrides) for name in job.sweep.include}
    points: list[Point] = []
    files = DataFiles(hydra.runtime.cwd, config.get(SAVED_KEY, {}), overrides)
    for part in [included[name] for name in job.sweep.include] or [(own, choices)]:
        _add_points(points, *part, overrides, job.sweep.seeds, files)
    if job.shards > len(points):
        raise InputError("shards", job.shards, f"the job has {len(points)} run(s); use no more shards than that.")
    plain = own.to_save()
    if included:
        plain["sweep"]["included"] = {name: _written_out(*part) for name, part in included.items()}
    if files.found:
        plain[SAVED_KEY] = {path: escaped(place) for path, place in files.found.items()}
    return Plan(job, plain, choices, points, files.found)


def _choices(hydra: DictConfig) -> Choices:
    return {group: hydra.runtime.choices.get(group) for group in ("environment", "sweep")}


def _written_out(part: Resolved, choices: Choices) -> dict[str, Any]:
    """Escaped once more, since its interpolations point into itself and not into the file that holds it."""
    saved = part.to_save()
    return escaped({"choices": choices} | {key: saved[key] for key in ("environment", "sweep", "seed")})


def _included(name: str, own: Resolved, job: JobConfig, hydra: DictConfig, overrides: list[str]) -> Part:
    if job.sweep.grid or job.sweep.paired:
        raise InputError("sweep.include", job.sweep.include, "a sweep has either axes or other sweeps; keep one.")
    if job.sweep.included is not None:
        return _read_back(name, own, job.sweep.included, overrides)
    key = (hydra.job.config_name, name, *overrides)
    if key not in _composed:
        loader = GlobalHydra.instance().config_loader()
        _composed[key] = loader.load_configuration(key[0], [*overrides, f"sweep='{name}'"], RunMode.RUN)
    part = Resolved(_composed[key])
    other = job_config(part.plain)
    if other.sweep.include or (other.solver, other.crn) != (job.solver, job.crn):
        cure = "an included sweep may not include others, nor differ in solver or crn; run it with -m sweep=a,b."
        raise InputError("sweep.include", name, cure)
    return part, _choices(_composed[key].hydra)


def _read_back(name: str, own: Resolved, included: dict[str, Any], overrides: list[str]) -> Part:
    for key, _, value in (text.lstrip("+~").partition("=") for text in overrides):
        if re.match(r"environment|seed$|sweep\.(?!included)", key):
            raise InputError(key, value, "this config writes each of its sweeps out; edit them under sweep.included.")
    if name not in included:
        raise InputError("sweep.include", name, f"sweep.included does not hold it; {suggest(name, included)}")
    written = dict(included[name])
    choices = written.pop("choices")
    return Resolved(OmegaConf.create(escaped(own.plain | {"sweep": None}) | written)), choices


def _add_points(
    points: list[Point],
    config: Resolved,
    choices: Choices,
    overrides: list[str],
    seeds: tuple[int, ...] | None,
    files: DataFiles,
) -> None:
    job = job_config(config.plain)
    axes = axes_of(job.sweep)
    swept = [name for axis in axes for name in axis[0]]
    for text in overrides:
        key, _, value = text.lstrip("+").partition("=")
        if key.removeprefix("environment.") in swept and key.startswith("environment."):
            raise InputError(key, value, "the sweep sets this key; change the sweep's axis instead.")
    environment = str(choices["environment"] or job.environment.get("_target_"))
    name = job.sweep.name if job.sweep.name is not None else choices["sweep"]
    if name is None and axes:
        name = f"{environment}/{'_'.join(swept)}"
    sweep = None if name is None else str(name)
    for position in positions(axes):
        values, built = {key: value for setting in position for key, value in setting.items()}, None
        for seed in job.sweep.seeds or seeds or [job.seed]:
            node = config.environment_at(values, seed)
            if node != built:
                built, (model, stated, failure) = node, _build(files.located(node), job, swept)
                params = given_parameters(node, model)
                where = [{key: _lookup(params, key) for key in setting} for setting in position]
            points.append(Point(len(points), sweep, environment, node, where, seed, model, stated, failure))
    check_size(len(points))


def _build(node: dict[str, Any], job: JobConfig, swept: list[str]) -> tuple[Any, Any, str | None]:
    try:
        model, stated = build_environment(node)
        refuse_varying(stated, "sweep", swept)
        refuse_varying(stated, "statics", job.statics)
        if job.statics:
            known = (stated.problem() if hasattr(stated, "problem") else stated).params
            for name in set(job.statics) - set(known):
                raise InputError("statics", name, f"there is no such parameter; {suggest(name, known)}")
    except InputError as error:
        if error.key.removeprefix("environment.") in swept:
            raise InputError(f"sweep axis {error.key.removeprefix('environment.')}", error.value, error.cure) from None
        raise
    except Exception:  # the user's own code: this point fails, and the rest go on
        return None, None, traceback.format_exc()
    return model, stated, None


def _lookup(params: dict[str, Any], key: str) -> Any:
    value: Any = params
    for name in key.split("."):
        value = value[name]
    return value
