"""The process that logs a job's stored results to W&B: one run for each point, and one for each sweep's summary.

It follows the folder until a line on standard input says that the job is done, and ends at once if its parent dies.
"""

from __future__ import annotations

import hashlib
import json
import os
import sys
import threading
from pathlib import Path
from typing import Any

import wandb

from contract_lab.core.stored_format import METRICS
from contract_lab.reporting.grouping import studies
from contract_lab.reporting.stored import RESULTS, Run, Stored, load, read_manifest
from contract_lab.reporting.tables import describe, flat_row
from contract_lab.runner.tracking import LEDGER

STEP = "outer_step"
MAX_TABLE_ROWS = 200_000


class Logger:
    def __init__(self, request: dict[str, Any]) -> None:
        self.request, self.folder = request, Path(request["folder"])
        self.manifest, self.ledger = read_manifest(self.folder), self.folder / LEDGER
        self.logged = set(self.ledger.read_text().split()) if self.ledger.exists() else set()
        self.settings = wandb.Settings(
            silent=True,
            console="off",
            disable_git=True,
            save_code=False,
            x_disable_stats=True,
            x_disable_meta=True,
            x_disable_machine_info=True,
            x_save_requirements=False,
            init_timeout=request["timeout"],
        )

    def _key(self, *parts: Any) -> str:
        return hashlib.sha256(repr((self.manifest["id"], *parts)).encode()).hexdigest()[:16]

    def _open(self, key: str, name: str, group: str, job_type: str, config: dict[str, Any]) -> Any:
        request = self.request
        return wandb.init(
            id=key,
            name=name[:128],
            group=group[:128],
            job_type=job_type,
            config=config,
            dir=self.folder,
            project=request["project"],
            entity=request["entity"],
            mode=request["mode"],
            resume="allow" if request["mode"] == "online" else None,
            reinit="create_new",
            settings=self.settings,
        )

    def _close(self, run: Any, key: str, failed: bool) -> None:
        run.finish(exit_code=int(failed))
        self.logged.add(key)
        with self.ledger.open("a") as ledger:
            ledger.write(key + "\n")

    def log_points(self, stored: Stored) -> None:
        if self.request["points"] and self.manifest["total_runs"] <= self.request["max_runs"]:
            for run in stored.runs:
                key = self._key(run.record["run"], run.record["status"])
                if key not in self.logged:
                    self._log_point(run, key)

    def _log_point(self, stored: Run, key: str) -> None:
        record = stored.record
        config = {name: record[name] for name in ("environment", "sweep", "seed", "params")} | self.manifest["method"]
        run = self._open(key, describe(record), record["sweep"] or record["environment"], "run", config)
        run.define_metric(STEP)
        for name in METRICS:
            run.define_metric(name, step_metric=STEP)
            run.define_metric(f"abs_{name}", step_metric=STEP)
        history = stored.history.get("metrics", {})
        for row in zip(*history.values(), strict=True):
            run.log(
                {STEP if name == "step" else name: x for name, x in zip(history, row, strict=True) if x is not None}
            )
        run.summary.update({name: record[name] for name in ("status", "u1", "u2", "error") if name in record})
        self._close(run, key, record["status"] != "converged")

    def log_summaries(self, stored: Stored) -> None:
        for study in studies(stored):
            key = self._key(study.name, [run.record["status"] for run in study.runs])
            if study.runs[0].record["sweep"] is None or key in self.logged:
                continue
            run = self._open(
                key, f"{study.name} summary", study.name, "summary", {"sweep": study.name, **self.manifest["method"]}
            )
            rows = [flat_row(entry.record) for entry in study.runs[:MAX_TABLE_ROWS]]
            columns: list[Any] = list(dict.fromkeys(name for row in rows for name in row))
            table = wandb.Table(
                columns=columns, data=[[row.get(name) for name in columns] for row in rows], allow_mixed_types=True
            )
            figures = {"figure": self.folder / f"figures/{study.slug}.png"}
            figures |= {
                kind: self.folder / f"figures/economics/{study.slug}.{kind}.png"
                for kind in ("optimum", "wage", "agent")
            }
            run.log(
                {"summary": table} | {name: wandb.Image(str(path)) for name, path in figures.items() if path.exists()}
            )
            self._close(run, key, False)


def main() -> None:
    logger, done = Logger(json.loads(sys.argv[1])), threading.Event()
    last_word: list[bytes] = []

    def listen() -> None:
        while word := os.read(0, 64):
            last_word.append(word)
            done.set()
        os.killpg(0, 9)  # the job is gone; its next start logs what is left

    threading.Thread(target=listen, daemon=True).start()
    results, seen = logger.folder / RESULTS, 0
    following = logger.manifest["total_runs"] <= logger.request["max_runs"]
    while not done.wait(0.2):
        if following and results.exists() and results.stat().st_mtime_ns != seen:
            seen = results.stat().st_mtime_ns
            logger.log_points(load([logger.folder]))
    stored = load([logger.folder])
    logger.log_points(stored)
    if last_word[0].startswith(b"summaries"):
        logger.log_summaries(stored)
    wandb.teardown()


if __name__ == "__main__":
    main()
