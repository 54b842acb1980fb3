"""Time Contract Lab beside its peers, print the table and draw the scaling plot. A full run takes about 15 minutes."""

from __future__ import annotations

import argparse
import itertools
import json
import math
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from contract_lab.core.resources import available_memory


class Row(NamedTuple):
    work: str
    ours: str
    beside: str
    outcome: str
    target: str
    met: bool


class PeerMissingError(Exception):
    pass


class Bench:
    def __init__(self, data: Path, out: Path, share: float) -> None:
        self.data, self.out, self.share = str(data), out, share
        self.optima = json.loads((data / "paper_optima.json").read_text())

    def measure(self, case: str, *args: Any, cache: str | None = None) -> Any:
        """In a new process, and with an empty compilation cache unless one is given."""
        with tempfile.TemporaryDirectory() as empty:
            command = [sys.executable, "-m", "benchmarks.cases", case, json.dumps(args)]
            environment = {**os.environ, "CONTRACT_LAB_CACHE": cache or empty}
            done = subprocess.run(
                command, cwd=Path(__file__).parents[1], env=environment, capture_output=True, text=True, check=False
            )
        if "ModuleNotFoundError" in done.stderr:
            raise PeerMissingError(done.stderr.strip().splitlines()[-1])
        if done.returncode:
            raise RuntimeError(f"{case} failed:\n{done.stderr}")
        return json.loads(done.stdout.splitlines()[-1])

    def errors(self, answers: list[Any], others: list[Any] | None = None) -> np.ndarray:
        """Of a and t, relative to max(1, norm); against the last of the paper's optima unless `others` are given."""
        others = others or [(row["a"], row["t"]) for row in self.optima[-len(answers) :]]

        def error(found: list[float], exact: list[float]) -> float:
            return float(np.linalg.norm(np.subtract(found, exact[-len(found) :]))) / max(1.0, math.hypot(*exact))

        return np.array([max(map(error, *pair)) for pair in zip(answers, others, strict=True)])

    def protocol(self) -> Iterator[Row]:
        ours, jax = self.measure("paper", self.data, self.share), self.measure("paper_in_jax", self.data, self.share)
        near = [f"{(self.errors(side['answers']) <= 2e-3).sum()} within 2e-3" for side in (ours, jax)]
        for state, limit in (("warm", 0.5), ("cold", 1.0)):
            ratio = ours[state] / jax[state]
            times = f"{_seconds(ours[state])}; {near[0]}", f"JAX {_seconds(jax[state])}; {near[1]}"
            yield Row(
                f"paper's protocol, {state}", *times, f"{ratio:.2f} of its time", f"at most {limit}", ratio <= limit
            )
        gain = ours["eager"] / ours["warm"]
        beside = f"eager PyTorch {ours['eager'] / 3600:.1f} h, extrapolated"
        yield Row(
            "paper's protocol, warm",
            _seconds(ours["warm"]),
            beside,
            f"{gain:.0f} times faster",
            "at least 300",
            gain >= 300,
        )

    def local(self) -> Iterator[Row]:
        with tempfile.TemporaryDirectory() as cache:
            cold, cached = (self.measure("newton", self.data, "nonlinear", 1, False, 7, cache=cache) for _ in range(2))
        error = self.errors(cached["answers"]).max()
        states = (
            ("warm", cached["warm"], "warm"),
            ("new process", cached["cold"], "cold"),
            ("empty cache", cold["cold"], "cold"),
        )
        for nodes, rule in ((432, "432 nodes"), (None, "our nodes")):
            ipopt = self.measure("ipopt", self.data, "nonlinear", 1, 5, nodes)
            for state, seconds, theirs in states:
                ratio, ours = seconds / ipopt[theirs], f"{_seconds(seconds)}; error {error:.0e}"
                beside = f"IPOPT, {rule}: {_seconds(ipopt[theirs])}; error {self.errors(ipopt['answers']).max():.0e}"
                yield Row(
                    f"114 local optima, {state}",
                    ours,
                    beside,
                    f"{ratio:.2f} of its time",
                    "at most 0.5",
                    error <= 1e-7 and ratio <= 0.5,
                )

    def sweep(self) -> Iterator[Row]:
        ours, ipopt = (
            self.measure("newton", self.data, "sweep", self.share, False, 3),
            self.measure("ipopt", self.data, "sweep", self.share, 0),
        )
        apart = self.errors(ours["answers"], ipopt["answers"]).max()
        for state in ("warm", "cold"):
            gain = ipopt["cold"] / ours[state]
            beside = f"IPOPT {_seconds(ipopt['cold'])}; {apart:.0e} apart"
            work = f"{len(ours['answers']):,}-point sweep, {state}"
            yield Row(
                work,
                _seconds(ours[state]),
                beside,
                f"{gain:.1f} times faster",
                "at least 10",
                gain >= 10 and apart <= 1e-7,
            )

    def certified(self) -> Iterator[Row]:
        ours = self.measure("newton", self.data, "all", 1, True, 3)
        error = self.errors(ours["answers"]).max()
        for state in ("warm", "cold"):
            met = ours[state] <= 10 and error <= 1e-6 and ours["converged"] == len(self.optima)
            yield Row(
                f"258 global optima, {state}", _seconds(ours[state]), "", f"error {error:.0e}", "at most 10 s", met
            )

    def scaling(self) -> Iterator[Row]:
        sizes = [10**power for power in range(3, 7 if self.share == 1 else 6)]
        ours = {size: self.measure("coupled", size, 3 if size < 10**6 else 1) for size in sizes}
        fits = [
            size for size in (1000, 3000, 10_000) if 6 * 8 * size**2 < available_memory() / 2 and size <= sizes[-1] / 30
        ]
        dense = {size: self.measure("dense_hessian", size) for size in fits}
        for smaller, size in itertools.pairwise([sizes[0], *sizes]):
            now = ours[size]
            growth = [now[key] / ours[smaller][key] for key in ("warm", "bytes")]
            beside = f"SciPy {_seconds(now['scipy'])}"
            beside += (
                f"; dense {_seconds(dense[size]['warm'])}, {dense[size]['bytes'] / 1e9:.1f} GB" if size in dense else ""
            )
            outcome = f"error {now['error']:.0e}" + (
                f"; time x{growth[0]:.1f}, memory x{growth[1]:.1f}" if size > smaller else ""
            )
            met = now["error"] <= 1e-6 and max(growth) <= 13 and now["cold"] <= 60 and now["bytes"] <= 2e9
            usage = f"{_seconds(now['warm'])}, {now['bytes'] / 1e9:.2f} GB"
            yield Row(f"coupled tasks, K = {size:,}", usage, beside, outcome, "1e-6; x13; 60 s, 2 GB", met)
        _draw_scaling(ours, dense, self.out / "scaling.png")

    def hypergradient(self) -> Iterator[Row]:
        ours = self.measure("hypergradient", 10**4, "")
        for peer, name in (("torchopt", "TorchOpt"), ("jaxopt", "JAXopt")):
            theirs = self.measure("hypergradient", 10**4, peer)
            for state in ("warm", "cold"):
                times = (f"{_seconds(side[state])}; error {side['answers']:.0e}" for side in (ours, theirs))
                ratio = ours[state] / theirs[state]
                yield Row(
                    f"one hypergradient, {state}",
                    next(times),
                    f"{name} {next(times)}",
                    f"{ratio:.2f} of its time",
                    "at most 1",
                    ratio <= 1,
                )

    def free_wage(self) -> Iterator[Row]:
        for name, ours in self.measure("free_wage", self.data).items():
            beside, outcome = f"moralhazard {_seconds(ours['peer'])}", f"error {ours['error']:.0e}"
            yield Row(
                f"free wage, {name}",
                _seconds(ours["warm"]),
                beside,
                outcome,
                "at most 0.2 s",
                ours["warm"] <= 0.2 and ours["error"] <= 1e-3,
            )

    def start_up(self) -> Iterator[Row]:
        script = (
            "import sys; from contract_lab.runner.cli import main; main(sys.argv[1:]); print('torch' in sys.modules)"
        )
        for work, argument in (("--help", "--help"), ("a refused config", "environment.sigma=-1")):
            seconds = []
            for _ in range(5):
                started = time.perf_counter()
                done = subprocess.run(
                    [sys.executable, "-c", script, argument], capture_output=True, text=True, check=True
                )
                seconds.append(time.perf_counter() - started)
            light, typical = done.stdout.split()[-1] == "False", statistics.median(seconds)
            yield Row(
                work,
                _seconds(typical),
                "",
                "no torch import" if light else "imports torch",
                "under 1 s",
                light and typical < 1,
            )


def _seconds(value: float) -> str:
    return f"{value * 1e3:.3g} ms" if value < 0.1 else f"{value:.3g} s"


def _draw_scaling(ours: dict[int, Any], dense: dict[int, Any], path: Path) -> None:
    import matplotlib

    from contract_lab.reporting.style import COLOURS, STYLE, panel_row, render

    with matplotlib.rc_context(STYLE):
        figure, (seconds, memory) = panel_row("Coupled tasks, banded", 2, width=3.6)
        for results, label, shade, marker in ((ours, "Contract Lab", 0.0, "o"), (dense, "dense Hessian", 0.55, "s")):
            style = {"color": COLOURS(shade), "marker": marker, "markersize": 4}
            seconds.loglog(list(results), [x["warm"] for x in results.values()], label=label, **style)
            memory.loglog(list(results), [x["bytes"] / 1e9 for x in results.values()], **style)
        seconds.loglog(list(ours), [x["scipy"] for x in ours.values()], ":", color="0.4", label="closed form\n(SciPy)")
        seconds.set(xlabel="tasks $K$", ylabel="seconds")
        memory.set(xlabel="tasks $K$", ylabel="peak memory (GB)", ylim=(0.1, 10))
        figure.legend(loc="center right")
        path.write_bytes(render(figure, "png"))


GROUPS = ("start_up", "local", "sweep", "certified", "free_wage", "hypergradient", "scaling", "protocol")


def main(data: Path) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=GROUPS)
    parser.add_argument("--quick", action="store_true", help="a fiftieth of the steps and points, to see that it works")
    parser.add_argument("--out", type=Path, default=Path("outputs/benchmark"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    bench = Bench(data, options.out, 0.02 if options.quick else 1)
    lines = [f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}", ""]
    lines += ["| work | Contract Lab | beside | outcome | target | met |", "|---|---|---|---|---|---|"]
    print("\n".join(lines), flush=True)
    for group in options.only:
        try:
            for row in getattr(bench, group)():
                lines.append(f"| {' | '.join(row[:-1])} | {'yes' if row.met else 'no'} |")
                print(lines[-1], flush=True)
                (options.out / "table.md").write_text("\n".join(lines) + "\n")
        except PeerMissingError as error:
            print(f"Skipped {group} ({error}); in the clone, run pip install '.[benchmark]'.", file=sys.stderr)
    print(f"\nThe table and the scaling plot are in {options.out}")
    return 0
