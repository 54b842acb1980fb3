"""The paper's own algorithm on all its runs, for the same share of its steps on both sides."""

from collections.abc import Iterator

from benchmarks.cases import Cases, errors, is_noisy, listed, optima, paper_cases, solved
from benchmarks.harness import Bench, Result, Row, beside, timed
from contract_lab.core.settings import Paper

SHARE = 0.25  # all the steps would take JAX five minutes


def rows(bench: Bench) -> Iterator[Row]:
    cases, share = paper_cases(bench.data), 0.01 if bench.quick else SHARE
    ours, jax = bench.measure(in_contract_lab, cases, share), bench.measure(in_jax, cases, share)
    own, theirs = ((errors(side["answers"], optima(cases)) <= 2e-3).sum() for side in (ours, jax))
    work = f"the paper's protocol, {share:.0%} of its steps"
    yield beside(work, ours, {"JAX": jax}, f"{own} of {len(cases)} within 2e-3; JAX {theirs}")


def in_contract_lab(cases: Cases, share: float) -> Result:
    exact, noisy = [case for case in cases if not is_noisy(case)], list(filter(is_noisy, cases))
    long, short = Paper(outer_steps=round(share * 10**6)), Paper(outer_steps=round(share * 10**5))
    return listed(timed(lambda: solved(exact, long) + solved(noisy, short), 1))


def in_jax(cases: Cases, share: float) -> Result:
    from benchmarks.peer_jax import paper_protocol

    return paper_protocol(cases, share)
