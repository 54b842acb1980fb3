"""The built-in models of private information, against closed forms."""

import numpy as np
import pytest
import scipy

import contract_lab as cl
from contract_lab.environments import Finite, IncomeTax, MoralHazard, NonlinearPricing, Regulation, utilities

COSTS = np.linspace(3, 5, 6)
CHEAPER = 0.4 * np.arange(6)  # the step in cost, times the weight of the cheaper types over a type's own


def test_qualities_are_the_ironed_virtual_tastes():
    tastes, weights = np.linspace(1, 3, 9), np.array([4, 4, 4, 4, 4, 1, 1, 4, 4]) / 30
    solution = cl.solve(cl.Screening(NonlinearPricing(c=2.0, unit_cost=0.1), {"taste": tastes}, weights=weights))
    virtual = tastes - 0.25 * (1 - weights.cumsum()) / weights
    qualities = ((scipy.optimize.isotonic_regression(virtual, weights=weights).x - 0.1) / 2).clip(0)
    assert solution.t[:, 0].numpy() == pytest.approx(qualities, abs=1e-8)
    assert cl.marginal_rates(solution).numpy() == pytest.approx(tastes)


def test_a_taste_for_each_good_that_move_together_are_one_trait():
    solution = cl.solve(cl.Screening(NonlinearPricing(goods=2), {"taste.0": [2, 3], "taste.1": [3, 4]}))
    assert solution.t[:, :2].numpy() == pytest.approx(np.array([[1, 2], [3, 4]]))


def test_baron_and_myerson_price_at_the_virtual_cost_and_shut_the_dearest_firms():
    model = Regulation(fixed_cost=4.0, profit_weight=0.5)
    solution = cl.solve(cl.Screening(model, {"cost": COSTS}, exclusion=True))
    outputs = 10 - 1.3 * COSTS - 0.8 * CHEAPER
    served = outputs**2 / 2 > 1.3 * 4.0
    assert solution.served.tolist() == served.tolist() and 0 < served.sum() < 6
    assert solution.t[served, 0].numpy() == pytest.approx(outputs[served])


def test_laffont_and_tirole_distort_effort_and_not_the_price():
    solution = cl.solve(cl.Screening(Regulation(k=4.0), {"cost": COSTS}))
    unit_costs, outputs, _ = solution.t.numpy().T
    assert 10 - outputs == pytest.approx(1.3 * unit_costs)
    assert 4.0 * (COSTS - unit_costs) == pytest.approx(outputs - 0.3 / 1.3 * 4.0 * CHEAPER)


def test_marginal_tax_rates_follow_diamonds_formula():
    skills, shares, cares = np.array([1.0, 1.5, 2.0, 3.0]), np.array([0.4, 0.3, 0.2, 0.1]), np.array([1.3, 1, 0.7, 0.4])
    model = IncomeTax(utility=utilities.RiskNeutral(), revenue=0.2)
    solution = cl.solve(cl.Screening(model, {"skill": skills, "welfare_weight": cares}, weights=shares))
    above = (shares * (1 - cares))[::-1].cumsum()[::-1][1:]
    wedges = np.append(above / shares[:-1] * (1 - (skills[:-1] / skills[1:]) ** 3), 0)
    assert cl.marginal_rates(solution, "income", "tax").numpy() == pytest.approx(wedges / (1 + wedges), abs=1e-8)
    assert shares @ solution.t[:, 1].numpy() == pytest.approx(0.2)


def test_a_worker_whose_skill_is_known_pays_the_revenue_himself():
    assert cl.solve(IncomeTax(utility=utilities.RiskNeutral(), revenue=0.2)).t.tolist() == pytest.approx([2**1.5, 0.2])


def test_robust_finite_pays_enough_for_the_least_telling_table():
    chances = {"probabilities.1": [[0.1, 0.9], [0.3, 0.7]]}
    solution = cl.solve(cl.Robust(Finite(c=0.3), chances, labels=["clear", "noisy"]))
    assert solution.t.tolist() == pytest.approx([0, (1 + 0.3 / 0.3) ** 2 - 1], abs=1e-6)
    assert solution.by_scenario().loc["noisy", ["action", "weight"]].tolist() == ["work", pytest.approx(1)]
    assert "noisy (weight 1)" in repr(solution)


def test_robust_moral_hazard_is_the_dearest_scenarios_optimum_where_that_one_alone_binds():
    solution = cl.solve(cl.Robust(MoralHazard(u_res=0.5), {"c": [0.08, 0.12]}))
    assert solution.t.numpy() == pytest.approx(cl.solve(MoralHazard(u_res=0.5, c=0.12)).t.numpy(), abs=1e-6)
