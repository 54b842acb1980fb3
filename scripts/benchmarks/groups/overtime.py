"""Piece rates on many tasks, where hours beyond a limit cost the agent more. His best lies on that kink."""

from collections.abc import Iterator
from math import inf

import numpy as np

from benchmarks.harness import Bench, Result, Row, beside, timed

PREMIUM, HOURS_PER_TASK = 0.5, 0.55


def rows(bench: Bench) -> Iterator[Row]:
    for size in (50,) if bench.quick else (200, 20_000):
        ours, ipopt = bench.measure(in_contract_lab, size), bench.measure(in_ipopt, size)
        accuracy = f"u1 {abs(ours['answers'] / ipopt['answers'] - 1):.0e} apart"
        yield beside(f"{size:,} tasks under overtime, one start", ours, {"IPOPT": ipopt}, accuracy)


def _values_and_costs(size: int) -> tuple[np.ndarray, np.ndarray]:
    return 2 + np.sin(np.arange(size)), 1.5 + 0.5 * np.cos(3 * np.arange(size))


def in_contract_lab(size: int) -> Result:
    import torch

    import contract_lab as cl

    value, cost = map(torch.from_numpy, _values_and_costs(size))
    problem = cl.Problem(
        principal=lambda a, t: (value - t) @ a,
        agent=lambda a, t: t @ a - cost @ a**2 / 2 - PREMIUM * torch.relu(a.sum() - HOURS_PER_TASK * size),
        action=cl.Box(0.0, inf, shape=(size,)),
        contract=cl.Box(0.0, inf, shape=(size,), centre=1.0),
    )
    return timed(lambda: cl.solve(problem, cl.Newton(global_search=False)).u1, 1)


def in_ipopt(size: int) -> Result:
    from benchmarks.peer_casadi import overtime

    return timed(overtime(*_values_and_costs(size), PREMIUM, HOURS_PER_TASK * size), 1)
