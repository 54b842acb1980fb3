"""Run a multirun through Hydra's sweeper, merge its shards, and write one report for all its jobs."""

from __future__ import annotations

import functools
import sys
from collections.abc import Sequence
from pathlib import Path

import yaml
from hydra.core.utils import JobReturn
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from contract_lab.reporting.deliverables import write_outputs
from contract_lab.reporting.painter import Painter
from contract_lab.reporting.stored import load, read_manifest
from contract_lab.runner import display
from contract_lab.runner.hydra_internals import Hydra, Launch, launches_through
from contract_lab.runner.job import JobResult, objective_of, run_job
from contract_lab.runner.objective import names_in
from contract_lab.runner.request import Request
from contract_lab.runner.stops import RefusalError
from contract_lab.runner.store import open_store
from contract_lab.runner.tracking import Order, Publisher, has_reserved_run


def run_all(hydra: Hydra, name: str, request: Request) -> list[JobResult]:
    results: list[JobResult] = []
    try:
        with launches_through(lambda launch: functools.partial(_launch, launch, results)):
            hydra.multirun(name, functools.partial(run_job, multirun=request), request.overrides)
    except ValueError:  # how Optuna ends a search in which no trial counted
        if not request.searching or not results or any(result.values for result in results):
            raise
    except RuntimeError as error:  # its grid sampler raises this when the very last trial is a failed one
        if "Study.stop" not in str(error):
            raise
        display.line("Note: the grid's last trial failed, so Optuna names no best one; summary.csv has every trial.")
    if finished := [result for result in results if not result.error]:
        if request.searching or len(finished) == len(results):
            _conclude(finished)
        if request.searching:
            _report_search(finished)
    return results


def _launch(
    launch: Launch, results: list[JobResult], job_overrides: Sequence[Sequence[str]], initial_job_idx: int
) -> Sequence[JobReturn]:
    """Keep each job's result, and hand the sweeper its objective: a number, a list, or None for a failed trial."""
    print(f"Launching {len(job_overrides)} job(s).", file=sys.stderr)
    try:
        returns = launch(job_overrides, initial_job_idx=initial_job_idx)
    except (RefusalError, HydraException, OmegaConfBaseException, OSError):
        raise
    except Exception as error:  # a worker was killed, or the cluster refused the jobs
        reason = f"{type(error).__name__}: {' '.join(str(error).split())[:400]}"
        cure = "Finished runs are saved; the same command with the same hydra.sweep.dir goes on."
        raise RefusalError(f"the launcher failed ({reason}). {cure}") from None
    for returned in returns:
        results.append(returned.return_value)
        values = list(results[-1].values.values())
        returned.return_value = values[0] if len(values) == 1 else values or None
    return returns


def _report_search(results: list[JobResult]) -> None:
    first = results[0]
    if not any(result.values for result in results):
        cure = "a trial counts if its runs converge and its summary.csv has that column."
        raise RefusalError(f"objective={','.join(names_in(first.objective))}: no trial gave a value; {cure}")
    if first.root is not None and (path := first.root / "optimization_results.yaml").exists():
        found = yaml.safe_load(path.read_bytes())
        best = " ".join(f"{key}={value}" for key, value in found.get("best_params", {}).items())
        value = (
            f"{names_in(first.objective)[0]} = {found['best_value']:.7g} at {best}; " if "best_value" in found else ""
        )
        display.line(f"Best     {value}see {path}")


def _conclude(results: list[JobResult]) -> None:
    first = results[0]
    assert first.root is not None
    sharded: dict[str, list[JobResult]] = {}
    for result in results:
        if (manifest := read_manifest(result.folder))["shards"] > 1:
            sharded.setdefault(manifest["fingerprint"], []).append(result)
    tracked = None
    for number, shards in enumerate(sharded.values()):
        tracked = _merge(shards, first.root if len(sharded) == 1 else first.root / f"merged-{number}")
    stored = load([result.folder for result in results])
    if len(sharded) != 1:
        with Painter(first.root / "figures", first.figures) as painter:
            write_outputs(stored, first.root, painter)
    if has_reserved_run():
        with Publisher(Order(first.folder, first.tracking, points=False, alone=True), Path.cwd()) as publisher:
            tracked = publisher.finish(objective_of(stored, first.objective), bool(stored.failures))
    display.closing_table(stored, first.root, tracked)


def _merge(shards: list[JobResult], folder: Path) -> str:
    """The shards' runs as one job's folder. Returns where its summaries were logged."""
    first = shards[0]
    manifest, parts = read_manifest(first.folder), load([shard.folder for shard in shards])
    identity = {key: value for key, value in manifest.items() if key not in ("format_version", "id", "versions")}
    identity |= {"shard": 0, "shards": 1, "runs": manifest["total_runs"]}
    config = yaml.safe_load((first.folder / "config.yaml").read_bytes()) | {"shards": 1, "shard": None}
    order = Order(folder, first.tracking, first.label, points=False)
    with open_store(folder, identity, config) as store, Publisher(order, Path.cwd()) as publisher:
        for run in parts.runs:
            if name := run.record.get("traceback"):
                store.write(name, (run.folder / name).read_bytes())
        store.add(
            [run.record for run in parts.runs], {run.record["run"]: run.history for run in parts.runs if run.history}
        )
        with Painter(folder / "figures", first.figures, on_drawn=publisher.summarise) as painter:
            write_outputs(load([folder]), folder, painter)
        return publisher.finish({}, bool(parts.failures))
