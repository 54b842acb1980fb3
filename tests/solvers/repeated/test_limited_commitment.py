"""Outside options and renegotiation, against a cone program and a plain value iteration."""

import functools
from math import inf

import numpy as np
import pytest
import torch
from repeated_models import THREE_BY_THREE, over_the_tree, random_tables, stage
from scipy.optimize import isotonic_regression

import contract_lab as cl
from contract_lab.evaluation.curves import curves

BOTH = {"agent_outside": 2.0, "principal_outside": 1.55}


@functools.cache
def by_value_iteration(periods, agent_outside=-inf, principal_outside=-inf, renegotiation_proof=False):
    """Promises and their values for `stage()` at a discount of 0.9. Work needs rewards that are exactly 1 apart."""
    utility = np.linspace(1, 6, 2001)
    promise, value = (np.zeros(1), np.zeros(1)) if periods else (np.array([10.0, 60.0]), np.array([32.0, 32.0]))
    for left in range(1, (periods or 200) + 1):
        # The best split of a reward takes the steps in the wage and in the promise in the order of their slopes.
        widths, rises = (
            np.append(np.diff(x), 0.9 * np.diff(y)) for x, y in [(utility, promise), (-(utility**2) / 4, value)]
        )
        order = np.argsort(-rises / widths)
        reward = 1 + 0.9 * promise[0] + np.append(0, widths[order].cumsum())
        worth = 0.9 * value[0] - 0.25 + np.append(0, rises[order].cumsum())
        low, high = reward[[0, -1]]
        owed = np.union1d(np.linspace(low, high, 4000), [low + 0.3, high - 0.7])
        work = 3.2 + 0.2 * np.interp(owed - 0.3, reward, worth) + 0.8 * np.interp(owed + 0.7, reward, worth)
        best = np.maximum(
            1.2 + np.interp(owed, reward, worth), np.where((owed >= low + 0.3) & (owed <= high - 0.7), work, -inf)
        )
        corners = isotonic_regression(np.diff(best) / np.diff(owed), weights=np.diff(owed), increasing=False).blocks
        owed, best, peak = owed[corners], best[corners], best[corners].argmax()
        annuity = (1 - 0.9**left) / 0.1 if periods else 10.0
        least = np.interp(principal_outside * annuity, best[: peak + 1], owed[: peak + 1])
        least = max(least, agent_outside * annuity, owed[peak] if renegotiation_proof else -inf)
        most = np.interp(-principal_outside * annuity, -best[peak:], owed[peak:])
        promise = np.union1d(owed[(owed > least) & (owed < most)], [least, most])
        value = np.interp(promise, owed, best)
    return owed, best, (least, most)


@pytest.fixture(scope="module")
def both():
    return cl.solve(cl.Repeated(stage(), discount=0.9, promise=20.0, **BOTH))


@pytest.mark.parametrize(
    ("periods", "promise", "rules"),
    [
        (None, 20.0, {}),
        (None, 20.0, {"agent_outside": 2.0}),
        (None, 20.0, {"principal_outside": 1.55}),
        (None, 20.0, BOTH),
        (6, 6.0, {"renegotiation_proof": True}),
        (6, 6.0, {"renegotiation_proof": True, "principal_outside": 2.0}),
    ],
)
def test_values_and_sustainable_promises_match_value_iteration(periods, promise, rules):
    solution = cl.solve(cl.Repeated(stage(), discount=0.9, periods=periods, promise=promise, **rules))
    owed, best, sustainable = by_value_iteration(periods, **rules)
    assert solution.u1 == pytest.approx(np.interp(promise, owed, best), rel=3e-5)
    assert solution.sustainable() == pytest.approx(sustainable, rel=1e-3)
    if periods is None:
        assert solution.certificate.evidence == "proof"
        assert (solution.bounds(owed[1:-1].clip(*solution.promises()))[1] >= best[1:-1] - 1e-6).all()
    else:  # a higher function may peak anywhere, so no bound on it bounds the renegotiated contract
        assert solution.certificate.evidence == "search" and solution.bounds(promise)[1] == inf


@pytest.mark.parametrize(("seed", "periods"), [(1, 2), (1, 3), (3, 3)])
def test_short_horizons_match_one_convex_program_over_the_history_tree(seed, periods):
    tables, annuity = random_tables(seed, 3, 3), (1 - 0.9**periods) / 0.1
    terms = {"discount": 0.9, "periods": periods, "promise": 2 * annuity}
    committed = cl.solve(cl.Repeated(stage(tables), **terms)).u1
    rules = {"agent_outside": 1.9, "principal_outside": committed / annuity - 0.15}
    solution, best = (
        cl.solve(cl.Repeated(stage(tables), **terms, **rules)),
        over_the_tree(tables, 0.25, 9.0, **terms, **rules),
    )
    assert solution.u1 == pytest.approx(best, rel=1e-5) and best < committed - 1e-4
    assert solution.u1 <= best + 1e-6 and solution.certificate.upper_bound >= best - 1e-6


def test_a_principal_whom_no_static_contract_would_keep_is_kept():
    """Value iteration takes thousands of steps to reach this, since each loss narrows the promises almost as much."""
    solution = cl.solve(cl.Repeated(stage(), discount=0.9, promise=12.0, principal_outside=2.36))
    assert solution.u1 <= 24.223815 <= solution.certificate.upper_bound


def test_careers_never_break_an_outside_option_and_average_to_u1(both):
    careers = both.simulate(500, 90, seed=3)
    later = careers[careers.date > 0]
    assert later.promise.min() == pytest.approx(20, abs=1e-9) and both.value(later.promise).min() >= 15.5 - 1e-9
    assert both.value(later.promise).min() < 15.501  # so both options are reached
    flows = {"u1": 4.0 * careers.outcome - careers.wage, "u2": 2 * careers.wage**0.5 - 0.5 * careers.action}
    for name, flow in flows.items():
        sums = (flow * careers.weight).groupby(careers.career).sum()
        assert abs(sums.mean() - getattr(both, name)) <= 3 * sums.sem() < 0.04 * getattr(both, name)
    # What she goes on to earn in the careers that leave her least is still her outside option.
    sums = (
        both.simulate(500, 90, promise=later.promise.max(), seed=4)
        .eval("earned = u1 * weight")
        .groupby("career")
        .earned.sum()
    )
    assert abs(sums.mean() - 15.5) <= 3 * sums.sem()


@pytest.mark.parametrize(
    ("terms", "reason"),
    [
        ({"promise": 20.0, "agent_outside": 2.0, "principal_outside": 1.62}, "No promise can be sustained"),
        ({"periods": 3, "principal_outside": 3.0}, "No promise can be sustained"),
        ({"promise": 15.0, "agent_outside": 2.0}, "a first promise must lie from 19 to 60"),
    ],
)
def test_rules_that_leave_no_contract_are_proved_to(terms, reason):
    solution = cl.solve(cl.Repeated(stage(), discount=0.9, **terms), raise_on_failure=False)
    assert (solution.status, solution.certificate.evidence) == ("infeasible", "proof") and reason in solution.remedy
    with pytest.raises(cl.InputError, match="no contract was found"):
        solution.policy()


def test_outside_options_hold_with_no_bound_on_the_wage():
    one = stage(THREE_BY_THREE, torch.log, 0, None)
    solution = cl.solve(cl.Repeated(one, discount=0.8, promise=2.0, agent_outside=0.35, principal_outside=2.5))
    assert solution.certificate.evidence == "proof" and solution.sustainable()[0] == pytest.approx(1.75)
    assert solution.value(solution.sustainable()[1]) == pytest.approx(12.5)


def test_the_value_figure_has_the_sustainable_promises_and_full_commitment(both):
    curve = curves(both, ["value"])["value"]
    ends = curve["sustainable"]["promise"]
    assert (ends[0], ends[-1]) == both.sustainable()
    owed, best, _ = by_value_iteration(None)
    assert curve["committed"]["value"] == pytest.approx(np.interp(curve["promise"], owed, best), abs=2e-3)
    assert len(cl.plot_value(both).axes[0].lines) == 4


def test_a_stages_parameter_does_not_switch_on_the_rule_of_its_name():
    one = stage(agent=lambda a, t, x, agent_outside: t[0].sqrt() - agent_outside * a, params={"agent_outside": 0.5})
    changed = cl.Repeated(one, discount=0.9).with_params(agent_outside=0.4)
    assert changed.params["agent_outside"] == 0.4 and not changed.terms.rules


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"renegotiation_proof": True}, "give periods"),
        ({"agent_outside": "low"}, "agent_outside='low'"),
        ({"principal_outside": inf}, "principal_outside=inf"),
    ],
)
def test_a_bad_rule_is_refused_by_name(rule, message):
    with pytest.raises(cl.InputError, match=message):
        cl.Repeated(stage(), discount=0.9, **rule)
