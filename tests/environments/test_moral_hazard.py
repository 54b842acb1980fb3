import dataclasses
import itertools

import numpy as np
import pytest
import torch
from helpers import error, reference
from scipy import integrate, optimize

import contract_lab as cl
from benchmarks.cases import free_wage_model
from contract_lab import environments
from contract_lab.environments import MoralHazard, outputs, utilities, wages
from contract_lab.solvers.convex.wage_curve import WageCurve, by_autograd

ROWS = reference("free_wage")
CURVED = ROWS[0] | {"utility": {"name": "crra", "gamma": 2.0, "wealth": 50.0}, "c": 4e-7, "u_res": -0.0125}
OUTPUTS = [outputs.Normal, outputs.Logistic, outputs.Laplace, outputs.StudentT]
OUTPUTS += [outputs.Exponential, outputs.Gamma, outputs.Poisson, outputs.Binomial]
UTILITIES = [utilities.Log, utilities.Sqrt, utilities.Crra, utilities.Cara, utilities.Threshold, utilities.RiskNeutral]
WAGES = [wages.Linear, wages.Sigmoid, wages.CallOption, wages.Bonus, wages.PiecewiseLinear, wages.Free]


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["name"])
def test_free_schedules(row):
    solution = cl.solve(free_wage_model(row, wages.Free()))
    assert abs(solution.u1 - row["u1"]) < 1e-4 * row["expected_wage"]
    assert solution.a.item() == pytest.approx(row["a"], abs=2e-3)
    assert solution.certificate.first_order_approach_holds == row["first_order_approach_holds"]
    assert solution.t.min() >= row["w_min"]


def test_holmstroms_example_has_its_closed_form():
    # Exponential output, utility 2 sqrt(w) and cost a^2 give w(x) = (lambda + mu (x - a) / a^2)^2 with mu = a^3.
    model = MoralHazard(
        output=outputs.Exponential(), utility=utilities.Sqrt(wealth=0.0), wage=wages.Free(),
        c=1.0, u_res=0.375, action_bounds=(0.0, 2.0),
    )  # fmt: skip
    solution = cl.solve(model)
    likely = solution.outcomes < 5
    assert solution.a.item() == pytest.approx(0.5, abs=1e-6)
    assert error(solution.t[likely], ((solution.outcomes[likely] + 0.5) ** 2 / 4).numpy()) < 1e-6


def loss_averse(reference=0.25, loss_weight=2.0, **more):
    utility = utilities.LossAverse(wealth=0.0, reference=reference, loss_weight=loss_weight)
    parts = {"wage": wages.Free(), "c": 2.0, "u_res": 0.75, "w_min": 0.01, "action_bounds": (0.05, 2.0)}
    return MoralHazard(output=outputs.Exponential(), utility=utility, **parts | more)


def test_loss_aversion_flattens_the_wage_at_the_reference():
    # At a = 1/2 the score is 4x - 2. With m = lambda + mu * score, the root of the wage is 2m, 1/2 or m.
    x = np.linspace(0, 20, 400_001)

    def roots(y):
        m = y[0] + y[1] * (4 * x - 2)
        return np.minimum(2 * m, np.maximum(0.5, m)).clip(0.1)

    def mean(values):
        return integrate.simpson(2 * np.exp(-2 * x) * values, x=x)

    def rows(y):
        utility = 2 * roots(y) - (1 - 2 * roots(y)).clip(0)
        return mean(utility) - 0.25 - 0.75, mean((4 * x - 2) * utility) - 1

    y = optimize.fsolve(rows, [0.4, 0.1])
    solution = cl.solve(loss_averse(target_action=0.5))
    assert solution.u1 == pytest.approx(0.5 - mean(roots(y) ** 2), abs=1e-7)
    assert (solution.t == 0.25).sum() > 5
    assert solution.certificate.evidence == "proof"


@pytest.mark.parametrize(("name", "value"), [("reference", 0.25), ("loss_weight", 2.0)])
def test_statics_follow_the_kink_of_loss_aversion(name, value):
    below, here, above = cl.solve_many([loss_averse(**{name: value + step}) for step in (-1e-4, 0, 1e-4)])
    statics = here.statics(f"utility.{name}")
    assert float(statics.u1) == pytest.approx((above.u1 - below.u1) / 2e-4, rel=1e-4)
    assert float(statics.a) == pytest.approx(float(above.a - below.a) / 2e-4, rel=1e-3)


def test_a_reference_wage_must_have_a_utility():
    with pytest.raises(cl.InputError, match=r"reference.*raise either"):
        loss_averse(reference=-1.0)


@pytest.mark.slow
@pytest.mark.parametrize("row", [CURVED, ROWS[4]], ids=["participation binds", "a deviation binds"])
def test_no_schedule_beats_the_free_one_and_knots_approach_it(row):
    free = cl.solve(free_wage_model(row, wages.Free())).u1
    for wage in (wages.Linear(), wages.CallOption(), wages.Sigmoid(), wages.Bonus()):
        assert cl.solve(free_wage_model(row, wage)).u1 <= free + 1e-7
    gaps = [free - cl.solve(free_wage_model(row, wages.PiecewiseLinear(knots=k))).u1 for k in (3, 5, 9)]
    assert all(wider >= narrower - 1e-8 and narrower > 0 for wider, narrower in itertools.pairwise(gaps))
    assert gaps[-1] < gaps[0] / 4


@pytest.mark.parametrize(
    ("i", "j"),
    [
        pytest.param(i, j, marks=() if (i + 1) % len(WAGES) == j else pytest.mark.slow)
        for i, j in itertools.product(range(len(OUTPUTS)), range(len(WAGES)))
    ],
)
def test_every_output_works_with_every_wage(i, j):
    """The utilities take turns, so that every pair of parts meets."""
    output, wage, utility = OUTPUTS[i](), WAGES[j](), UTILITIES[(i + j) % len(UTILITIES)]()

    def solve():
        return cl.solve(MoralHazard(output=output, utility=utility, wage=wage, w_max=12.0))

    if isinstance(wage, wages.Free) and (not utility.strictly_concave or isinstance(output, outputs.Laplace)):
        with pytest.raises(cl.InputError, match=r"strictly concave|corner"):
            solve()
        return
    solution = solve()
    assert solution.u1 >= -1e-9  # paying nothing gives 0
    assert solution.certificate.deviation_gain <= 1e-8


def test_presets_are_the_same_parts():
    preset = cl.solve(environments.Logistic(a0=0.4))
    parts = MoralHazard(
        output=outputs.Logistic(),
        utility=utilities.Crra(wealth=0.0, gamma=1.0),
        wage=wages.Sigmoid(centre=0.4, width=1.0),
        c=0.25,
        w_min=0.25,
        action_bounds=(-np.inf, np.inf),
    )
    assert error(cl.solve(parts).t, preset.t.numpy()) < 1e-8


def test_exact_counts_differ_from_their_approximation():
    exact, approximate = (cl.solve(model(a0=2.0)) for model in (environments.PoissonExact, environments.Poisson))
    counts, (low, bonus), a = np.arange(100), exact.t.tolist(), exact.a.item()
    mass = np.exp(counts * a - np.exp(a) - np.cumsum(np.log(np.maximum(counts, 1))))
    assert exact.u1 == pytest.approx(mass @ (counts - low - bonus / (1 + np.exp(2 - counts))), abs=1e-12)
    assert abs(exact.u1 - approximate.u1) > 1e-3


def test_a_strike_that_sits_on_a_count():
    solution = cl.solve(MoralHazard(output=outputs.Poisson(), utility=utilities.Cara(), wage=wages.CallOption()))
    assert solution.t[2].item() == pytest.approx(2, abs=1e-7)
    assert "a kink in the utilities" in solution.certificate.active


@pytest.mark.slow
def test_a_root_at_a_wage_of_zero():
    model = MoralHazard(utility=utilities.Sqrt(wealth=0.0), wage=wages.CallOption(), target_action=4.0)
    solution = cl.solve(model)
    assert solution.t[0] == 0
    assert 0 < solution.u1 <= cl.solve(dataclasses.replace(model, wage=wages.Free())).u1


@pytest.mark.slow
@pytest.mark.parametrize(
    "wage", [wages.Free(), wages.Sigmoid(), wages.PiecewiseLinear()], ids=["free", "sigmoid", "knots"]
)
def test_a_cap_holds_and_costs(wage):
    loose, capped = (cl.solve(MoralHazard(wage=wage, w_max=cap)) for cap in (None, 0.5))
    assert (capped.t.sum() if isinstance(wage, wages.Sigmoid) else capped.t.max()) == pytest.approx(0.5)
    assert capped.u1 < loose.u1 - 1e-3


def test_a_cubic_cost_and_the_first_best():
    model = MoralHazard(utility=utilities.RiskNeutral(), w_min=None, u_res=0.5, c=0.25, cost_power=3.0)
    solution = cl.solve(model)
    assert solution.a.item() == pytest.approx(2)  # c a^2 = 1: a risk-neutral agent is sold the firm
    assert solution.t[1].item() == pytest.approx(1)
    assert cl.agency_cost(solution) == pytest.approx(0, abs=1e-9)


def test_the_agency_cost_of_known_models():
    assert cl.agency_cost(cl.solve(environments.HolmstromMilgrom(sigma=1.0))) == pytest.approx(0.5 - 0.25)
    row = ROWS[0]
    flat_wage = np.exp(row["u_res"] + row["c"] * 80**2 / 2) - 50
    assert cl.first_best(free_wage_model(row, wages.Free())).u1 == pytest.approx(80 - flat_wage)
    with pytest.raises(cl.InputError, match="participation"):
        cl.first_best(environments.Logistic())


def test_an_action_that_no_wage_implements_is_infeasible():
    model = MoralHazard(utility=utilities.Cara(), wage=wages.Free(), target_action=8.0)  # effort costs more than bliss
    assert cl.solve(model, raise_on_failure=False).status == "infeasible"


@pytest.mark.parametrize("bounds", [(0.0, 200.0), (-7.0, 10.0)])
@pytest.mark.parametrize("c", [0.1, 1.0, 50.0])
def test_the_free_optimum_does_not_depend_on_slack_action_bounds(c, bounds):
    tight, loose = (cl.solve(MoralHazard(wage=wages.Free(), c=c, action_bounds=x)) for x in ((0.0, 6.0), bounds))
    assert [loose.u1, loose.a.item()] == pytest.approx([tight.u1, tight.a.item()], abs=1e-4)


def test_the_wage_curve_is_right_next_to_a_singular_floor():
    index = torch.logspace(-9, 3, 50, dtype=torch.float64)
    pay = WageCurve(by_autograd(utilities.Sqrt(wealth=0.0).of), 0.0, np.inf, 0.5, 1.0)(
        index.numpy()
    )  # 1 / u'(w) = 2 sqrt(w)
    wage, give = torch.tensor(pay.wage), torch.tensor(pay.tolerance) / index**2
    assert torch.allclose(wage + utilities.PENNY, index**2 / 4, rtol=1e-8, atol=0)
    assert torch.allclose(give, torch.tensor(0.5, dtype=torch.float64), rtol=1e-5)


def test_a_free_schedule_that_pays_on_few_counts():
    parts = {"output": outputs.Binomial(trials=12), "utility": utilities.Cara(rho=0.731), "c": 1.3515, "u_res": -0.662}
    free, option = (cl.solve(MoralHazard(**parts, wage=wage)).u1 for wage in (wages.Free(), wages.CallOption()))
    assert option <= free < option + 0.1
