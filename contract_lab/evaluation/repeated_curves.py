"""A long-term contract's value, policy and careers, as plain lists for figures."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from contract_lab.api import solve
from contract_lab.core.domains import Choices
from contract_lab.core.repeated import Repeated
from contract_lab.core.repeated_solution import RepeatedSolution

PROMISE_POINTS, CAREERS = 241, 1000
POLICY_SAMPLES = 9  # around each promise that is drawn; their mean is free of the ripple that the grid leaves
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
    if ends := solution.sustainable():  # no career goes beyond these after its first period
        high = min(high, max(start, ends[1]) + (max(start, ends[1]) - low) / 2)
    return np.linspace(low, high, PROMISE_POINTS)


def _lowest_utility(solution: RepeatedSolution) -> float:
    floor = solution.stage.floor
    return float(solution.stage.utility(np.array([floor]))[0]) if math.isfinite(floor) else -math.inf


def _value(solution: RepeatedSolution) -> dict[str, Any]:
    """Under limited commitment, also the part that can be sustained, and the value if both sides committed."""
    promises, problem = _promises(solution), solution.problem
    curve = _value_at(solution, promises) | {"at": [solution.u2, solution.u1]}
    if problem.terms.rules:
        low, high = solution.sustainable() or (math.inf, -math.inf)
        ends = np.union1d(promises, [low, high]).clip(promises[0], promises[-1])
        curve["sustainable"] = _value_at(solution, ends[(low <= ends) & (ends <= high)])
        terms: dict[str, Any] = {"discount": problem.discount, "periods": problem.periods, "promise": problem.promise}
        committed = solve(Repeated(problem.stage, **terms), raise_on_failure=False)
        if isinstance(committed, RepeatedSolution) and committed.feasible:
            curve["committed"] = _value_at(committed, promises.clip(*committed.promises()))
    return curve


def _value_at(solution: RepeatedSolution, promises: np.ndarray) -> dict[str, Any]:
    return {"promise": promises.tolist(), "value": solution.value(promises).tolist()}


def _policy(solution: RepeatedSolution) -> dict[str, Any]:
    """Entries are None where a lottery picks between actions."""
    promises, count = _promises(solution), solution.stage.chances.shape[1]
    reach = np.minimum(promises[1] - promises[0], np.minimum(promises - promises[0], promises[-1] - promises))
    samples = (promises[:, None] + reach[:, None] * np.linspace(-1, 1, POLICY_SAMPLES)).clip(*solution.promises())
    frame = solution.policy_frame(samples)
    pure = frame[frame.chance == 1]
    rows = np.flatnonzero(np.isin(samples, pure.promise))
    actions = np.full(samples.shape, -1)  # which stands for a lottery
    actions.flat[rows] = pure.action[::count]
    action = actions[:, POLICY_SAMPLES // 2]
    alike = actions == action[:, None]
    alike &= alike[:, ::-1]  # a mean that is not centred would bend the curve where the action changes
    shown = np.unique(np.linspace(0, count - 1, MOST_OUTCOMES).round().astype(int))

    def table(name: str) -> list[list[float | None]]:
        entries = np.zeros((samples.size, count))
        entries[rows] = pure[name].to_numpy().reshape(-1, count)
        means = entries.reshape(*samples.shape, count).mean(1, where=alike[..., None])
        return np.where(action[:, None] < 0, np.full(means.shape, None), means).T[shown].tolist()

    choices, labels = solution.problem.action_box, solution.problem.outcome_labels
    assert isinstance(choices, Choices)
    return {
        "promise": promises.tolist(),
        "at": solution.u2,
        "outcomes": frame.outcome.to_numpy()[shown].tolist(),
        "labels": labels and [labels[position] for position in shown],
        "actions": [choices.name(position).removeprefix("a = ") for position in range(choices.count)],
        "action": [None if position < 0 else position for position in action.tolist()],
        "wage": table("wage"),
        "next_promise": table("next_promise"),
    }


def _careers(solution: RepeatedSolution) -> dict[str, Any]:
    problem = solution.problem
    dates = min(problem.periods or max(10, round(4 * problem.terms.annuity())), MOST_DATES)
    found = solution.careers(CAREERS, dates)
    fans = {name: np.quantile(found[name], FAN, axis=1).tolist() for name in ("wage", "promise")}
    return fans | {"careers": CAREERS, "examples": {name: found[name][:, :3].T.tolist() for name in fans}}
