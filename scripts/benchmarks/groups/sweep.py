"""One model at many values of a parameter, each from one start."""

from collections.abc import Iterator

import numpy as np

from benchmarks.cases import by_ipopt, by_newton, errors
from benchmarks.harness import Bench, Row, beside


def rows(bench: Bench) -> Iterator[Row]:
    costs = np.geomspace(0.1, 1, 200 if bench.quick else 10_000).tolist()
    cases = [{"environment": "logistic", "params": {"c": c, "s": 1.0, "a0": 0.0, "w_min": 0.25}} for c in costs]
    ours, ipopt = bench.measure(by_newton, cases, False, 3), bench.measure(by_ipopt, cases, 0)
    apart = errors(ours["answers"], ipopt["answers"]).max()
    yield beside(f"{len(cases):,}-point sweep", ours, {"IPOPT": ipopt}, f"{apart:.0e} apart")
