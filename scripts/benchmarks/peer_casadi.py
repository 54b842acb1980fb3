"""Peers in CasADi with IPOPT: the agent's first-order conditions are constraints, and Hessians are exact."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np

from benchmarks.formulas import FORMULAS, by_model, contract_box
from contract_lab.core.settings import Integration

_QUIET: dict[str, Any] = {"print_level": 0, "sb": "yes"}
_OPTIONS = _QUIET | {"tol": 1e-10, "bound_relax_factor": 0.0, "mu_strategy": "adaptive"}


def solve_rows(rows: list[dict[str, Any]]) -> list[Any]:
    """From Contract Lab's starting point, and with its quadrature nodes."""
    # Imported here, so that torch does not count in the memory of the peers below.
    from contract_lab.noise.axes import Fineness, TabledAxis
    from contract_lab.noise.families import LAPLACE, LOGISTIC, NORMAL

    standards = {"logistic": LOGISTIC, "laplace": LAPLACE, "normal": NORMAL}
    answers: dict[int, Any] = {}
    for name, indices in by_model(rows).items():
        formula, keys = FORMULAS[name], list(rows[indices[0]]["params"])
        standard = standards[str(formula.noise)]
        z, weights = TabledAxis(standard).table(Fineness(Integration().nodes, axes=1, depth=0)).numpy().T
        x, p = casadi.SX.sym("x", 3), casadi.SX.sym("p", len(keys))
        draws = formula.utilities(casadi, x[:1], x[1:], {key: p[i] for i, key in enumerate(keys)}, casadi.DM(z))
        u1, u2 = (casadi.dot(casadi.DM(weights), utility) for utility in draws)
        program = {"x": x, "p": p, "f": -u1, "g": casadi.jacobian(u2, x)[0]}
        solver = casadi.nlpsol("contract", "ipopt", program, {"print_time": False, "ipopt": _OPTIONS})
        for index in indices:
            params = rows[index]["params"]
            lower, upper = contract_box(name, params)
            start, limits = (
                [0.37, *(lower + np.array([0.37, 0.51]))],
                {"lbx": [-np.inf, *lower], "ubx": [np.inf, *upper]},
            )
            found = solver(x0=start, p=list(params.values()), lbg=0, ubg=0, **limits)["x"].full().ravel()
            answers[index] = [found[:1].tolist(), found[1:].tolist()]
    return [answers[index] for index in range(len(rows))]


def many_tasks(value: np.ndarray, threshold: np.ndarray | None) -> Callable[[], float]:
    """The model of `groups/scaling.py`; with thresholds, effort cannot be negative. Building the program is timed.

    A task that is not done may as well be paid exactly its threshold, so the first-order conditions can stay
    equalities. That spares IPOPT the complementarity which a general model needs.
    """
    size = len(value)

    def solve() -> float:
        a, t = casadi.MX.sym("a", size), casadi.MX.sym("t", size)
        output = 1 - casadi.exp(-a)
        agent = casadi.dot(t, output) - casadi.sumsqr(a) / 2 - 0.3 * casadi.dot(a[1:], a[:-1])
        options, limits = _QUIET, {}
        if threshold is not None:
            agent -= casadi.dot(threshold, a)
            options, limits = _OPTIONS, {"lbx": 0}
        program = {"x": casadi.vertcat(a, t), "f": -casadi.dot(value - t, output), "g": casadi.gradient(agent, a)}
        solver = casadi.nlpsol("tasks", "ipopt", program, {"print_time": False, "ipopt": options})
        return -float(solver(x0=np.r_[np.zeros(size), np.ones(size)], lbg=0, ubg=0, **limits)["f"])

    return solve


def ring_game(cost: np.ndarray, risk: np.ndarray, pulls: dict[int, float]) -> Callable[[], float]:
    """The model of `groups/network_game.py`, with the stacked conditions written down. Building it is timed."""
    size = len(cost)

    def solve() -> float:
        a, t = casadi.MX.sym("a", size), casadi.MX.sym("t", size)
        peers = sum(pull * casadi.vertcat(a[ahead % size :], a[: ahead % size]) for ahead, pull in pulls.items())
        surplus = casadi.sum1(a + a * peers - cost * a**2 / 2 - risk * t**2 / 8)
        program = {"x": casadi.vertcat(a, t), "f": -surplus, "g": t + peers - cost * a}
        solver = casadi.nlpsol("ring", "ipopt", program, {"print_time": False, "ipopt": _QUIET})
        return -float(solver(x0=0, lbg=0, ubg=0)["f"])

    return solve


def overtime(value: np.ndarray, cost: np.ndarray, premium: float, hours: float) -> Callable[[], float]:
    """The model of `groups/overtime.py`, told that every task is done and that the hours are just filled."""
    size = len(value)

    def solve() -> float:
        a, t, price = casadi.MX.sym("a", size), casadi.MX.sym("t", size), casadi.MX.sym("price")
        rows = casadi.vertcat(t - cost * a - price, casadi.sum1(a) - hours)
        program = {"x": casadi.vertcat(a, t, price), "f": -casadi.dot(value - t, a), "g": rows}
        solver = casadi.nlpsol("overtime", "ipopt", program, {"print_time": False, "ipopt": _OPTIONS})
        return -float(solver(x0=0.5, lbx=0, ubx=np.r_[np.full(2 * size, np.inf), premium], lbg=0, ubg=0)["f"])

    return solve


def income_tax(utility: Callable[..., Any], traits: np.ndarray, least: float) -> tuple[float, float]:
    """The best mean utility under a balanced budget, and the seconds inside IPOPT. `traits` are [types, traits].

    It starts from no tax and the pairs of neighbours, and adds each type's three worst pairs until none is broken. The
    pairs are relaxed by an amount that then shrinks, without which their degeneracy stops IPOPT.
    """
    count, own, row = len(traits), casadi.SX.sym("bundle", 2), casadi.SX.sym("traits", traits.shape[1])
    of_one = casadi.Function("utility", [own, row], [utility(casadi.fmax, own[0], own[1], *casadi.vertsplit(row))])
    x = casadi.SX.sym("x", 2, count)
    has, options = of_one.map(count)(x, traits.T), {"print_time": False, "ipopt": _QUIET | {"mu_strategy": "adaptive"}}
    incomes = np.geomspace(least, 1e3, 2000)
    bundles = np.tile(incomes[utility(np.maximum, incomes, incomes, *traits.T[..., None]).argmax(1)], (2, 1))
    ranks = np.column_stack([np.unique(trait, return_inverse=True)[1] for trait in traits.T])
    is_row, solver = np.abs(ranks[:, None] - ranks).sum(2) == 1, None
    seconds = 0.0
    for relaxation in (1e-2, 1e-4, 1e-6, 1e-8):  # Below its own tolerance IPOPT runs for minutes.
        while True:
            if solver is None:
                liar, owner = (side.tolist() for side in np.nonzero(is_row))
                lies = [has[:, liar] - of_one.map(len(liar))(x[:, owner], traits[liar].T)] if liar else []
                rows = casadi.horzcat(casadi.sum2(x[1, :] - x[0, :]), *lies).T
                solver = casadi.nlpsol("tax", "ipopt", {"x": casadi.vec(x), "f": -casadi.sum2(has), "g": rows}, options)
            lower = np.append(0.0, np.full(is_row.sum(), -relaxation))
            started = time.perf_counter()
            bundles = np.array(solver(x0=bundles.T.ravel(), lbx=least, lbg=lower, ubg=np.inf)["x"]).reshape(count, 2).T
            seconds += time.perf_counter() - started
            offered = utility(np.maximum, *bundles, *traits.T[..., None])  # [liars, owners]
            gains = np.where(is_row, -np.inf, offered - offered.diagonal()[:, None])
            is_new = (gains > relaxation) & (gains >= np.sort(gains, 1)[:, -3:-2])
            if not is_new.any():
                break
            is_row, solver = is_row | is_new, None
    return float(offered.diagonal().mean()), seconds
