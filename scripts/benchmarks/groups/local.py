"""The paper's nonlinear runs, each from one start."""

from collections.abc import Iterator

from benchmarks.cases import by_ipopt, by_newton, errors, is_noisy, optima, paper_cases
from benchmarks.harness import Bench, Row, beside


def rows(bench: Bench) -> Iterator[Row]:
    cases = list(filter(is_noisy, paper_cases(bench.data)))
    ours, ipopt = bench.measure(by_newton, cases, False, 7), bench.measure(by_ipopt, cases, 5)
    own, theirs = (errors(side["answers"], optima(cases)).max() for side in (ours, ipopt))
    yield beside(f"{len(cases)} local optima", ours, {"IPOPT": ipopt}, f"error {own:.0e}; IPOPT {theirs:.0e}")
