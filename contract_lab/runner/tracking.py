"""Run W&B logging in a process of its own, so that an outage can neither hold up nor take down a solve."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from contract_lab.reporting.grouping import Study
from contract_lab.reporting.painter import Drawn
from contract_lab.runner.destination import Destination, is_switched_off
from contract_lab.runner.schema import Tracking

LEDGER = "wandb/logged.txt"  # a line for each W&B run that is complete: its id, and where it went
LOG = "wandb/publisher.log"
STARTUP_SECONDS = 15.0


@dataclass(frozen=True)
class Order:
    """What the logging process is to do."""

    folder: Path
    settings: Tracking
    label: str = ""  # what sets this job's runs apart from those of the other jobs of a multirun
    points: bool = True  # False: no run for each point
    alone: bool = False  # the job is the whole command, so a run id from `wandb agent` is its own

    def to_json(self) -> str:
        return json.dumps(dataclasses.asdict(self), default=str)

    @classmethod
    def from_json(cls, text: str) -> Order:
        fields = json.loads(text)
        return cls(**fields | {"folder": Path(fields["folder"]), "settings": Tracking(**fields["settings"])})


def has_reserved_run() -> bool:
    """Whether `wandb agent`, or the user, has set the id of one run for this command."""
    return bool(os.environ.get("WANDB_RUN_ID"))


class Publisher:
    """Follows a job's folder while the job runs. `cwd` is where the user's `wandb/settings` would be."""

    def __init__(self, order: Order, cwd: Path) -> None:
        self.order, self.cwd = dataclasses.replace(order, folder=order.folder.absolute()), cwd
        self.folder = self.order.folder
        self.process: subprocess.Popen[bytes] | None = None
        self.messages: list[bytes] = []  # kept for a second process, should the first fail
        self.lock = threading.Lock()
        self.is_off, self.had_folder = is_switched_off(order.settings.mode), (self.folder / "wandb").exists()

    def __enter__(self) -> Publisher:
        if not self.is_off:
            self._start()
        return self

    def __exit__(self, *details: object) -> None:
        self._stop()

    def summarise(self, study: Study, drawn: Drawn) -> None:
        """Log a finished sweep's table and figures. Any thread may call this."""
        images = {kind: str(paths[0].absolute()) for kind, paths in drawn.items() if paths}
        self._send({"summary": {"key": study.key, "name": study.name, "images": images}})

    def finish(self, objective: dict[str, float], failed: bool) -> str:
        """Wait for the logging to end, and say where the runs went."""
        if self.is_off:
            return "off"
        self._send({"end": {"objective": objective, "failed": failed}})
        done, place = self._drain()
        if done and place is not None:
            return self._describe(place)
        if place is not None and place.mode == "online":
            offline = dataclasses.replace(self.order.settings, mode="offline")
            self.order = dataclasses.replace(self.order, settings=offline)
            self._start()
            if self._drain()[0]:
                return f"the server failed, so the rest was logged offline; {_upload_hint(place)}"
        return f"logging failed, and no result was lost; see {self.folder / LOG}"

    def _describe(self, place: Destination) -> str:
        if place.mode == "disabled":
            if not self.had_folder:
                shutil.rmtree(self.folder / "wandb", ignore_errors=True)
            return "off, by W&B's own settings"
        if place.mode == "online":
            return f"online, in the project {place.project}"
        why = ", because W&B is not logged in" * (self.order.settings.mode == "online")
        return f"offline{why}; {_upload_hint(place)}"

    def _start(self) -> None:
        own = self.folder / "wandb"
        staging = {"WANDB_DATA_DIR": str(own / "data"), "WANDB_CACHE_DIR": str(own / "cache")}  # home may be read-only
        environment = {"WANDB_ERROR_REPORTING": "false", **staging, **os.environ, "OMP_NUM_THREADS": "1"}
        environment.pop("WANDB_SERVICE", None)  # an agent's service could be neither waited for nor stopped
        with contextlib.suppress(OSError):
            own.mkdir(exist_ok=True)
            with (self.folder / LOG).open("ab") as log:
                self.process = subprocess.Popen(
                    [sys.executable, "-P", "-m", "contract_lab.runner.publish", self.order.to_json()],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=log,
                    cwd=self.cwd,
                    env=environment,
                    start_new_session=True,
                )
        self._write(b"".join(self.messages))

    def _send(self, message: dict[str, Any]) -> None:
        with self.lock:
            self.messages.append(json.dumps(message).encode() + b"\n")
            self._write(self.messages[-1])

    def _write(self, lines: bytes) -> None:
        if self.process is not None and self.process.stdin is not None:
            with contextlib.suppress(OSError):
                self.process.stdin.write(lines)
                self.process.stdin.flush()

    def _stop(self) -> None:
        if self.process is not None:
            with contextlib.suppress(OSError):
                os.killpg(self.process.pid, signal.SIGKILL)  # W&B's own service with it
            with contextlib.suppress(OSError):
                self.process.communicate()
            self.process = None

    def _destination(self) -> Destination | None:
        """The first thing that the process does is to say where it logs."""
        said = self.process.stdout.readline() if self.process is not None and self.process.stdout is not None else b""
        return Destination(**json.loads(said)) if said else None

    def _drain(self) -> tuple[bool, Destination | None]:
        """Whether the process logged everything before it failed or stopped making progress, and where to."""
        place, timeout = self._destination(), self.order.settings.timeout
        if self.process is None or place is None:
            return False, None
        patience = timeout if place.mode == "online" else max(timeout, 120.0)
        ledger, seen, deadline = self.folder / LEDGER, 0, time.monotonic() + patience + STARTUP_SECONDS
        while self.process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.05)
            if ledger.exists() and ledger.stat().st_size != seen:
                seen, deadline = ledger.stat().st_size, time.monotonic() + patience
        done = self.process.poll() == 0
        self._stop()
        return done, place


def _upload_hint(place: Destination) -> str:
    runs = next(Path(place.root).glob("*wandb/offline-run-*"), None)
    if runs is None:
        return "there is nothing new to upload"
    return f"upload with: wandb sync {shlex.quote(str(runs.parent))}/offline-run-*"
