"""The command's answers that need no solve."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial

from benchmarks.harness import Bench, Row, seconds, timed

SCRIPT = "import sys; from contract_lab.runner.cli import main; main(sys.argv[1:]); print('torch' in sys.modules)"


def rows(bench: Bench) -> Iterator[Row]:
    for work, argument in (("--help", "--help"), ("a refused config", "environment.sigma=-1")):
        command = [sys.executable, "-c", SCRIPT, argument]
        result = timed(partial(subprocess.run, command, capture_output=True, text=True, check=True), 5)
        light = result["answers"].stdout.split()[-1] == "False"
        yield Row(work, seconds(result["warm"]), accuracy="no torch import" if light else "imports torch")
