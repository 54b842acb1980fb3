import dataclasses

import numpy as np
import pytest
import torch
from helpers import environment_of, error, reference

import contract_lab as cl
from benchmarks.cases import free_wage_model
from contract_lab import environments
from contract_lab.environments import MoralHazard, wages

ROWS = reference("free_wage")
CASES = {
    "no constraint": (environments.RelativePerformance(), ["r", "tau", "a_peer", "u_res"]),
    "a moving bound": (environments.Logistic(), ["c", "s", "w_min"]),
    "a tie": (environment_of(reference("hard_optima")[0]), ["a0", "c"]),
    "participation": (MoralHazard(wage=wages.Sigmoid(), u_res=0.6), ["u_res", "output.sigma", "utility.wealth"]),
    "a kinked wage and a target": (MoralHazard(wage=wages.CallOption(), target_action=2.0), ["target_action", "c"]),
    "a cap": (MoralHazard(wage=wages.Sigmoid(), w_max=1.0), ["w_max"]),
    "free": (free_wage_model(ROWS[1], wages.Free()), ["c", "u_res", "utility.wealth"]),
    "free with a tie": (free_wage_model(ROWS[5], wages.Free()), ["c", "utility.wealth", "w_min"]),
    "free counts with a target": (free_wage_model(ROWS[2], wages.Free()), ["target_action"]),
}


@pytest.mark.parametrize(("case", "name"), [(case, name) for case, (_, names) in CASES.items() for name in names])
def test_statics_match_re_solved_optima(case, name):
    problem = CASES[case][0].problem()
    value = problem.params[name]
    step = 1e-4 * (abs(value) or 1) / (10 if name == "u_res" else 1)
    below, solution, above = cl.sweep(problem, {name: [value - step, value, value + step]})
    statics = solution.statics(name)
    for key in ("t", "a", "u1"):
        ahead, behind, found = (np.asarray(getattr(x, key)) for x in (above, below, statics))
        smooth = (
            slice(None)
            if solution.outcomes is None or key != "t"
            else (ahead - above.t[0].item() > 0) == (behind - below.t[0].item() > 0)
        )
        assert error(np.ravel(found)[smooth], np.ravel((ahead - behind) / (2 * step))[smooth]) < 1e-5, key


def test_statics_in_a_vector_parameter():
    sigma = np.array([0.2, 0.5, 1.0])
    slopes = cl.solve(environments.Multitask(sigma=tuple(sigma))).statics("sigma").t
    assert error(slopes[1:], np.diag(-2 * sigma / (1 + sigma**2) ** 2)) < 1e-9


def test_statics_need_a_known_name_and_an_exact_optimum():
    with pytest.raises(cl.InputError, match="did you mean 'sigma'"):
        cl.solve(environments.Insurance()).statics("sigam")
    with pytest.raises(cl.InputError, match="newton"):
        cl.solve(environments.Insurance(), "paper").statics("r")


def coupled(contract, **more):
    """Sixteen tasks, whose rates the principal also pays for by the square of their sum."""
    value = torch.linspace(0.5, 4, 16, dtype=torch.float64)
    return cl.Problem(
        lambda a, t, k: (k * value - t) @ a - t.sum() ** 2 / 50,
        lambda a, t: t @ a - a @ a / 2,
        cl.Box(-np.inf, np.inf, shape=(16,)),
        contract,
        params={"k": 1.0, "limit": 1.0},
        **more,
    )


def ball(limit):
    return cl.Projected(lambda t: limit / 2 + (t - limit / 2) / ((t - limit / 2).norm() / limit).clamp_min(1), (16,))


LARGE = {
    "a cap": coupled(lambda limit: cl.Box(0.0, limit, shape=(16,))),
    "a budget": coupled(cl.Box(0.0, 9.0, shape=(16,)), constraints={"budget": lambda a, t, limit: limit - t @ a}),
    "a ball": coupled(ball),
}


@pytest.mark.parametrize("case", LARGE)
def test_matrix_free_statics_match_re_solved_optima(case):
    problem, solver = LARGE[case], cl.Newton(starts=1, compile=False)
    solution = cl.solve(problem, solver)
    for name in problem.params:
        ends = (dataclasses.replace(problem, params=problem.params | {name: x}) for x in (0.999, 1.001))
        (below, above), statics = (cl.solve(end, solver) for end in ends), solution.statics(name)
        for key in ("t", "a", "u1"):
            right = np.asarray(getattr(above, key) - getattr(below, key)) / 0.002
            assert error(getattr(statics, key), right) < 2e-5, (name, key)
