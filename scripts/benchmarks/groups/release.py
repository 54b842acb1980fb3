"""Whole commands and free wages, beside the last release. It is read from this clone's history."""

import dataclasses
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.groups import free_wage
from benchmarks.harness import Bench, PeerMissingError, Result, Row, beside, timed

RELEASE = "643b7b5"
COMMANDS = {"`make paper`": ["paper.py"], "`make run`": ["train.py", "sweep=paper"]}
QUICK_COMMANDS = {"one run": ["train.py"]}


def rows(bench: Bench) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        released = dataclasses.replace(bench, tree=_unpacked(bench.tree, Path(folder)))
        cases = json.loads(Path(bench.data, "free_wage.json").read_text())

        ours, theirs = (side.measure(free_wage.in_contract_lab, cases[0]) for side in (bench, released))
        apart = abs(ours["answers"] - theirs["answers"]) / cases[0]["expected_wage"]
        yield beside("a free wage for a target", ours, {RELEASE: theirs}, f"u1 {apart:.0e} apart")

        count = 5 if bench.quick else free_wage.SWEPT
        ours, theirs = (side.measure(free_wage.swept, cases[1], count) for side in (bench, released))
        yield beside(f"a sweep of {count} free wages", ours, {RELEASE: theirs}, f"{ours['answers']} converged")

        for work, command in (QUICK_COMMANDS if bench.quick else COMMANDS).items():
            ours, theirs = (_run(side.tree, *command) for side in (bench, released))
            yield beside(work, ours, {RELEASE: theirs}, "cold, with W&B offline")


def _unpacked(clone: Path, folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", RELEASE], cwd=clone, capture_output=True, check=False)
    if archive.returncode:
        raise PeerMissingError(f"commit {RELEASE} is not in this folder's history", "run git fetch --unshallow")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder / "contract_lab"], check=True)
    return folder


def _run(tree: Path, script: str, *overrides: str) -> Result:
    """One run of a script in an empty folder, with an empty compilation cache."""
    with tempfile.TemporaryDirectory() as empty:
        command = [sys.executable, str(tree / "scripts" / script), *overrides]
        environment = {**os.environ, "PYTHONPATH": str(tree), "CONTRACT_LAB_CACHE": empty, "WANDB_MODE": "offline"}
        return timed(lambda: subprocess.run(command, cwd=empty, env=environment, capture_output=True, check=True), 0)
