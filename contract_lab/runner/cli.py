"""contract-lab: check the whole request first, then hand the jobs to Hydra."""

from __future__ import annotations

import argparse
import io
import os
import secrets
import signal
import sys
import textwrap
from collections.abc import Collection
from pathlib import Path

from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from contract_lab import __version__
from contract_lab.core.errors import InputError
from contract_lab.core.process import owning_the_process
from contract_lab.core.status import Status
from contract_lab.runner.hydra_internals import Hydra, create_hydra, get_args_parser
from contract_lab.runner.mistakes import check_flags, explain
from contract_lab.runner.objective import direction_for
from contract_lab.runner.plan import forget_compositions
from contract_lab.runner.request import check_request
from contract_lab.runner.sources import BUILT_IN, FileConfigSource, forget_loaded_files, group_options
from contract_lab.runner.stops import RefusalError, Terminated, stop_on_sigterm

REFUSED = 2
SPINS = "1000"  # of an idle torch thread before it sleeps; its default 300,000 take a core from drawing and W&B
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


def paper(argv: list[str] | None = None) -> int:
    """`make paper`. The paper's budget is fixed, so a run that spends it is a finding and no failure of the command."""
    return main(["sweep=paper", "solver=paper", *(sys.argv[1:] if argv is None else argv)], [Status.BUDGET_SPENT])


def main(argv: list[str] | None = None, tolerated: Collection[Status] = ()) -> int:
    parser = argparse.ArgumentParser(parents=[get_args_parser()], add_help=False, conflict_handler="resolve")
    parser.add_argument("--version", action="version", version=f"Contract Lab {__version__}", help="Show the version")
    args, unknown = parser.parse_known_intermixed_args(argv)
    stop_on_sigterm()
    if "OMP_WAIT_POLICY" not in os.environ:  # read when torch loads
        os.environ.setdefault("GOMP_SPINCOUNT", SPINS)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal cannot show is no error
    hydra = None
    try:
        check_flags(args, unknown)
        hydra = _create_hydra(args)
        with owning_the_process():
            return _dispatch(hydra, args, parser, tolerated)
    except (RefusalError, InputError) as error:
        message = str(error)
    except (HydraException, OmegaConfBaseException) as error:
        message = explain(error, hydra, args)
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
    if args.config_dir is not None and not Path(args.config_dir).is_dir():
        raise RefusalError(f"--config-dir {args.config_dir}: there is no such folder.")
    OmegaConf.register_new_resolver("unique_suffix", _unique_suffix, use_cache=True, replace=True)
    forget_loaded_files()
    forget_compositions()
    hydra = create_hydra(args.config_path or str(BUILT_IN), args.config_dir, FileConfigSource)
    _direct_optuna()
    return hydra


def _direct_optuna() -> None:
    """Optuna's own default is to minimise, which would look for the worst contract."""
    OmegaConf.register_new_resolver("direction_for", direction_for, replace=True)
    store = ConfigStore.instance()
    if "optuna.yaml" in store.list("hydra/sweeper"):
        entry = store.load("hydra/sweeper/optuna.yaml")
        entry.node.direction = "${direction_for:${oc.select:objective,u1}}"
        store.store("optuna", entry.node, "hydra/sweeper", entry.package, entry.provider)


def _dispatch(
    hydra: Hydra, args: argparse.Namespace, parser: argparse.ArgumentParser, tolerated: Collection[Status]
) -> int:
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
        return _run(hydra, name, overrides, args.multirun, tolerated)
    return 0


def _help(hydra: Hydra, name: str, overrides: list[str]) -> None:
    print(USAGE)
    for group, options in group_options(hydra.config_loader.get_sources()).items():
        print(textwrap.fill(f"{group}: {', '.join(options)}", 110, subsequent_indent="    "))
    print("\nConfig (key=value):\n")
    hydra.show_cfg(name, overrides, "job", None)


def _run(hydra: Hydra, name: str, overrides: list[str], multirun: bool, tolerated: Collection[Status]) -> int:
    request = check_request(hydra, name, overrides, multirun)

    from contract_lab.runner import job
    from contract_lab.runner.multirun import run_all

    if request.multirun:
        return job.exit_code(run_all(hydra, name, request), tolerated)
    return job.exit_code([hydra.run(name, job.run_job, request.overrides).return_value], tolerated)
