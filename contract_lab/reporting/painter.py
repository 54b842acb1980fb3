"""Draw figures in processes of their own, so that drawing overlaps the solve and uses every core.

Run as a program it is one such process. It ends when its input closes, so it cannot outlive a job that was killed.
"""

from __future__ import annotations

import contextlib
import gc
import os
import pickle
import queue
import subprocess
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from contract_lab.reporting.grouping import Study

Drawn = dict[str, list[Path]]  # a study's PNG files, by kind
MAX_PROCESSES = 16  # each holds its own matplotlib, of about 100 MB


def kinds_wanted(economics: bool | None, many_sweeps: bool) -> tuple[str, ...]:
    """Unless told, a job of many sweeps leaves out the agent's utility."""
    if economics is False:
        return ("convergence",)
    return (
        "convergence",
        "optimum",
        "wage",
        "actions",
        "agents",
        "principals",
        "value",
        "policy",
        "careers",
        "types",
        "tariff",
        "scenarios",
        *(["agent", "deviations"] if economics or not many_sweeps else []),
    )


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores, int(allowed))) if allowed.isdigit() else cores


class _Worker:
    def __init__(self) -> None:
        self.process: subprocess.Popen[bytes] | None = None

    def start(self) -> subprocess.Popen[bytes]:
        self.process = self.process or subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"OMP_NUM_THREADS": "1"},
            start_new_session=True,
        )
        return self.process

    def draw(self, study: Study, kind: str, folder: Path) -> list[Path]:
        process = self.start()
        assert process.stdin is not None and process.stdout is not None
        process.stdin.write(pickle.dumps((study, kind, folder)))
        process.stdin.flush()
        return pickle.load(process.stdout)

    def stop(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    def close(self) -> None:
        if self.process is not None:
            with contextlib.suppress(OSError), self.process:  # leaving closes its pipes
                self.process.kill()


class Painter:
    """Draws each study once into `folder`. `on_drawn` hears of each, on any thread. On one core `finish` draws all."""

    def __init__(
        self,
        folder: Path,
        kinds: Sequence[str],
        cores: int | None = None,
        on_drawn: Callable[[Study, Drawn], None] = lambda study, drawn: None,
    ) -> None:
        cores = min(usable_cores() if cores is None else cores, MAX_PROCESSES)
        self.folder, self.kinds, self.on_drawn = folder, kinds, on_drawn
        self.workers = [_Worker() for _ in range(cores)] if cores > 1 and kinds else []
        self.idle: queue.LifoQueue[_Worker] = queue.LifoQueue()  # a process is started only when the others are busy
        self.threads = ThreadPoolExecutor(cores)
        self.started: dict[str, Future[Drawn]] = {}

    def __enter__(self) -> Painter:
        for worker in self.workers:
            self.idle.put(worker)
        with contextlib.suppress(OSError):
            for worker in self.workers[-1:]:  # it loads matplotlib while the job loads torch
                worker.start()
        return self

    def __exit__(self, *details: object) -> None:
        self.threads.shutdown(wait=False, cancel_futures=True)
        for worker in self.workers:
            worker.stop()
        self.threads.shutdown()
        for worker in self.workers:
            worker.close()

    def start(self, study: Study) -> None:
        """Begin on a study whose runs are all stored."""
        if self.workers and study.name not in self.started:
            self.started[study.name] = self.threads.submit(self._draw_beside, study)

    def finish(self, studies: Sequence[Study]) -> dict[str, Drawn]:
        for study in studies:
            self.start(study)
        return {study.name: self._result(study) for study in studies}

    def _result(self, study: Study) -> Drawn:
        """What a process could not draw is drawn here, where a fault shows itself."""
        if study.name in self.started:
            with contextlib.suppress(OSError, EOFError, pickle.PickleError):
                return self.started[study.name].result()
        return self._draw(study, _draw_here)

    def _draw_beside(self, study: Study) -> Drawn:
        worker = self.idle.get()
        try:
            return self._draw(study, worker.draw)
        finally:
            self.idle.put(worker)

    def _draw(self, study: Study, draw: Callable[[Study, str, Path], list[Path]]) -> Drawn:
        drawn = {kind: draw(study, kind, self.folder) for kind in self.kinds}
        self.on_drawn(study, drawn)
        return drawn


def _draw_here(study: Study, kind: str, folder: Path) -> list[Path]:
    from contract_lab.reporting.catalogue import draw  # matplotlib takes a second to load

    return draw(study, kind, folder)


def _serve() -> None:
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    from contract_lab.reporting.catalogue import draw
    from contract_lab.reporting.style import remember_mathematics

    remember_mathematics()
    gc.freeze()
    gc.set_threshold(100_000)  # a figure is about that many objects, and all garbage at once
    with contextlib.suppress(EOFError):
        while True:
            answers.write(pickle.dumps(draw(*pickle.load(sys.stdin.buffer))))
            answers.flush()


if __name__ == "__main__":
    _serve()
