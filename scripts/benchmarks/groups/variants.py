"""Hidden types in one, two and five dimensions, and many scenarios. Our times include the test of every pair."""

import importlib
import itertools
from collections.abc import Iterator
from math import inf
from typing import Any

import numpy as np

from benchmarks.harness import Bench, Result, Row, beside, peak_bytes, timed, times

SUBSISTENCE = 0.1  # The least consumption and income. A parabola continues the utility of less than this to spare.
# A taxpayer's wage, inverse elasticity, needs, distaste for work, and inverse risk aversion.
TRAITS = {"wage": (2, 2.5, 3, 3.5, 4), "mu": (0.5, 1, 2), "needs": (0, 1, 1.5), "psi": (1, 1.5), "gamma": (2, 3)}


def rows(bench: Bench) -> Iterator[Row]:
    side, length, wages, scenarios = (4, 50, 1, 20) if bench.quick else (20, 2000, 5, 200)
    ours, clarabel = bench.measure(pricing, side, 2), bench.measure(pricing_in_clarabel, side)
    yield beside(f"{side**2} types in two dimensions", ours, {"Clarabel, all pairs": clarabel}, _apart(ours, clarabel))

    ours = bench.measure(pricing, length, 1)
    error = abs(ours["answers"] / _ironed_profit(length) - 1)
    yield Row(
        f"{length:,} types on a line", f"{times(ours)}, {ours['bytes'] / 1e9:.2f} GB", accuracy=f"error {error:.0e}"
    )

    ours, ipopt = bench.measure(income_tax, wages), bench.measure(income_tax_in_ipopt, wages)
    yield beside(
        f"an income tax for {len(_taxpayers(wages))} types", ours, {"IPOPT, generated rows": ipopt}, _apart(ours, ipopt)
    )

    few, many = (bench.measure(robust_pay, count) for count in (scenarios, 10 * scenarios))
    yield beside(f"{10 * scenarios:,} scenarios", many, {f"ours on {scenarios}": few}, f"error {many['answers']:.0e}")


def _apart(ours: Result, peer: Result) -> str:
    return f"our u1 less theirs {ours['answers'] - peer['answers']:.0e}"


def _buyers(side: int, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """Tastes [types, dimensions] and weights. Those on a line are wavy, so that three ranges of types are bunched."""
    tastes = np.array(list(itertools.product(np.linspace(1, 4 - dimensions, side), repeat=dimensions)))
    weights = 1 + 0.8 * np.cos(6 * np.pi * np.arange(len(tastes)) / len(tastes)) * (dimensions == 1)
    return tastes, weights / weights.sum()


def pricing(side: int, dimensions: int) -> Result:
    """Mussa and Rosen on a line, and Rochet and Choné on a square. An item is some qualities and a price."""
    import contract_lab as cl

    tastes, weights = _buyers(side, dimensions)
    sale = cl.Problem(
        principal=lambda a, t: t[-1] - t[:-1] @ t[:-1] / 2,
        agent=lambda a, t, taste: taste @ t[:-1] - t[-1],
        action=None,
        contract=cl.Box([0.0] * dimensions + [-inf], [inf] * (dimensions + 1)),
        params={"taste": tastes[0]},
        reservation_utility=0.0,
    )
    # The bound is NaN unless the answer is proved.
    result = timed(lambda: cl.solve(cl.Screening(sale, {"taste": tastes}, weights=weights)).certificate.upper_bound, 1)
    return result | {"bytes": peak_bytes()}


def _ironed_profit(count: int) -> float:
    from scipy.optimize import isotonic_regression

    tastes, weights = _buyers(count, 1)
    virtual = tastes[:, 0] - (1 - weights.cumsum()) / weights * (tastes[1, 0] - tastes[0, 0])
    return float(weights @ isotonic_regression(virtual, weights=weights).x.clip(0) ** 2 / 2)


def pricing_in_clarabel(side: int) -> Result:
    cvxpy: Any = importlib.import_module("cvxpy")
    tastes, weights = _buyers(side, 2)
    liar, owner = np.nonzero(~np.eye(len(tastes), dtype=bool))
    quality, rent = cvxpy.Variable(tastes.shape, nonneg=True), cvxpy.Variable(len(tastes), nonneg=True)
    surplus = cvxpy.sum(cvxpy.multiply(tastes, quality) - cvxpy.square(quality) / 2, axis=1)
    by_lying = rent[owner] + cvxpy.sum(cvxpy.multiply(tastes[liar] - tastes[owner], quality[owner]), axis=1)
    program = cvxpy.Problem(cvxpy.Maximize(weights @ (surplus - rent)), [rent[liar] >= by_lying])
    return timed(lambda: program.solve(solver="CLARABEL"), 0)


def _taxpayers(wages: int) -> np.ndarray:
    """[types, traits]"""
    return np.array(list(itertools.product(*(TRAITS | {"wage": TRAITS["wage"][:wages]}).values())))


def _utility(at_least: Any, consumption: Any, income: Any, wage: Any, mu: Any, needs: Any, psi: Any, gamma: Any) -> Any:
    """Isoelastic in consumption beyond his needs, and in hours. `at_least` is a library's maximum."""
    edge, aversion = at_least(consumption - needs, SUBSISTENCE), 1 / gamma
    below = consumption - needs - edge
    enjoyment = edge ** (1 - aversion) / (1 - aversion) + edge**-aversion * below
    return enjoyment - aversion / 2 * edge ** (-aversion - 1) * below**2 - psi * (income / wage) ** (mu + 1) / (mu + 1)


def income_tax(wages: int) -> Result:
    import torch

    import contract_lab as cl

    def utility(a: Any, t: Any, wage: Any, mu: Any, needs: Any, psi: Any, gamma: Any) -> Any:
        return _utility(torch.clamp_min, t[0], t[1], wage, mu, needs, psi, gamma)

    types = dict(zip(TRAITS, _taxpayers(wages).T, strict=True))
    citizen = cl.Problem(
        utility, utility, None, cl.Box(SUBSISTENCE, inf, shape=(2,)), params={k: x[0] for k, x in types.items()}
    )
    return timed(lambda: cl.solve(cl.Screening(citizen, types, constraints={"budget": lambda a, t: t[1] - t[0]})).u1, 0)


def income_tax_in_ipopt(wages: int) -> Result:
    from benchmarks.peer_casadi import income_tax

    u1, seconds = income_tax(_utility, _taxpayers(wages), SUBSISTENCE)  # Building its programs is not counted.
    return {"warm": seconds, "answers": u1}


def robust_pay(count: int) -> Result:
    """A salary and a share of output for a CARA agent, whose cost, risk aversion and noise are not known."""
    from scipy.optimize import minimize_scalar

    import contract_lab as cl

    cost, aversion, sigma = np.random.default_rng(0).uniform((1, 0.5, 0.3), (2, 2, 1), (count, 3)).T
    job = cl.Problem(
        principal=lambda a, t: (1 - t[1]) * a[0] - t[0],
        agent=lambda a, t, c, r, sigma: t[0] + t[1] * a[0] - c * a[0] ** 2 / 2 - r * (sigma * t[1]) ** 2 / 2,
        action=cl.Box([0.0], [5.0]),
        contract=cl.Box([-inf, 0.0], [inf, 1.0]),
        params={"c": 1.0, "r": 1.0, "sigma": 1.0},
        reservation_utility=0.0,
    )

    def loss(share: float) -> float:
        return float(-(1 - share) * share / cost.max() - share**2 / 2 * (1 / cost - aversion * sigma**2).min())

    best = -minimize_scalar(loss, bounds=(0, 1), options={"xatol": 1e-12}).fun
    return timed(lambda: abs(cl.solve(cl.Robust(job, {"c": cost, "r": aversion, "sigma": sigma})).u1 - best), 3)
