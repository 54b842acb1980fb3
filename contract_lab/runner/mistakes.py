"""One line, with the cure, for a command that Hydra or OmegaConf cannot take."""

from __future__ import annotations

import argparse
import re

from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from contract_lab.core.errors import suggest
from contract_lab.runner.hydra_internals import Hydra
from contract_lab.runner.sources import BUILT_IN, group_options
from contract_lab.runner.stops import RefusalError

_EXTRAS = {"hydra/launcher": ("joblib", "submitit"), "hydra/sweeper": ("optuna",)}


def check_flags(args: argparse.Namespace, unknown: list[str]) -> None:
    """Refuse what Hydra's parser does not know, or would take and then ignore."""
    for text in unknown[:1]:
        key, equals, value = text.lstrip("-").partition("=")
        meant = f"{key}={value if equals else 'VALUE'}"
        cure = f"there is no such flag. To set a key, drop the hyphens: {meant}"
        raise RefusalError(f"{text}: {cure} (in a W&B sweep file, use ${{args_no_hyphens}}).")
    if args.experimental_rerun is not None:
        cure = (
            "a job keeps no pickle. Run it again with --config-path FOLDER --config-name config hydra.run.dir=FOLDER."
        )
        raise RefusalError(f"--experimental-rerun {args.experimental_rerun}: {cure}")
    commands = [name for name in ("run", "multirun", "cfg", "info", "shell_completion") if getattr(args, name)]
    if len(commands) > 1 and commands[:2] != ["multirun", commands[-1]]:
        raise RefusalError(f"--{' and --'.join(commands).replace('_', '-')}: give one of these.")
    for name in ("resolve", "package"):
        if getattr(args, name) and not (args.cfg or args.help):
            raise RefusalError(f"--{name} acts only with --cfg; add --cfg job, or drop it.")


def explain(error: Exception, hydra: Hydra | None, args: argparse.Namespace) -> str:
    """One line for an error of Hydra or OmegaConf, with the nearest known name where one was misspelt."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, RefusalError):
            return str(cause)
        cause = cause.__cause__ or cause.__context__
    lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [str(error.__cause__)]
    if hydra is not None and isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, option = error.missing_cfg_file.rpartition("/")
        if (extra := option.split("_")[0]) in _EXTRAS.get(group, ()):
            return f"{group}={option} is not installed; in the clone, run pip install '.[{extra}]'."
        if group.startswith("sweep"):
            group, option = "sweep", error.missing_cfg_file.removeprefix("sweep/")
        options = group_options(hydra.config_loader.get_sources()).get(group) or hydra.config_loader.get_group_options(
            group
        )
        return f"{group or 'config'}={option}: there is no such file; {suggest(option, options)}"
    if hydra is not None and (unknown := re.search(r"Could not override '([^']+)'", lines[0])):
        return _unknown_key(unknown[1], hydra, args)
    if where := getattr(error, "full_key", None):
        return f"{where}: {lines[0]}"
    if hasattr(error, "override"):
        return f"{error.override}: this cannot be read ({lines[0]}); write key=value, with quotes round odd text."
    return " ".join(lines[:2])


def _unknown_key(key: str, hydra: Hydra, args: argparse.Namespace) -> str:
    given = next((text for text in args.overrides if text.partition("=")[0] == key), key)
    groups = list(group_options(hydra.config_loader.get_sources()))
    if key.startswith("environment/") and (BUILT_IN / key).is_dir():
        return f"{given}: the chosen environment has no such part; it belongs to moral_hazard or coupled_tasks."
    if key.partition("@")[0] in groups:
        return f"{given}: this group is not among the defaults, so put a plus in front: +{given}"
    if key.startswith(("sweep.grid.", "sweep.paired.")):
        return f"{given}: to add an axis, put a plus in front: +{given}"
    try:
        choices = [text for text in args.overrides if text.partition("=")[0] in groups]
        node = hydra.config_loader.load_configuration(args.config_name or "config", choices, RunMode.MULTIRUN)
    except (HydraException, OmegaConfBaseException):
        return f"{given}: there is no such key; {suggest(key, groups)}"
    path = key.split(".")
    while len(path) > 1 and path[0] in node and isinstance(node[path[0]], DictConfig):
        node = node[path.pop(0)]
    known = [str(name) for name in node if name != "_target_"] + (groups if "." not in key else [])
    return f"{given}: there is no such key; {suggest(path[0], set(known))}"
