"""A long-term contract's value, policy and careers, as plain lists for figures."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from contract_lab.core.repeated_solution import RepeatedSolution

PROMISE_POINTS, CAREERS = 241, 1000
FAN = (0.05, 0.25, 0.5, 0.75, 0.95)
MOST_DATES, MOST_OUTCOMES = 60, 5
WHOLE_RANGE = 4.0  # ranges of revenue by which the value may fall to an end of the promises' range that is still drawn


def repeated_curves(solution: RepeatedSolution, kinds: Collection[str]) -> dict[str, Any]:
    """`value` and `policy` at the first date, and the quantiles of `careers`."""
    makers = {"value": _value, "policy": _policy, "careers": _careers}
    return {kind: make(solution) for kind, make in makers.items() if kind in kinds and solution.feasible}


def _promises(solution: RepeatedSolution) -> np.ndarray:
    """All that can be kept, or those around the first one where an end is remote."""
    plans, start = solution.plans[0], solution.u2
    revenue_range = solution.problem.terms.annuity() * np.ptp(solution.stage.revenue) or abs(solution.u1)
    low, high = solution.promises()
    if plans.value[-1] < solution.u1 - WHOLE_RANGE * revenue_range:
        peak = plans.value.argmax()
        high = float(np.interp(revenue_range - solution.u1, -plans.value[peak:], plans.promise[peak:]))
    if start - low > 2 * WHOLE_RANGE * (high - start) and not math.isfinite(_lowest_utility(solution)):
        low = start - 1.5 * (high - start)
    return np.linspace(low, high, PROMISE_POINTS)


def _lowest_utility(solution: RepeatedSolution) -> float:
    floor = solution.stage.floor
    return float(solution.stage.utility(np.array([floor]))[0]) if math.isfinite(floor) else -math.inf


def _value(solution: RepeatedSolution) -> dict[str, Any]:
    promises = _promises(solution)
    return {"promise": promises.tolist(), "value": solution.value(promises).tolist(), "at": [solution.u2, solution.u1]}


def _policy(solution: RepeatedSolution) -> dict[str, Any]:
    """Entries are None where a lottery picks between actions."""
    promises, count = _promises(solution), solution.stage.chances.shape[1]
    frame = solution.policy_frame(promises)
    pure = frame[frame.chance == 1]
    shown = np.unique(np.linspace(0, count - 1, MOST_OUTCOMES).round().astype(int))
    rows = np.searchsorted(promises, pure.promise[::count])

    def table(name: str) -> list[list[float | None]]:
        found = np.full((len(promises), count), None)
        found[rows] = pure[name].to_numpy().reshape(-1, count)
        return found.T[shown].tolist()

    return {
        "promise": promises.tolist(),
        "at": solution.u2,
        "outcomes": frame.outcome.to_numpy()[shown].tolist(),
        "action": table("action")[0],
        "wage": table("wage"),
        "next_promise": table("next_promise"),
    }


def _careers(solution: RepeatedSolution) -> dict[str, Any]:
    problem = solution.problem
    dates = min(problem.periods or max(10, round(4 * problem.terms.annuity())), MOST_DATES)
    found = solution.careers(CAREERS, dates)
    fans = {name: np.quantile(found[name], FAN, axis=1).tolist() for name in ("wage", "promise")}
    return fans | {"careers": CAREERS, "examples": {name: found[name][:, :3].T.tolist() for name in fans}}
