"""contract-lab: check the whole request first, then hand the jobs to Hydra."""

from __future__ import annotations

import argparse
import functools
import io
import re
import secrets
import signal
import sys
import textwrap
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path, get_args_parser
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from contract_lab.core.errors import InputError, suggest
from contract_lab.runner.plan import forget_compositions, make_plan
from contract_lab.runner.sources import BUILT_IN, group_options, install_source, refuse_hidden_files
from contract_lab.runner.stops import RefusalError, Terminated, stop_on_sigterm

REFUSED = 2
MAX_JOBS = 10_000
USAGE = """Contract Lab finds the best incentive contract when the agent's action is hidden.

  contract-lab environment=logistic environment.c=0.1      one model
  contract-lab sweep=logistic/c solver=paper               one figure of the paper
  contract-lab sweep=paper                                 all 42
  contract-lab -m environment.r=0.1,1,10 seed=0,1          a multirun
  contract-lab --config-dir my_conf environment=mine       your own files
  contract-lab hydra.run.dir=FOLDER ...                    resume what FOLDER holds
  contract-lab --hydra-help                                Hydra's own flags

Groups (group=option):
"""


def main(argv: list[str] | None = None) -> int:
    parser = get_args_parser()
    args = parser.parse_intermixed_args(argv)
    stop_on_sigterm()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal cannot show is no error
    hydra = None
    try:
        hydra = _create_hydra(args)
        return _dispatch(hydra, args, parser)
    except (RefusalError, InputError) as error:
        message = str(error)
    except (HydraException, OmegaConfBaseException) as error:
        message = _explain(error, hydra, args)
    except OSError as error:
        message = f"{error.filename or 'the output folder'}: {error.strerror or error}. Put that right, then run again."
    except (KeyboardInterrupt, Terminated) as stop:
        print("Stopped. Finished runs are saved; the same command with the same folder goes on.", file=sys.stderr)
        return 128 + (signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT)
    print(f"Error: {message}", file=sys.stderr)
    return REFUSED


def _unique_suffix() -> str:
    return secrets.token_hex(3)


def _create_hydra(args: argparse.Namespace) -> Hydra:
    version.setbase("1.3")
    OmegaConf.register_new_resolver("unique_suffix", _unique_suffix, use_cache=True, replace=True)
    GlobalHydra.instance().clear()
    install_source()
    forget_compositions()
    search_path = create_config_search_path(str(Path(args.config_path or BUILT_IN).absolute()))
    if args.config_dir is not None:
        if not Path(args.config_dir).is_dir():
            raise RefusalError(f"--config-dir {args.config_dir}: there is no such folder.")
        folder = f"file://{Path(args.config_dir).absolute()}"
        search_path.prepend("command-line", folder, SearchPathQuery(provider="schema"))
    return Hydra.create_main_hydra2("contract-lab", search_path)


def _dispatch(hydra: Hydra, args: argparse.Namespace, parser: argparse.ArgumentParser) -> int:
    name, overrides = args.config_name or "config", list(args.overrides)
    if args.help:
        _help(hydra, name, overrides)
    elif args.hydra_help:
        hydra.hydra_help(name, parser, args)
    elif args.cfg:
        hydra.show_cfg(name, overrides, args.cfg, args.package, args.resolve)
    elif args.info:
        hydra.show_info(args.info, name, overrides)
    elif args.shell_completion:
        hydra.shell_completion(name, overrides)
    else:
        return _run(hydra, name, overrides, args.multirun)
    return 0


def _help(hydra: Hydra, name: str, overrides: list[str]) -> None:
    print(USAGE)
    for group, options in group_options(hydra.config_loader.get_sources()).items():
        print(textwrap.fill(f"{group}: {', '.join(options)}", 110, subsequent_indent="    "))
    print("\nConfig (key=value):\n")
    hydra.show_cfg(name, overrides, "job", None)


def _run(hydra: Hydra, name: str, overrides: list[str], multirun: bool) -> int:
    loader = hydra.config_loader
    first = loader.load_configuration(name, overrides, RunMode.MULTIRUN, validate_sweep_overrides=False)
    multirun = multirun or first.hydra.mode == RunMode.MULTIRUN
    parsed = OverridesParser.create().parse_overrides(overrides)
    if multirun:
        given = [f"{key}={value}" for key, value in (first.hydra.sweeper.get("params") or {}).items()]
        parsed = OverridesParser.create().parse_overrides(given) + parsed
        _check_job_count(parsed)
        jobs = BasicSweeper.split_arguments([x for x in parsed if not x.is_hydra_override()], None)[0]
        shards = {_checked(hydra, loader.load_configuration(name, job, RunMode.RUN)) for job in jobs}
        if len(shards) > 1:
            raise RefusalError("shards differs between the jobs; give it one value.")
        if (count := shards.pop()) > 1:
            overrides.append(f"shard=range({count})")
    else:
        _check_single(first, parsed)
        if _checked(hydra, first) > 1:
            raise RefusalError(f"shards={first.shards} makes several jobs; add -m, or pick one with shard=0.")

    from contract_lab.runner import job
    from contract_lab.runner import multirun as many

    if multirun:
        print(
            f"Launching {len(jobs) * count} job(s) with the {first.hydra.runtime.choices['hydra/launcher']} launcher.",
            file=sys.stderr,
        )
        returns = hydra.multirun(name, functools.partial(job.run_job, multirun=True), overrides)
        return many.conclude([result.return_value for batch in returns for result in batch])
    return job.exit_code([hydra.run(name, job.run_job, overrides).return_value])


def _checked(hydra: Hydra, config: DictConfig) -> int:
    """Refuse a bad job. Returns the number of shards into which it is still to be split."""
    plan = make_plan(config, config.hydra)
    refuse_hidden_files(hydra.config_loader.get_sources())
    return plan.config.shards if plan.config.shard is None else 1


def _check_job_count(parsed: list[Any]) -> None:
    count = 1
    for override in parsed:
        if override.is_discrete_sweep():
            count *= sum(1 for _ in zip(range(MAX_JOBS + 1), override.sweep_string_iterator(), strict=False))
    if count > MAX_JOBS:
        raise RefusalError(f"the multirun passes the limit of {MAX_JOBS:,} jobs; put the values in a sweep's grid.")


def _check_single(config: DictConfig, parsed: list[Any]) -> None:
    for override in parsed:
        if override.is_sweep_override():
            cure = "add -m to run each; write a decimal point, not a comma; or put a vector in brackets."
            raise RefusalError(f"{override.input_line} gives several values: {cure}")
    launcher = config.hydra.runtime.choices["hydra/launcher"]
    if launcher != "basic":
        raise RefusalError(f"hydra/launcher={launcher} acts only on a multirun, so this would run here; add -m.")


def _explain(error: Exception, hydra: Hydra | None, args: argparse.Namespace) -> str:
    """One line for an error of Hydra or OmegaConf, with the nearest known name where one was misspelt."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, RefusalError):
            return str(cause)
        cause = cause.__cause__ or cause.__context__
    lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [str(error.__cause__)]
    if hydra is not None and isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, option = error.missing_cfg_file.rpartition("/")
        if group == "hydra/launcher" and option.startswith(("joblib", "submitit")):
            return (
                f"hydra/launcher={option} is not installed; in the clone, run pip install '.[{option.split('_')[0]}]'."
            )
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
    if key in groups:
        return f"{given}: the chosen environment has no such part; it belongs to moral_hazard or coupled_tasks."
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
