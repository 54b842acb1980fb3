"""One bad point of a free-wage or repeated sweep is recorded, and the others are solved."""

import gc
from math import inf

import greenlet
import pytest
from finite_models import free_wage
from helpers import QUIET, records
from torch import distributions as D

import contract_lab as cl
from contract_lab.model.lockstep import in_lockstep, together

HOLMSTROM = cl.Problem(
    principal=lambda a, t, x: x - t[0],
    agent=lambda a, t, x, power: 2 * t[0] ** power - a[0] ** 2,
    noise=lambda a, t: D.Exponential(1 / a[0]),
    action=cl.Box([0.05], [2.0]),
    contract=cl.Box([0.0], [inf]),
    reservation_utility=0.75,
    params={"power": 0.5},
    free_schedule=True,
)


def waiting_lanes():
    return sum(issubclass(type(x), greenlet.greenlet) and bool(x) and x.parent is not None for x in gc.get_objects())


@pytest.mark.parametrize("powers", [[1.5, 0.5, 0.5], [0.5, 0.5, 1.5, 0.5]])
def test_a_convex_utility_among_concave_ones(powers):
    solutions = cl.sweep(HOLMSTROM, {"power": powers})
    assert [x.status for x in solutions] == ["converged" if power < 1 else "error" for power in powers]
    assert [x.u1 for x in solutions if x.converged] == pytest.approx([3 / 16] * (len(powers) - 1))
    bad = solutions[powers.index(1.5)]
    assert isinstance(bad.error, cl.InputError) and "concave" in bad.remedy and "concave" in repr(bad)
    assert solutions.to_frame().u1.isna().sum() == 1
    assert waiting_lanes() == 0


def test_a_sweep_with_no_good_point_raises():
    with pytest.raises(cl.InputError, match="concave"):
        cl.sweep(HOLMSTROM, {"power": [1.5, 2.0]})


def test_a_promise_that_cannot_be_kept():
    low, kept = cl.sweep(cl.Repeated(free_wage(), discount=0.9, periods=1, promise=1.0), {"promise": [-3.0, 0.6]})
    assert (low.status, kept.u1) == ("error", pytest.approx(28.8, rel=1e-5))


def test_the_runner_stores_the_error_beside_the_other_runs(cli, tmp_path):
    grid = ["+sweep.grid={utility.gamma:[2.0,0.0]}", "hydra.run.dir=job", QUIET]
    code, _ = cli("environment=moral_hazard", "environment/wage=free", "environment/utility=crra", *grid)
    found = sorted(records(tmp_path / "job"), key=lambda record: record["run"])
    assert code != 0 and [x["status"] for x in found] == ["converged", "error"]
    assert "InputError" in (tmp_path / "job" / found[1]["traceback"]).read_text()


def test_an_error_in_a_pooled_call_reaches_only_the_lane_at_fault():
    def work(item):
        try:
            return together(lambda items: [1 / x for x in items], "inverse", item)
        except ZeroDivisionError:
            return "refused"

    assert in_lockstep(work, [2, 0, 4]) == [0.5, "refused", 0.25]
