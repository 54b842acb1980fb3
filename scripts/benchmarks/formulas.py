"""The paper's eleven models as bare formulas, for peers in any array library `xp`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Utilities = Callable[..., tuple[Any, Any]]  # (xp, a, t, params, z) -> u1 and u2, for each draw z where there is noise


class Formula(NamedTuple):
    utilities: Utilities
    n: int
    m: int  # without the transfer of a linear contract
    noise: str | None = None


def _linear(n: int, m: int, parts: Callable[..., tuple[Any, Any, Any]]) -> Formula:
    def utilities(xp: Any, a: Any, b: Any, p: Any, z: Any) -> tuple[Any, Any]:
        value, pay, variance = parts(a, b, p)
        burden = 0.5 * p["r"] * variance + 0.5 * p["c"] * (a * a).sum()
        return value - burden, pay - burden

    return Formula(utilities, n, m)


def _sigmoid(xp: Any, x: Any) -> Any:
    return 1 / (1 + xp.exp(-x))


def _nonlinear(noise: str, utility: Callable[..., Any]) -> Formula:
    def utilities(xp: Any, a: Any, t: Any, p: Any, z: Any) -> tuple[Any, Any]:
        x = xp.exp(a[0]) + xp.exp(a[0] / 2) * z if noise == "normal" else a[0] + p["s"] * z
        wage = t[0] + t[1] * _sigmoid(xp, (x - p["a0"]) / p["s"])
        return x - wage, utility(xp, wage, p) - 0.5 * p["c"] * a[0] ** 2

    return Formula(utilities, 1, 2, noise)


def _relative(a: Any, b: Any, p: Any) -> tuple[Any, Any, Any]:
    variance = (b * b).sum() * p["sigma"] ** 2 + (b.sum() * p["tau"]) ** 2
    return p["v"] * a[0], b[0] * a[0] + b[1] * p["a_peer"], variance


FORMULAS = {
    "holmstrom_milgrom": _linear(1, 1, lambda a, b, p: (a[0], b[0] * a[0], (b[0] * p["sigma"]) ** 2)),
    "insurance": _linear(
        1, 1, lambda a, b, p: (a[0] - p["ell"], (1 - b[0]) * (a[0] - p["ell"]), ((1 - b[0]) * p["sigma"]) ** 2)
    ),
    "imperfect_measurement": _linear(
        1, 1, lambda a, b, p: (p["v"] * a[0], b[0] * p["alpha"] * a[0], (b[0] * p["sigma"]) ** 2)
    ),
    "relative_performance": _linear(1, 2, _relative),
    "multitask": _linear(3, 3, lambda a, b, p: (p["v"] * a.sum(), (b * a).sum(), (b * b).sum() * p["sigma"] ** 2)),
    "two_signals": _linear(
        1, 2, lambda a, b, p: (p["v"] * a[0], b.sum() * a[0], (b[0] * p["sigma1"]) ** 2 + (b[1] * p["sigma2"]) ** 2)
    ),
    "logistic": _nonlinear("logistic", lambda xp, w, p: xp.log(w)),
    "logistic_sqrt": _nonlinear("logistic", lambda xp, w, p: xp.sqrt(w)),
    "logistic_crra": _nonlinear("logistic", lambda xp, w, p: w ** (1 - p["gamma"]) / (1 - p["gamma"])),
    "laplace_threshold": _nonlinear("laplace", lambda xp, w, p: _sigmoid(xp, p["rho"] * (w - p["theta"]))),
    "poisson": _nonlinear("normal", lambda xp, w, p: -xp.exp(-p["rho"] * w)),
}


def contract_box(name: str, params: dict[str, float]) -> tuple[np.ndarray, np.ndarray]:
    formula = FORMULAS[name]
    if formula.noise is None:
        return np.full(formula.m, -np.inf), np.full(formula.m, np.inf)
    if name == "logistic_crra":
        return np.array([params["w_min"], 0.2]), np.array([3.0, 3.0])
    return np.array([params["w_min"], 0.0]), np.array([params["w_min"] + 8, 8.0])


def payloads(noise: str | None, count: int) -> np.ndarray:
    """[count, 1024] antithetic scrambled Sobol draws; one zero where there is no noise."""
    from scipy import stats

    if noise is None:
        return np.zeros((count, 1))
    half = stats.qmc.Sobol(1, seed=0).random(512 * 1024).reshape(-1, 512)[np.arange(count) % 1024] + 2.0**-31
    return getattr(stats, "norm" if noise == "normal" else noise).ppf(np.hstack([half, 1 - half]))


def by_model(rows: list[dict[str, Any]]) -> dict[str, list[int]]:
    groups: dict[str, list[int]] = {}
    for index, row in enumerate(rows):
        groups.setdefault(row["environment"], []).append(index)
    return groups
