"""Solve random models whose answer is known, and count those that are wrong yet converged."""

from __future__ import annotations

import argparse
import logging
import multiprocessing
import time
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

import contract_lab as cl
from audits.competitions import draw_competition, largest_temptation
from audits.findings import WRONG, Finding
from audits.games import draw_game, largest_gain
from audits.models import draw_model
from audits.paper_draws import audit as audit_paper_draws
from audits.piecewise import check_piecewise
from audits.planted import check_planted
from audits.slips import check_slip
from audits.tails import draw_tailed_model, relative_error
from audits.variants import check_variants

EXACT, SAMPLED = 1e-6, 2e-3  # relative error allowed in u1, and ten times that in the action
TEMPTING = 1e-7  # gain to an agent whose utilities are of order 1

Check = Callable[[int, int], Finding]  # of a draw's number and the seed
Timed = tuple[Finding, float]  # with the seconds that it took


def check_model(draw: int, seed: int = 0) -> Finding:
    known = draw_model(np.random.default_rng([seed, draw]))
    try:
        solution = cl.solve(known.problem, raise_on_failure=False)
    except cl.InputError as error:
        return Finding(draw, known.name, "refused", str(error))
    in_a = np.abs(solution.a.numpy().ravel() - known.a).max() / max(np.abs(known.a).max(), 0.1)
    error = max(abs(solution.u1 - known.u1) / known.stakes, in_a / 10)
    wrong = solution.converged and not error <= (SAMPLED if solution.certificate.integration == "sampling" else EXACT)
    return Finding(draw, known.name, WRONG if wrong else str(solution.status), f"off by {error:.0e}")


def check_game(draw: int, seed: int = 0) -> Finding:
    drawn = draw_game(np.random.default_rng([seed, draw]))
    solution = cl.solve(drawn.game, raise_on_failure=False)
    gain = largest_gain(drawn, solution.a.numpy(), solution.t.numpy())
    wrong = solution.converged and not gain <= TEMPTING
    return Finding(draw, drawn.name, WRONG if wrong else str(solution.status), f"an agent gains {gain:.0e}")


def check_competition(draw: int, seed: int = 0) -> Finding:
    rivals = draw_competition(np.random.default_rng([seed, draw]))
    solution = cl.solve(rivals.problem, raise_on_failure=False)
    t = solution.t.numpy()
    gain, off = largest_temptation(rivals, t), np.abs(rivals.earnings(t[None])[0] - solution.u1.numpy()).max()
    wrong = solution.converged and not max(gain, off) <= EXACT
    return Finding(draw, rivals.name, WRONG if wrong else str(solution.status), f"a principal gains {gain:.0e}")


def check_tails(draw: int, seed: int = 0) -> Finding:
    known = draw_tailed_model(np.random.default_rng([seed, draw]))
    solution = cl.solve(known.problem, raise_on_failure=False)
    error = relative_error(known, solution)
    wrong = solution.converged and not error <= solution.crn.tolerance
    detail = f"off by {error:.1e} under {solution.certificate.integration}"
    return Finding(draw, known.name, WRONG if wrong else str(solution.status), detail)


def one_by_one(check: Check) -> Callable[[range, int, int | None], Iterator[Timed]]:
    """Run a check on each draw, in a pool of processes."""

    def run(draws: range, seed: int, jobs: int | None) -> Iterator[Timed]:
        with multiprocessing.get_context("spawn").Pool(jobs) as pool:
            yield from pool.imap_unordered(partial(_timed, check, seed), draws)

    return run


def _timed(check: Check, seed: int, draw: int) -> Timed:
    torch.set_num_threads(1)
    logging.getLogger("contract_lab").setLevel(logging.ERROR)
    started = time.perf_counter()
    return check(draw, seed), time.perf_counter() - started


def _paper_in_one_batch(draws: range, seed: int, jobs: int | None) -> Iterator[Timed]:
    started = time.perf_counter()
    rows = audit_paper_draws(len(draws), seed)
    each = (time.perf_counter() - started) / len(draws)
    for draw, (environment, _, verdict) in enumerate(rows):
        outcome, _, detail = verdict.partition(": ")
        yield Finding(draw, repr(environment), outcome, detail), each


class Kind(NamedTuple):
    run: Callable[[range, int, int | None], Iterator[Timed]]  # of the draws, the seed and the number of processes
    draws: int
    least_converged: float = 0.99  # as a share of the draws
    most_wrong: float = 0.0  # as a share of those that converge


KINDS = {
    "models": Kind(one_by_one(check_model), 2000),
    "games": Kind(one_by_one(check_game), 300, least_converged=0.0),  # some have no equilibrium
    "competitions": Kind(one_by_one(check_competition), 200, least_converged=0.0),  # nor have some of these
    "tails": Kind(one_by_one(check_tails), 300, least_converged=0.95, most_wrong=0.01),
    "planted": Kind(one_by_one(check_planted), 500, least_converged=0.0),  # most have their optimum on a jump
    "piecewise": Kind(one_by_one(check_piecewise), 500, least_converged=0.98),
    "variants": Kind(one_by_one(check_variants), 300),
    "slips": Kind(one_by_one(check_slip), 400, least_converged=0.0),
    "paper": Kind(_paper_in_one_batch, 500),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kind", choices=KINDS, default="models", help="paper: the paper's models, by brute force")
    parser.add_argument("--draws", type=int, help=f"default: { {name: kind.draws for name, kind in KINDS.items()} }")
    parser.add_argument("--first", type=int, default=0, help="the number of the first draw")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, help="default: one for each core")
    parser.add_argument("--verbose", action="store_true", help="list the draws that converge too")
    options = parser.parse_args()
    kind, outcomes = KINDS[options.kind], Counter[str]()
    draws = range(options.first, options.first + (options.draws or kind.draws))
    for finding, seconds in kind.run(draws, options.seed, options.jobs):
        outcomes[finding.outcome] += 1
        if options.verbose or finding.outcome != "converged":
            print(*finding, f"{seconds:.1f} s", sep=" | ", flush=True)
    print(dict(outcomes))
    right, wrong = outcomes["converged"], outcomes[WRONG]
    return int(right + wrong < kind.least_converged * len(draws) or wrong > kind.most_wrong * (right + wrong))


if __name__ == "__main__":
    raise SystemExit(main())
