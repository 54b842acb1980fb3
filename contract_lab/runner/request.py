"""Check every job of a command before any of them starts. Nothing here imports torch."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import IntervalSweep, Override
from hydra.types import RunMode
from omegaconf import DictConfig

from contract_lab.runner.hydra_internals import Hydra, basic_jobs, has_basic_sweeper
from contract_lab.runner.plan import make_plan
from contract_lab.runner.sources import refuse_hidden_files
from contract_lab.runner.stops import RefusalError

MAX_JOBS = 10_000


@dataclass(frozen=True)
class Request:
    overrides: list[str]  # for Hydra
    multirun: bool = False
    varied: tuple[str, ...] = ()  # the keys in which the jobs differ
    searching: bool = False  # a sweeper picks the jobs as it goes, from their objective


def check_request(hydra: Hydra, name: str, overrides: list[str], multirun: bool) -> Request:
    loader = hydra.config_loader
    first = loader.load_configuration(name, overrides, RunMode.MULTIRUN, validate_sweep_overrides=False)
    parser = OverridesParser.create(config_loader=loader)
    if not multirun and first.hydra.mode != RunMode.MULTIRUN:
        _check_single(first, parser.parse_overrides(overrides))
        if _shards_left(hydra, first, None) > 1:
            raise RefusalError(f"shards={first.shards} makes several jobs; add -m, or pick one with shard=0.")
        return Request([*overrides, "hydra.mode=RUN"])

    in_files = [f"{key}={value}" for key, value in (first.hydra.sweeper.get("params") or {}).items()]
    parsed = [x for x in parser.parse_overrides(in_files + overrides) if not x.is_hydra_override()]
    searching = not has_basic_sweeper(first)
    jobs = [[_typical(x) for x in parsed]] if searching else _every_job(parsed)
    shards = {_shards_left(hydra, loader.load_sweep_config(first, job), number) for number, job in enumerate(jobs)}
    if len(shards) > 1:
        raise RefusalError("shards differs between the jobs; give it one value.")
    if (count := shards.pop()) > 1 and searching:
        raise RefusalError(f"shards={count}: a search needs each trial in one job; drop it, and raise its n_jobs.")
    varied = tuple(x.key_or_group for x in parsed if x.is_sweep_override())
    split = [f"shard=range({count})"] * (count > 1)
    return Request([*overrides, *split, "hydra.mode=MULTIRUN"], True, varied, searching)


def _shards_left(hydra: Hydra, config: DictConfig, number: int | None) -> int:
    """Refuse a bad job. Returns the number of shards into which it is still to be split."""
    holder, node = HydraConfig.instance(), config.hydra
    before = holder.cfg
    try:  # ${hydra:...} reads what the launcher will have set
        if number is not None:
            node.job.num, node.job.id = number, str(number)
        node.runtime.output_dir = str(Path.cwd())
        holder.set_config(config)
        plan = make_plan(config, node)
    finally:
        holder.cfg = before
    refuse_hidden_files(hydra.config_loader.get_sources())
    return plan.config.shards if plan.config.shard is None else 1


def _every_job(parsed: list[Override]) -> list[list[str]]:
    count = 1
    for override in parsed:
        if override.is_interval_sweep():
            raise RefusalError(f"{override.input_line}: an interval needs a search; add hydra/sweeper=optuna.")
        if override.is_discrete_sweep():
            count *= sum(1 for _ in itertools.islice(override.sweep_string_iterator(), MAX_JOBS + 1))
            if not count:
                raise RefusalError(f"{override.input_line} gives no values; --help lists each group's options.")
    if count > MAX_JOBS:
        raise RefusalError(f"the multirun passes the limit of {MAX_JOBS:,} jobs; put the values in a sweep's grid.")
    return basic_jobs(parsed)


def _typical(override: Override) -> str:
    """One value that a search might try. A trial at a value that the model refuses only fails."""
    if not override.is_sweep_override():
        return str(override.input_line)
    span = override.value()
    if isinstance(span, IntervalSweep) and span.start is not None and span.end is not None:
        return f"{override.get_key_element()}={type(span.start)((span.start + span.end) / 2)}"
    return f"{override.get_key_element()}={next(iter(override.sweep_string_iterator()), '')}"


def _check_single(config: DictConfig, parsed: list[Override]) -> None:
    for override in parsed:
        if override.is_sweep_override():
            cure = "add -m to run each; write a decimal point, not a comma; or put a vector in brackets."
            raise RefusalError(f"{override.input_line} gives several values: {cure}")
    for group in ("hydra/launcher", "hydra/sweeper"):
        if (chosen := config.hydra.runtime.choices[group]) != "basic":
            raise RefusalError(f"{group}={chosen} acts only on a multirun, so this would run once, here; add -m.")
