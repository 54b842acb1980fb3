"""Settings of the two solvers and of integration over the noise."""

from __future__ import annotations

from dataclasses import dataclass

from contract_lab.core.errors import InputError
from contract_lab.core.fields import Checked, setting

MAX_SAMPLES = 2**22
MAX_DIMENSION = 10**7


@dataclass(frozen=True, kw_only=True)
class Newton(Checked):
    """The default solver: second-order steps at both levels, inside a global search."""

    tolerance: float = setting(1e-7, above=0, at_most=0.1)  # relative distance to the optimum that counts as converged
    outer_steps: int = setting(300, at_least=1, at_most=10**7)
    inner_steps: int = setting(60, at_least=1, at_most=10**6)
    cg_steps: int = setting(2000, at_least=1, at_most=10**8)
    global_search: bool = True  # False: one start, and no look for distant actions or contracts
    starts: int = setting(8, at_least=1, at_most=4096)
    contract_scan: int = setting(192, at_least=8, at_most=2**20)
    action_scan: int = setting(2048, at_least=32, at_most=2**22)
    gap: float = setting(1e-5, at_least=1e-9, at_most=0.1)  # between the bounds of a repeated problem, relative to u1
    compile: bool = True
    time_limit: float | None = setting(None, above=0, infinite=True)  # seconds for each problem; then budget_spent


@dataclass(frozen=True, kw_only=True)
class Paper(Checked):
    """Algorithms 1 to 5 of the paper, with its settings as defaults."""

    outer_steps: int | None = setting(None, at_least=1, at_most=10**10)  # None: 1e6 without noise, 1e5 with it
    outer_step_size: float = setting(1e-3, above=0)
    inner_steps: int = setting(50, at_least=1, at_most=10**7)
    inner_step_size: float = setting(5e-3, above=0)
    inner_tolerance: float = setting(1e-4, at_least=0)
    cg_steps: int = setting(20, at_least=1, at_most=10**7)
    cg_tolerance: float = setting(1e-10, at_least=0)
    damping: float = setting(1e-4, at_least=0)
    clip: float | None = setting(None, above=0)  # largest norm of a hypergradient
    tolerance: float = setting(5e-3, above=0, at_most=0.1)  # of the check after the run; no iterate depends on it
    history_points: int = setting(200, at_least=2, at_most=10**5)
    compile: bool = True


@dataclass(frozen=True, kw_only=True)
class Integration(Checked):
    """How expectations over the noise are taken.

    `auto` is quadrature for `Newton` with scalar noise, and scrambled Sobol points otherwise.
    """

    method: str = setting("auto", choices=("auto", "quadrature", "sobol", "monte_carlo"))
    gradient: str = setting("pathwise", choices=("pathwise", "score"))
    samples: int = setting(1024, at_least=2, at_most=MAX_SAMPLES)
    antithetic: bool = True
    refresh: int = setting(100, at_least=1)  # outer steps for which `Paper` keeps one payload
    reuse: bool = True  # False: every call within a step of `Paper` draws anew
    held_out: int = setting(8192, at_least=64, at_most=MAX_SAMPLES)
    nodes: int = setting(64, at_least=8, at_most=2**14)  # of the first quadrature rule; doubled as the error requires
    tolerance: float = setting(1e-3, above=0, at_most=0.5)  # relative error of the optimum that `auto` samples down to

    def check(self) -> None:
        if self.antithetic and self.samples % 2:
            raise InputError("samples", self.samples, "antithetic pairs need an even number of samples.")
        if self.method == "quadrature" and not self.reuse:
            raise InputError("reuse", self.reuse, "quadrature draws nothing; use method=sobol or monte_carlo.")


Solver = Newton | Paper


def check_pairing(solver: Solver, crn: Integration) -> None:
    """Refuse a solver and an integration method that cannot work together."""
    if isinstance(solver, Newton) and not crn.reuse:
        raise InputError("crn.reuse", False, "the newton solver needs one fixed sample; use the paper solver.")
