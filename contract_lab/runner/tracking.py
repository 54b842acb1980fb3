"""Run W&B logging in a process of its own, so that an outage can neither hold up nor take down a solve."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import netrc
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from urllib.parse import urlparse

from contract_lab.runner.schema import Tracking

LEDGER = "wandb/logged.txt"  # one line for each W&B run that is complete
STARTUP_SECONDS = 15.0


def resolve_mode(requested: str) -> str:
    """Online only with credentials, so that W&B never prompts."""
    mode = os.environ.get("WANDB_MODE", "online") if requested == "auto" else requested
    if mode == "disabled" or (requested == "auto" and os.environ.get("WANDB_DISABLED", "").lower() == "true"):
        return "disabled"
    return "online" if mode in ("online", "run", "shared") and _logged_in() else "offline"


def _logged_in() -> bool:
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    try:
        return host in netrc.netrc(os.environ.get("NETRC") or Path.home() / ".netrc").hosts
    except (OSError, RuntimeError, netrc.NetrcParseError):
        return False


class Publisher:
    """Follows a job's folder while the job runs. With `points` off it logs only the sweeps' summaries."""

    def __init__(self, folder: Path, settings: Tracking, points: bool = True) -> None:
        self.folder, self.points = folder, points
        self.settings = dataclasses.replace(settings, mode=resolve_mode(settings.mode))
        self.process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Publisher:
        if self.settings.mode != "disabled":
            self._start()
        return self

    def __exit__(self, *details: object) -> None:
        self._stop()

    def _start(self) -> None:
        request = json.dumps({"folder": str(self.folder), "points": self.points, **dataclasses.asdict(self.settings)})
        environment = {"WANDB_ERROR_REPORTING": "false", **os.environ, "WANDB_MODE": self.settings.mode}
        with contextlib.suppress(OSError):
            (self.folder / "wandb").mkdir(exist_ok=True)
            with (self.folder / "wandb/publisher.log").open("ab") as log:
                command = [sys.executable, "-P", "-m", "contract_lab.runner.publish", request]
                self.process = subprocess.Popen(
                    command, stdin=subprocess.PIPE, stdout=log, stderr=log, env=environment, start_new_session=True
                )

    def _stop(self) -> None:
        if self.process is not None:
            with contextlib.suppress(OSError):
                os.killpg(self.process.pid, signal.SIGKILL)  # W&B's own service with it
            with contextlib.suppress(OSError):
                self.process.communicate()
            self.process = None

    def _drain(self, summaries: bool) -> bool:
        """Whether the process logged everything before it failed or stopped making progress."""
        if self.process is None or self.process.stdin is None:
            return False
        with contextlib.suppress(OSError):
            self.process.stdin.write(b"summaries\n" if summaries else b"points\n")
            self.process.stdin.flush()
        patience = self.settings.timeout if self.settings.mode == "online" else max(self.settings.timeout, 120.0)
        ledger, seen, deadline = self.folder / LEDGER, 0, time.monotonic() + patience + STARTUP_SECONDS
        while self.process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.05)
            if ledger.exists() and ledger.stat().st_size != seen:
                seen, deadline = ledger.stat().st_size, time.monotonic() + patience
        return self.process.poll() == 0

    def finish(self, summaries: bool) -> str:
        """Wait for the logging to end, and say where the runs went."""
        if self.settings.mode == "disabled":
            return "off"
        local = f"upload with: wandb sync {self.folder / 'wandb'}/offline-run-*"
        if self._drain(summaries):
            return (
                f"online, in the project {self.settings.project}"
                if self.settings.mode == "online"
                else f"offline; {local}"
            )
        if self.settings.mode == "online":
            self._stop()
            self.settings = dataclasses.replace(self.settings, mode="offline")
            self._start()
            if self._drain(summaries):
                return f"the server failed, so the rest was logged offline; {local}"
        return f"logging failed, and no result was lost; see {self.folder / 'wandb/publisher.log'}"
