"""One Hydra job, from its config to its folder of results."""

from __future__ import annotations

import contextlib
import dataclasses
import sys
import traceback
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from contract_lab.core.errors import InputError
from contract_lab.core.status import Status
from contract_lab.core.stored_format import Record
from contract_lab.reporting.deliverables import write_outputs
from contract_lab.reporting.grouping import Study, StudyKey, studies, study_key
from contract_lab.reporting.painter import Drawn, Painter, kinds_wanted
from contract_lab.reporting.stored import Stored, StoredError, load
from contract_lab.reporting.tables import describe, flat_row
from contract_lab.runner import display
from contract_lab.runner.objective import objective_values
from contract_lab.runner.plan import Plan, make_plan
from contract_lab.runner.request import Request
from contract_lab.runner.schema import Tracking
from contract_lab.runner.stops import LauncherStop, RefusalError, launcher_signals_apart
from contract_lab.runner.store import open_store, stored_choices
from contract_lab.runner.tracking import Order, Publisher, has_reserved_run

_IN_EVERY_NAME = ("environment", "sweep", "seed")


@dataclass(frozen=True)
class JobResult:
    """What a job tells its launcher. A job never raises: that would end the other jobs of a multirun."""

    folder: Path
    root: Path | None = None  # of the multirun
    label: str = ""  # the overrides that set it apart there
    error: str | None = None
    failures: tuple[tuple[str, str], ...] = ()  # the status and description of each run that did not converge
    objective: str | tuple[str, ...] = "u1"
    values: dict[str, float] = field(default_factory=dict)  # of the objective; empty if a run lacks one
    figures: tuple[str, ...] = ()  # the kinds to draw
    tracking: Tracking = Tracking()  # noqa: RUF009


def run_job(config: DictConfig, multirun: Request | None = None) -> JobResult:
    hydra: Any = HydraConfig.get()
    folder = Path(hydra.runtime.output_dir)
    result = JobResult(folder)
    if multirun is not None:
        result = JobResult(folder, Path(hydra.runtime.cwd, hydra.sweep.dir), _label(hydra, multirun))
    try:
        with launcher_signals_apart():
            return _run(make_plan(config, hydra, stored_choices(folder)), result, Path(hydra.runtime.cwd))
    except (RefusalError, InputError, StoredError) as error:
        message = str(error)
    except LauncherStop as stop:
        message = f"the launcher stopped {folder} ({stop}) Finished runs are saved; the same command goes on."
    except OSError as error:
        message = f"{error.filename or folder}: {error.strerror or error}. Put that right, then run again."
    except Exception as error:  # launchers lose a job's traceback
        message = f"{type(error).__name__}: {error}. The traceback is in {folder / 'traceback.txt'}."
        with contextlib.suppress(OSError):
            (folder / "traceback.txt").write_text(traceback.format_exc(), encoding="utf-8")
    return dataclasses.replace(result, error=message)


def _label(hydra: Any, request: Request) -> str:
    given: Any = OmegaConf.to_container(hydra.overrides.task, resolve=False)
    telling = set(request.varied) - set(() if request.searching else _IN_EVERY_NAME)
    words = [text for text in given if text.lstrip("+~").partition("=")[0].partition("@")[0] in telling]
    return " ".join([f"#{hydra.job.num}"] * request.searching + words)  # a search may try a value twice


def _run(plan: Plan, result: JobResult, cwd: Path) -> JobResult:
    config, points, folder = plan.config, plan.own_points, result.folder
    kinds = kinds_wanted(config.figures.economics, bool(config.sweep.include))
    figures, is_shard = kinds if config.figures.enabled else (), config.shards > 1  # shards are drawn once merged
    order = Order(folder, config.wandb, result.label, alone=result.root is None)
    with open_store(folder, plan.identity, plan.plain) as store, Publisher(order, cwd) as publisher:
        # An exception may have been the machine's doing, so those runs are tried again.
        finished = {run for run, record in store.records.items() if record["status"] != Status.ERROR}
        unsolved = _Unsolved(plan, finished)
        with display.Progress(folder, len(points), len(finished)) as progress:

            def drew(study: Study, drawn: Drawn) -> None:
                if not is_shard:
                    publisher.summarise(study, drawn)
                if drawn:
                    progress.drew_one(len(unsolved.runs))

            # The small jobs of a multirun share this process's matplotlib, which is quicker than loading it for each.
            cores = 1 if result.root is not None and len(unsolved.runs) == 1 else None
            with Painter(folder / "figures", () if is_shard else figures, cores, drew) as painter:
                if pending := {point.run for point in points} - finished:
                    from contract_lab.runner.execute import Executor

                    store.on_add = lambda records: unsolved.strike(records, folder, painter)
                    Executor(plan, store, progress.solved, progress.note, kinds).run(pending)
                stored = load([folder])
                write_outputs(stored, folder, painter)
            progress.logging()
            values = objective_of(stored, config.objective) if result.root or has_reserved_run() else {}
            tracked = publisher.finish(values, bool(stored.failures))
        display.closing_table(stored, folder, tracked)
    failures = tuple(
        (run.record["status"], f"{describe(run.record)} {result.label}".strip()) for run in stored.failures
    )
    return JobResult(folder, result.root, result.label, None, failures, config.objective, values, figures, config.wandb)


class _Unsolved:
    """The runs that each study still waits for. A study is drawn as soon as it has them all."""

    def __init__(self, plan: Plan, finished: set[int]) -> None:
        self.runs: dict[StudyKey, set[int]] = {}
        for point in plan.own_points:
            self.runs.setdefault(study_key(point.sweep, point.environment), set()).update({point.run} - finished)

    def strike(self, records: list[Record], folder: Path, painter: Painter) -> None:
        keys = [study_key(record["sweep"], record["environment"]) for record in records]
        for key, record in zip(keys, records, strict=True):
            self.runs[key].discard(record["run"])
        if painter.workers and any(self.runs.values()) and not all(self.runs[key] for key in keys):
            for study in studies(load([folder]), self.runs):
                if not self.runs[study.key]:
                    painter.start(study)


def objective_of(stored: Stored, objective: str | tuple[str, ...]) -> dict[str, float]:
    return objective_values(objective, [flat_row(run.record) for run in stored.runs])


def exit_code(results: list[JobResult], tolerated: Collection[Status] = ()) -> int:
    """2 if a job could not run, 1 if a run ended in a status that is not tolerated, and otherwise 0."""
    errors = dict.fromkeys(result.error for result in results if result.error)
    for error in errors:
        print(f"Error: {error}", file=sys.stderr)
    failures = [failure for result in results for failure in result.failures]
    for status in tolerated:
        if runs := [run for ended, run in failures if ended == status]:
            display.line(f"{len(runs)} run(s) ended {status}, which does not fail this command: {'; '.join(runs)}")
    return 2 if errors else int(any(status not in tolerated for status, _ in failures))
