"""The process that logs a job's stored results to W&B: one run for each point, and one for each sweep's summary.

It follows the folder and the job's messages on standard input, and ends at once if its parent dies.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
import os
import queue
import sys
import threading
from pathlib import Path
from typing import Any

import wandb
import yaml

from contract_lab.core.stored_format import METRICS
from contract_lab.reporting.grouping import study_key
from contract_lab.reporting.stored import RESULTS, Run, Stored, load, read_manifest
from contract_lab.reporting.tables import describe, flat_row
from contract_lab.runner.destination import Destination, find_destination
from contract_lab.runner.tracking import LEDGER, Order

STEP_KEY = "outer_step"
_SUMMARISED = ("status", "u1", "u2", "each_u1", "error")  # the keys of a record that its run's summary shows
MAX_TABLE_ROWS = 200_000
MAX_NAME = 128  # W&B's limit on a name and a group
_QUIET: dict[str, Any] = {
    "silent": True,
    "console": "off",
    "disable_git": True,
    "save_code": False,
    "x_disable_stats": True,
    "x_disable_meta": True,
    "x_disable_machine_info": True,
    "x_save_requirements": False,
}


@dataclasses.dataclass(frozen=True)
class Reserved:
    """The one run that `wandb agent` expects of a command. Left in the environment, its id would go to every run."""

    run_id: str
    sweep_id: str | None
    config: dict[str, Any]  # the values that the sweep chose

    @classmethod
    def take(cls) -> Reserved | None:
        names = ("RUN_ID", "SWEEP_ID", "SWEEP_PARAM_PATH", "RESUME", "LAUNCH")
        run_id, sweep_id, path, *_ = [os.environ.pop(f"WANDB_{name}", None) for name in names]
        chosen = yaml.safe_load(Path(path).read_bytes()) if path and Path(path).is_file() else {}
        config = {key: entry["value"] for key, entry in chosen.items() if isinstance(entry, dict)}
        return cls(run_id, sweep_id, config) if run_id else None


class Logger:
    def __init__(self, order: Order, place: Destination, reserved: Reserved | None) -> None:
        self.order, self.place, self.reserved = order, place, reserved if order.alone else None
        self.manifest, self.ledger = read_manifest(order.folder), order.folder / LEDGER
        entries = [line.partition(" ") for line in self.ledger.read_text().splitlines()] if self.ledger.exists() else []
        self.logged = {key for key, _, mark in entries if mark in place.marks()}
        self.logs_points = order.points and self.manifest["total_runs"] <= order.settings.max_runs
        self.is_one_run = self.logs_points and order.alone and self.manifest["total_runs"] == 1
        self.stored, self.read_at = Stored([]), 0

    def refresh(self) -> bool:
        """Read the results again if they have changed, and say whether they had."""
        results = self.order.folder / RESULTS
        state = results.stat() if results.exists() else None
        if state is None or (stamp := hash((state.st_mtime_ns, state.st_size))) == self.read_at:
            return False
        self.stored, self.read_at = load([self.order.folder]), stamp
        return True

    def _key(self, *parts: Any) -> str:
        return hashlib.sha256(repr((self.manifest["id"], *parts)).encode()).hexdigest()[:16]

    def _name(self, own: str, is_only: bool) -> str:
        """WANDB_NAME names a command's only run, and otherwise goes before each name. A long name keeps both ends."""
        given = os.environ.get("WANDB_NAME")
        name = given if given and is_only else " ".join(filter(None, (given, own, self.order.label)))
        digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:6]
        return name if len(name) <= MAX_NAME else f"{name[:60]}…{digest}…{name[-60:]}"

    def _open(self, key: str, name: str, group: str, job_type: str, config: dict[str, Any]) -> Any:
        place, reserved = self.place, self.reserved if self.reserved and self.reserved.run_id == key else None
        settings = wandb.Settings(**_QUIET, init_timeout=self.order.settings.timeout)
        if reserved is not None:
            settings.sweep_id, config = reserved.sweep_id, config | reserved.config
        return wandb.init(
            id=key,
            name=name,
            group=(os.environ.get("WANDB_RUN_GROUP") or group)[:MAX_NAME],
            job_type=os.environ.get("WANDB_JOB_TYPE") or job_type,
            config=config,
            dir=place.root,
            project=place.project,
            entity=place.entity,
            mode="online" if place.mode == "online" else "offline",
            resume="allow" if place.mode == "online" else None,
            reinit="create_new",
            settings=settings,
        )

    def _close(self, run: Any, key: str, failed: bool) -> None:
        run.finish(exit_code=int(failed))
        self.logged.add(key)
        with self.ledger.open("a") as ledger:
            ledger.write(f"{key} {self.place.marks()[0]}\n")

    def log_points(self) -> None:
        """The reserved run waits for the end, which brings the objective."""
        if self.logs_points and not (self.reserved and self.is_one_run):
            for run in self.stored.runs:
                key = self._key(run.record["run"], run.record["status"])
                if key not in self.logged:
                    self._close(self._open_point(run, key), key, run.record["status"] != "converged")

    def _open_point(self, stored: Run, key: str) -> Any:
        record = stored.record
        config = {
            name: record[name] for name in ("environment", "sweep", "seed", "params", "defaults") if name in record
        }
        name, group = self._name(describe(record), self.is_one_run), record["sweep"] or record["environment"]
        run = self._open(key, name, group, "run", config | self.manifest["method"])
        run.define_metric(STEP_KEY)
        for metric in METRICS:
            run.define_metric(metric, step_metric=STEP_KEY)
            run.define_metric(f"abs_{metric}", step_metric=STEP_KEY)
        history = stored.history.get("metrics", {})
        for row in list(zip(*history.values(), strict=True))[run.step :]:  # the server may have some already
            run.log(
                {STEP_KEY if name == "step" else name: x for name, x in zip(history, row, strict=True) if x is not None}
            )
        run.summary.update({name: record[name] for name in _SUMMARISED if name in record})
        return run

    def log_summary(self, key: list[str], name: str, images: dict[str, str]) -> None:
        records = [
            x.record for x in self.stored.runs if [*study_key(x.record["sweep"], x.record["environment"])] == key
        ]
        run_id = self._key(name, [record["status"] for record in records])
        if records[0]["sweep"] is None or run_id in self.logged:
            return
        config = {"sweep": name, **self.manifest["method"]}
        run = self._open(run_id, self._name(f"{name} summary", False), name, "summary", config)
        rows = [flat_row(record) for record in records[:MAX_TABLE_ROWS]]
        columns: list[Any] = list(dict.fromkeys(column for row in rows for column in row))
        data = [[row.get(column) for column in columns] for row in rows]
        pictures = {"figure" if kind == "convergence" else kind: wandb.Image(path) for kind, path in images.items()}
        run.log({"summary": wandb.Table(columns=columns, data=data, allow_mixed_types=True)} | pictures)
        self._close(run, run_id, False)

    def log_reserved(self, objective: dict[str, float], failed: bool) -> None:
        """The command's only run if it has one, and otherwise a run that stands for them all."""
        if self.reserved is None or (key := self.reserved.run_id) in self.logged:
            return
        if self.is_one_run:
            run = self._open_point(self.stored.runs[0], key)
        else:
            record = self.stored.runs[0].record
            group = record["sweep"] or record["environment"]
            run = self._open(key, self._name(f"{group} trial {key}", True), group, "trial", self.manifest["method"])
        if objective:
            run.log(objective | {"objective": next(iter(objective.values()))})
        self._close(run, key, failed)


def _listen(messages: queue.Queue[dict[str, Any]]) -> None:
    for line in os.fdopen(0, "rb", buffering=0):  # unbuffered, so that it holds no lock when the process ends
        messages.put(json.loads(line))
    os.killpg(0, 9)  # the job is gone; its next start logs what is left


def _follow(logger: Logger, messages: queue.Queue[dict[str, Any]]) -> None:
    while True:
        try:
            message = messages.get(timeout=0.2)
        except queue.Empty:
            message = {}
        if (message or logger.logs_points) and logger.refresh():
            logger.log_points()
        if "summary" in message:
            logger.log_summary(**message["summary"])
        if "end" in message:
            logger.log_reserved(**message["end"])
            return


def main() -> None:
    order = Order.from_json(sys.argv[1])
    messages: queue.Queue[dict[str, Any]] = queue.Queue()
    threading.Thread(target=_listen, args=[messages], daemon=True).start()
    place = find_destination(order.settings, order.folder)
    print(json.dumps(dataclasses.asdict(place)), flush=True)
    os.dup2(2, 1)  # nobody reads any more of that pipe
    if place.mode != "disabled":
        os.environ["WANDB_MODE"] = place.mode
        wandb.Table.MAX_ROWS = MAX_TABLE_ROWS
        _follow(Logger(order, place, Reserved.take()), messages)
        wandb.teardown()


if __name__ == "__main__":
    main()
