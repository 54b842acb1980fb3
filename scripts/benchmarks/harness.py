"""What every group of the benchmark uses: measurements in processes of their own, and rows of the table."""

from __future__ import annotations

import gc
import importlib
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

Result = dict[str, Any]  # as JSON carries it; `timed` gives the keys cold, warm and answers


class Row(NamedTuple):
    """One piece of work, beside the strongest peer at it."""

    work: str
    ours: str
    peer: str = ""
    ratio: str = ""  # our warm time over the peer's
    accuracy: str = ""


class PeerMissingError(Exception):
    """Its arguments are the cause and the cure."""


@dataclass(frozen=True)
class Bench:
    data: str  # the folder of reference values
    out: Path
    quick: bool  # only see that everything runs
    tree: Path = Path(__file__).resolve().parents[2]  # the source that is measured

    def measure(self, function: Callable[..., Result], *args: Any) -> Result:
        """`function(*args)` in a new process with an empty compilation cache. Import a peer inside `function`."""
        with tempfile.TemporaryDirectory() as empty:
            command = [sys.executable, "-m", __name__, function.__module__, function.__name__]
            environment = {**os.environ, "CONTRACT_LAB_CACHE": empty, "PYTHONPATH": str(self.tree)}
            done = subprocess.run(
                command,
                input=json.dumps(args),
                cwd=self.tree / "scripts",
                env=environment,
                capture_output=True,
                text=True,
                check=False,
            )
        if "ModuleNotFoundError" in done.stderr:
            raise PeerMissingError(done.stderr.strip().splitlines()[-1], "run pip install '.[benchmark]'")
        if done.returncode:
            raise RuntimeError(f"{function.__name__} failed:\n{done.stderr}")
        return json.loads(done.stdout.splitlines()[-1])


def timed(work: Callable[[], Any], repeats: int) -> Result:
    """The first call is cold; the median of the rest is warm."""
    times = []
    for _ in range(1 + repeats):
        answers = None  # so that two calls' answers are never in memory together
        gc.collect()
        started = time.perf_counter()
        answers = work()
        times.append(time.perf_counter() - started)
    return {"cold": times[0], "warm": statistics.median(times[1:] or times), "answers": answers}


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def seconds(value: float) -> str:
    return f"{value * 1e3:.3g} ms" if value < 0.1 else f"{value:.3g} s"


def times(result: Result) -> str:
    """Warm, with cold in brackets where it was measured apart."""
    cold: float = result.get("cold") or result["warm"]
    return seconds(result["warm"]) + ("" if cold == result["warm"] else f" ({seconds(cold)})")


def beside(work: str, ours: Result, peers: dict[str, Result], accuracy: str) -> Row:
    """The row that sets our times beside those of the quickest of `peers`."""
    name = min(peers, key=lambda name: peers[name]["warm"])
    return Row(work, times(ours), f"{name} {times(peers[name])}", f"{ours['warm'] / peers[name]['warm']:.2f}", accuracy)


if __name__ == "__main__":
    print(json.dumps(getattr(importlib.import_module(sys.argv[1]), sys.argv[2])(*json.load(sys.stdin))))
