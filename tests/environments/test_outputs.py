"""The outputs that are built from others or from data, in the library and from the command line."""

import numpy as np
import pytest
import torch
from helpers import QUIET, model_of, records, write
from scipy import integrate, special, stats

import contract_lab as cl
from contract_lab.environments import MoralHazard, outputs, wages
from contract_lab.environments.condensing import condensed
from contract_lab.kernels.oracle import Oracle

SAMPLE = np.array([0.5, 1.25, 1.25, 2.0, 5.0])
A, BASE, SLOPE, STRIKE = 1.5, 0.2, 0.6, 1.3


def felt(x):
    return np.log1p(BASE + SLOPE * np.maximum(x - STRIKE, 0))


def under(law, shift=0.0, share=1.0):
    """The expected utility of pay on shift + share X."""
    kink = (STRIKE - shift) / share
    above = integrate.quad(
        lambda x: felt(shift + share * x) * law.pdf(x), max(kink, law.support()[0]), law.support()[1]
    )
    return above[0] + law.cdf(kink) * felt(-np.inf)


LOGNORMAL = stats.lognorm(0.5, scale=A * np.exp(-0.125))
CASES = {
    "lognormal": (lambda file: outputs.LogNormal(), lambda: under(LOGNORMAL)),
    "truncated": (lambda file: outputs.Truncated(upper=3), lambda: under(stats.truncnorm(-A, 3 - A, A))),
    "atom": (lambda file: outputs.Atom(at=2), lambda: 0.2 * felt(2) + 0.8 * under(LOGNORMAL)),
    "tuple": (
        lambda file: outputs.Tuple(second=outputs.Poisson(), share=0.75),
        lambda: sum(stats.poisson(A).pmf(k) * under(stats.norm(A), k / 4, 0.75) for k in range(20)),
    ),
    "empirical": (lambda file: outputs.Empirical(file=file, scale=2), lambda: felt(A + 2 * (SAMPLE - 2)).mean()),
    "smoothed": (
        lambda file: outputs.Empirical(file=file, smoothing=0.5),
        lambda: np.mean([under(stats.norm(A + x - 2, SAMPLE.std() / 2)) for x in SAMPLE]),
    ),
}


@pytest.fixture
def file(tmp_path):
    write(tmp_path / "sales.csv", "Sales;\n\nfirm;units\n" + "".join(f"x;{x}\n".replace(".", ",") for x in SAMPLE))
    return str(tmp_path / "sales.csv")


@pytest.mark.parametrize("name", CASES)
def test_an_option_on_each_output_has_the_right_utility(name, file):
    output, expected = CASES[name]
    model = model_of(MoralHazard(output=output(file), wage=wages.CallOption()))
    a, t = torch.tensor([[A]], dtype=torch.float64), torch.tensor([[BASE, SLOPE, STRIKE]], dtype=torch.float64)
    assert Oracle(model).values(model.batch.lanes, a, t)[0, 1].item() == pytest.approx(
        expected() - 0.05 * A * A, abs=1e-8
    )


@pytest.fixture
def losses(tmp_path):
    """A file of heavy-tailed numbers, and their deviations from their mean."""

    def written(count):
        values = np.random.default_rng(count).pareto(1.5, count)
        np.savetxt(tmp_path / "losses.csv", values, header="loss", comments="")
        return str(tmp_path / "losses.csv"), values - values.mean()

    return written


def mean_call(outcomes, noise, strike):
    """Bachelier's formula, summed over the whole sample."""
    score = (outcomes - strike) / noise
    return noise * np.mean(score * stats.norm.cdf(score) + stats.norm.pdf(score))


def mean_step(outcomes, noise, threshold, width):
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    return np.mean(special.expit((outcomes[:, None] + noise * z - threshold) / width) @ weights) / weights.sum()


# Each wage with a contract, and its mean from the outcomes before the noise is added.
MEAN_PAY = {
    "option": (wages.CallOption(), [BASE, SLOPE, STRIKE], lambda x, h: BASE + SLOPE * mean_call(x, h, STRIKE)),
    "linear": (wages.Linear(), [-0.3, SLOPE], lambda x, h: SLOPE * mean_call(x, h, 0.5)),
    "bonus": (wages.Bonus(width=0.5), [BASE, 1.0, STRIKE], lambda x, h: BASE + mean_step(x, h, STRIKE, 0.5)),
    "knots": (
        wages.PiecewiseLinear(knots=(0.0, 1.0, 3.0)),
        [0.0, 1.0, 2.0],
        lambda x, h: mean_call(x, h, 0) - mean_call(x, h, 1) / 2 - mean_call(x, h, 3) / 2,
    ),
}


@pytest.mark.parametrize("name", MEAN_PAY)
@pytest.mark.parametrize(("count", "smoothing"), [(2000, 0.002), (20_000, 0.02)])
def test_a_smoothed_sample_pays_what_a_sum_over_all_its_rows_does(name, count, smoothing, losses):
    (file, deviations), (wage, contract, mean_pay) = losses(count), MEAN_PAY[name]
    output = outputs.Empirical(file=file, smoothing=smoothing)
    assert len(output.sample.deviations) < count * 0.7
    model = model_of(MoralHazard(output=output, wage=wage))
    judged = Oracle(model.with_rule(model.rule.independent()))
    a, t = (torch.tensor([x], dtype=torch.float64) for x in ([A], contract))
    paid = mean_pay(A + deviations, smoothing * deviations.std())
    assert judged.values(model.batch.lanes, a, t)[0, 0].item() == pytest.approx(A - paid, abs=1e-8)


@pytest.mark.parametrize(
    "values",
    [np.linspace(0, 1, 5000), np.repeat([0.0, 0.1, 0.7], 50) + 1e-14 * np.arange(150), 0.5 ** np.arange(300)],
    ids=["even", "clustered", "geometric"],
)
def test_condensing_keeps_the_smoothed_density(values):
    points, weights = condensed(values, 0.06)
    x = np.linspace(-0.3, 1.3, 400)[:, None]
    assert len(points) < 100
    assert stats.norm.pdf(x, points, 0.06) @ weights == pytest.approx(
        stats.norm.pdf(x, values, 0.06).mean(1), abs=1e-10
    )


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: outputs.Truncated(base=outputs.Poisson()), "only a continuous output"),
        (lambda: outputs.Truncated(lower=2, upper=1), "above lower=2"),
        (lambda: outputs.Atom(base=outputs.Tuple()), "one draw"),
        (lambda: MoralHazard(output=outputs.Empirical()), "give the path of a CSV file"),
        (lambda: outputs.Empirical(file="absent.csv"), "cannot be read"),
        (lambda: MoralHazard(output=outputs.Atom(), wage=wages.Free()), "one density"),
    ],
)
def test_a_part_that_makes_no_sense_is_refused(build, words):
    with pytest.raises(cl.InputError, match=words):
        build()


def test_a_part_inside_an_output_is_chosen_like_any_other(cli):
    choices = ("environment/output=atom", "environment/output@environment.output.base=gamma")
    code, printed = cli("environment=moral_hazard", *choices, "environment.output.base.shape=0.01")
    assert code
    assert "environment.output.base.shape=0.01" in printed


def test_a_job_on_a_sample_runs_and_does_not_resume_once_the_file_changes(cli, file, tmp_path):
    job = ("environment=moral_hazard", "environment/output=empirical", f"environment.output.file={file}", QUIET)
    job += ("hydra.run.dir=job", "first_best=false")
    code, printed = cli(*job)
    assert code == 0, printed
    assert records(tmp_path / "job")[0]["status"] == "converged"
    write(file, "1\n2\n4\n")
    code, printed = cli(*job)
    assert code
    assert "earlier version of the model's code or data" in printed
