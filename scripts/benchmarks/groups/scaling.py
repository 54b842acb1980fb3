"""A nonlinear model of K coupled tasks, with free effort and with effort that cannot be negative.

The agent gets t.(1 - exp(-a)) - f.a - a'Ca/2, with C = tridiag(0.3, 1, 0.3); the principal (v - t).(1 - exp(-a)).
The thresholds f are zero where effort is free.
"""

from collections.abc import Iterator
from math import inf
from pathlib import Path

import numpy as np

from benchmarks.harness import Bench, Result, Row, beside, peak_bytes, seconds, timed, times

SEARCHED = (100, 1000)  # sizes that are also solved with the global search
LARGEST_FOR_IPOPT = 10**5  # beyond this it is several times slower than JAX
BOUNDED = 10**4
Curves = dict[str, dict[int, Result]]


def rows(bench: Bench) -> Iterator[Row]:
    curves: Curves = {"Contract Lab": {}, "JAX": {}, "IPOPT": {}}
    for size in (10**power for power in range(2, 5 if bench.quick else 7)):
        ours = curves["Contract Lab"][size] = bench.measure(in_contract_lab, size, False, False)
        curves["JAX"][size] = bench.measure(in_jax, size)
        if size <= LARGEST_FOR_IPOPT:
            curves["IPOPT"][size] = bench.measure(in_ipopt, size, False)
        peers = {name: curve[size] for name, curve in curves.items() if size in curve and curve[size] is not ours}
        yield _row(f"{size:,} tasks, one start", ours, peers)
        if size in SEARCHED:  # no peer searches, so this has no ratio
            yield Row(f"{size:,} tasks, global search", times(bench.measure(in_contract_lab, size, False, True)))
    ours, ipopt = bench.measure(in_contract_lab, BOUNDED, True, False), bench.measure(in_ipopt, BOUNDED, True)
    yield _row(f"{BOUNDED:,} tasks, {ours['held']:.0%} on a bound, one start", ours, {"IPOPT": ipopt})
    _draw(curves, bench.out / "scaling.png")


def _row(work: str, ours: Result, peers: dict[str, Result]) -> Row:
    apart = max(abs(ours["answers"] / peer["answers"] - 1) for peer in peers.values())
    others = "".join(f"; IPOPT {seconds(peers[name]['warm'])}" for name in peers if name == "IPOPT" and len(peers) > 1)
    return beside(work, ours, peers, f"u1 {apart:.0e} apart; {ours['bytes'] / 1e9:.1f} GB{others}")


def _numbers(size: int, bounded: bool) -> tuple[np.ndarray, np.ndarray | None]:
    rng = np.random.default_rng(0)
    return rng.uniform(2.0, 3.0, size), rng.uniform(0.0, 3.02, size) if bounded else None


def _repeats(size: int) -> int:
    return 5 if size <= 10**4 else 3 if size < 10**6 else 1


def in_contract_lab(size: int, bounded: bool, global_search: bool) -> Result:
    import torch

    import contract_lab as cl

    value, threshold = (None if x is None else torch.from_numpy(x) for x in _numbers(size, bounded))

    def agent(a: torch.Tensor, t: torch.Tensor) -> torch.Tensor:
        utility = t @ (1 - torch.exp(-a)) - a @ a / 2 - 0.3 * a[1:] @ a[:-1]
        return utility if threshold is None else utility - threshold @ a

    problem = cl.Problem(
        principal=lambda a, t: (value - t) @ (1 - torch.exp(-a)),
        agent=agent,
        action=cl.Box(0.0 if bounded else -inf, inf, shape=(size,)),
        contract=cl.Box(0.0, inf, shape=(size,)),
    )
    solve, settings = cl.solve, cl.Newton(global_search=global_search)  # the first use of a name imports its module
    result = timed(lambda: solve(problem, settings), _repeats(size))
    held = float((result["answers"].a == 0).double().mean())
    return result | {"answers": result["answers"].u1, "held": held, "bytes": peak_bytes()}


def in_jax(size: int) -> Result:
    from benchmarks.peer_jax import many_tasks

    return timed(many_tasks(_numbers(size, False)[0]), _repeats(size)) | {"bytes": peak_bytes()}


def in_ipopt(size: int, bounded: bool) -> Result:
    from benchmarks.peer_casadi import many_tasks

    return timed(many_tasks(*_numbers(size, bounded)), _repeats(size)) | {"bytes": peak_bytes()}


def _draw(curves: Curves, path: Path) -> None:
    import matplotlib

    from contract_lab.reporting.style import COLOURS, STYLE, panel_row, render

    with matplotlib.rc_context(STYLE):
        figure, (clock, memory) = panel_row("Coupled nonlinear tasks, one start", 2, width=3.6)
        for (label, results), shade, marker in zip(curves.items(), (0.0, 0.45, 0.8), "os^", strict=True):
            style = {"color": COLOURS(shade), "marker": marker, "markersize": 4}
            clock.loglog(list(results), [x["warm"] for x in results.values()], label=label, **style)
            memory.semilogx(list(results), [x["bytes"] / 1e9 for x in results.values()], **style)
        clock.set(xlabel="tasks $K$", ylabel="seconds, warm")
        memory.set(xlabel="tasks $K$", ylabel="peak memory (GB)", ylim=(0, None))
        figure.legend(loc="center right")
        path.write_bytes(render(figure, "png"))
