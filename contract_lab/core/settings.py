"""Settings of the two solvers and of integration over the noise."""

from __future__ import annotations

from dataclasses import dataclass

from contract_lab.core.errors import InputError
from contract_lab.core.fields import Checked, setting

MAX_SAMPLES = 2**22
MAX_DIMENSION = 10**7


@dataclass(frozen=True, kw_only=True)
class Newton(Checked):
    """The default solver: second-order steps at both levels, inside a global search.

    Args:
        tolerance: The relative distance to the optimum that counts as converged.
        outer_steps: The most steps that the principal takes from one start.
        inner_steps: The most steps of one ascent to the agent's response.
        cg_steps: The most steps of conjugate gradients on one linear system.
        global_search: With False there is one start, and no look for distant actions or contracts.
        starts: How many contracts are improved to a local optimum.
        contract_scan: How many contracts are scanned to choose those.
        action_scan: How many actions are scanned for the agent's other peaks.
        gap: Between the bounds of a repeated problem, relative to u1.
        compile: With False the model runs in eager PyTorch.
        time_limit: Seconds for each problem, which then ends as `budget_spent` with the best that it has.
    """

    tolerance: float = setting(1e-7, above=0, at_most=0.1)
    outer_steps: int = setting(300, at_least=1, at_most=10**7)
    inner_steps: int = setting(60, at_least=1, at_most=10**6)
    cg_steps: int = setting(2000, at_least=1, at_most=10**8)
    global_search: bool = True
    starts: int = setting(8, at_least=1, at_most=4096)
    contract_scan: int = setting(192, at_least=8, at_most=2**20)
    action_scan: int = setting(2048, at_least=32, at_most=2**22)
    gap: float = setting(1e-5, at_least=1e-9, at_most=0.1)
    compile: bool = True
    time_limit: float | None = setting(None, above=0, infinite=True)


@dataclass(frozen=True, kw_only=True)
class Paper(Checked):
    """Algorithms 1 to 5 of the paper, with its settings as defaults.

    Args:
        outer_steps: The principal's steps. None is 1e6 for a model without noise, and 1e5 with it.
        outer_step_size: Of each of those.
        inner_steps: The most steps of the agent's ascent within one outer step.
        inner_step_size: Of each of those.
        inner_tolerance: The norm of the agent's gradient at which his ascent stops.
        cg_steps: The most steps of conjugate gradients for one hypergradient.
        cg_tolerance: The residual at which they stop.
        damping: Added to the diagonal of that system.
        clip: The largest norm of a hypergradient. None is no limit.
        tolerance: Of the check after the run. No iterate depends on it.
        history_points: How many log-spaced steps are kept.
        compile: With False the loop runs in eager PyTorch.
    """

    outer_steps: int | None = setting(None, at_least=1, at_most=10**10)
    outer_step_size: float = setting(1e-3, above=0)
    inner_steps: int = setting(50, at_least=1, at_most=10**7)
    inner_step_size: float = setting(5e-3, above=0)
    inner_tolerance: float = setting(1e-4, at_least=0)
    cg_steps: int = setting(20, at_least=1, at_most=10**7)
    cg_tolerance: float = setting(1e-10, at_least=0)
    damping: float = setting(1e-4, at_least=0)
    clip: float | None = setting(None, above=0)
    tolerance: float = setting(5e-3, above=0, at_most=0.1)
    history_points: int = setting(200, at_least=2, at_most=10**5)
    compile: bool = True


@dataclass(frozen=True, kw_only=True)
class Integration(Checked):
    """How expectations over the noise are taken.

    Args:
        method: "quadrature", "sobol", "monte_carlo" or "auto". That is quadrature for `Newton` where the noise acts
            through a few directions, and scrambled Sobol points otherwise.
        gradient: "pathwise" differentiates through each draw, and "score" through the density.
        samples: The number of draws. Under "auto" it is the first size, and grows as the error requires.
        antithetic: Whether draws come in mirrored pairs.
        refresh: The outer steps for which `Paper` keeps one sample.
        reuse: With False, every call within a step of `Paper` draws anew.
        held_out: The size of the fixed sample behind reported utilities.
        nodes: Of the first quadrature rule, which is doubled as the error requires.
        tolerance: The relative error of the optimum that "auto" samples down to.
    """

    method: str = setting("auto", choices=("auto", "quadrature", "sobol", "monte_carlo"))
    gradient: str = setting("pathwise", choices=("pathwise", "score"))
    samples: int = setting(1024, at_least=2, at_most=MAX_SAMPLES)
    antithetic: bool = True
    refresh: int = setting(100, at_least=1)
    reuse: bool = True
    held_out: int = setting(8192, at_least=64, at_most=MAX_SAMPLES)
    nodes: int = setting(64, at_least=8, at_most=2**14)
    tolerance: float = setting(1e-3, above=0, at_most=0.5)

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
