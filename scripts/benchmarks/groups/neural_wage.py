"""A network of a thousand weights on Holmström's (1979) example, whose best free wage gives u1 = 3/16."""

from collections.abc import Iterator

import torch
from torch import nn

import contract_lab as cl
from benchmarks.harness import Bench, Result, Row, timed, times


def rows(bench: Bench) -> Iterator[Row]:
    ours = bench.measure(trained, 4 if bench.quick else 30)
    weights, u1 = ours["answers"]
    yield Row(
        f"a network of {weights:,} weights", times(ours), accuracy=f"u1 {1 - u1 * 16 / 3:.0e} below the free wage's"
    )


def trained(width: int) -> Result:
    torch.manual_seed(0)
    layers = nn.Linear(1, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1), nn.Softplus()
    problem = cl.Problem(
        principal=lambda a, t, x: x - t(x.reshape(1))[0],
        agent=lambda a, t, x: 2 * t(x.reshape(1))[0].sqrt() - a[0] ** 2,
        noise=lambda a, t: torch.distributions.Exponential(1 / a[0]),
        action=cl.Box([0.05], [2.0]),
        contract=nn.Sequential(*layers),
        reservation_utility=0.75,
    )
    solve = cl.solve  # the first use of a name imports its module
    result = timed(lambda: solve(problem), 1)
    return result | {"answers": (result["answers"].t.numel(), result["answers"].u1)}
