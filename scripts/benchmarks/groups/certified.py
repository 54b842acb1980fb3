"""All the paper's runs, with the global search. No peer searches globally."""

from collections.abc import Iterator

from benchmarks.cases import by_newton, errors, optima, paper_cases
from benchmarks.harness import Bench, Row, times


def rows(bench: Bench) -> Iterator[Row]:
    cases = paper_cases(bench.data)
    ours = bench.measure(by_newton, cases, True, 1 if bench.quick else 3)
    accuracy = f"error {errors(ours['answers'], optima(cases)).max():.0e}; {ours['converged']} converged"
    yield Row(f"{len(cases)} global optima", times(ours), accuracy=accuracy)
