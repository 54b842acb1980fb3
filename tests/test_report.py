"""What a reader sees: in print, in the figures and in the report."""

import numpy as np
import pytest
from scipy import stats

import contract_lab as cl
from contract_lab.environments import MoralHazard, outputs, utilities, wages


@pytest.mark.parametrize(
    ("output", "law"), [(outputs.Normal(sigma=2.0), stats.norm(4, 2)), (outputs.Poisson(), stats.poisson(4))]
)
def test_a_free_wage_prints_at_quantiles_of_the_outcome(output, law):
    parts = {"output": output, "utility": utilities.Log(), "wage": wages.Free()}
    solution = cl.solve(MoralHazard(**parts, c=0.02, target_action=4.0, u_res=0.5))
    shares, x, wage = np.array(solution.wage_quantiles()).T
    assert x == pytest.approx(law.ppf(shares), abs=0.02)
    assert wage == pytest.approx(np.interp(x, solution.outcomes, solution.t))
    assert f"{wage[3]:.6g} at x = {x[3]:.4g}" in repr(solution)
    assert "in all" not in repr(solution)
