"""One Hydra job, from its config to its folder of results."""

from __future__ import annotations

import contextlib
import sys
import traceback
from dataclasses import dataclass
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from contract_lab.core.errors import InputError
from contract_lab.core.status import Status
from contract_lab.reporting.deliverables import write_outputs
from contract_lab.reporting.stored import StoredError, load
from contract_lab.runner import display
from contract_lab.runner.plan import Plan, make_plan
from contract_lab.runner.schema import Figures, Tracking
from contract_lab.runner.stops import RefusalError
from contract_lab.runner.store import open_store
from contract_lab.runner.tracking import Publisher


@dataclass(frozen=True)
class JobResult:
    """What a job tells its launcher. A job never raises: that would end the other jobs of a multirun."""

    folder: Path
    root: Path | None = None  # of the multirun
    failures: int = 0
    error: str | None = None
    figures: Figures = Figures()  # noqa: RUF009
    tracking: Tracking = Tracking()  # noqa: RUF009


def run_job(config: DictConfig, multirun: bool = False) -> JobResult:
    hydra = HydraConfig.get()
    folder = Path(hydra.runtime.output_dir)
    root = Path(hydra.runtime.cwd, hydra.sweep.dir) if multirun else None
    try:
        plan = make_plan(config, hydra)  # type: ignore[arg-type]
        figures = Figures(enabled=plan.config.figures.enabled, economics=plan.wants_economics)
        return JobResult(folder, root, _run(plan, folder, figures), None, figures, plan.config.wandb)
    except (RefusalError, InputError, StoredError) as error:
        message = str(error)
    except OSError as error:
        message = f"{error.filename or folder}: {error.strerror or error}. Put that right, then run again."
    except Exception as error:  # launchers lose a job's traceback
        message = f"{type(error).__name__}: {error}. The traceback is in {folder / 'traceback.txt'}."
        with contextlib.suppress(OSError):
            (folder / "traceback.txt").write_text(traceback.format_exc(), encoding="utf-8")
    return JobResult(folder, root, error=message)


def _run(plan: Plan, folder: Path, figures: Figures) -> int:
    config, points = plan.config, plan.own_points
    is_shard = config.shards > 1
    with open_store(folder, plan.identity, plan.plain) as store, Publisher(folder, config.wandb) as publisher:
        # An exception may have been the machine's doing, so those runs are tried again.
        finished = {run for run, record in store.records.items() if record["status"] != Status.ERROR}
        pending = {point.run for point in points} - finished
        with display.Progress(folder, len(points), len(finished)) as progress:
            if pending:
                from contract_lab.runner.execute import Executor

                Executor(plan, store, progress.solved, progress.note).run(pending)
            stored = load([folder])
            drawn = figures.enabled and not is_shard  # shards are drawn together, once merged
            write_outputs(stored, folder, figures=drawn, economics=bool(figures.economics), on_progress=progress.drawn)
            progress.logging()
            tracked = publisher.finish(summaries=not is_shard)
        display.closing_table(stored, folder, tracked)
        return len(stored.failures)


def exit_code(results: list[JobResult]) -> int:
    """2 if a job could not run, 1 if a run did not converge, and otherwise 0."""
    errors = dict.fromkeys(result.error for result in results if result.error)
    for error in errors:
        print(f"Error: {error}", file=sys.stderr)
    return 2 if errors else int(any(result.failures for result in results))
