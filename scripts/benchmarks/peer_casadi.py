"""The nonlinear models in CasADi with IPOPT: a parametric program each, under the first-order condition."""

from __future__ import annotations

from typing import Any

import casadi
import numpy as np

from benchmarks.formulas import FORMULAS, by_model, contract_box
from contract_lab.core.settings import Integration
from contract_lab.noise.families import LAPLACE, LOGISTIC, NORMAL
from contract_lab.noise.rules import FixedQuadrature

_STANDARDS = {"logistic": LOGISTIC, "laplace": LAPLACE, "normal": NORMAL}
_OPTIONS = {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0.0, "mu_strategy": "adaptive"}


def solve_rows(rows: list[dict[str, Any]], nodes: int | None) -> list[Any]:
    """From Contract Lab's starting point, and with its quadrature nodes unless a number is given."""
    answers: dict[int, Any] = {}
    for name, indices in by_model(rows).items():
        formula, keys = FORMULAS[name], list(rows[indices[0]]["params"])
        standard = _STANDARDS[str(formula.noise)]
        z, weights = FixedQuadrature(standard, nodes or round(Integration().nodes * standard.effort)).nodes().numpy().T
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
