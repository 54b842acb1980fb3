"""Fused functions of long vectors, against eager torch at other points than the one recorded."""

import pytest
import torch
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from torch.nn import functional as F

from contract_lab.kernels.fused import layout
from contract_lab.kernels.fused.functions import Fused, Linearisation
from contract_lab.numerics.autograd import slope

SIZE = 60


def random(*shape, seed=0):
    return 0.2 + torch.rand(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


@pytest.fixture(scope="module", autouse=True)
def fusing_however_little_it_gains():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "MAX_UNFUSED", 1)
        yield


DENSE, LINKS = random(SIZE, SIZE), torch.arange(SIZE) * 7 % SIZE
SPARSE = (DENSE * (DENSE > 1.1)).to_sparse()


def chain(a, t):
    return t @ (1 - torch.exp(-a)) - a @ a / 2 - 0.3 * a[1:] @ a[:-1]


def written(a, t):
    load = torch.zeros_like(a)
    load[1:] += a[:-1] * t[1:]
    load[0] = a[-1]
    return -(load**3).sum()


IN_ONE_LOOP = {
    "chain": chain,
    "ring": lambda a, t: (
        (t * torch.log1p(a.exp().roll(2) + a)).sum() - F.pad(a, (1, 2), value=0.5).diff().square().sum()
    ),
    "pooled": lambda a, t: (t * a**0.3).mean() ** 2.5 - torch.cat([a[:1], a * a, t[-2:]]).norm() * a[3],
    "kinked": lambda a, t: (torch.relu(a - t) ** 2 + torch.where(a > 0.7, a * t, a.tanh())).sum() * (a * t).max(),
    "written": written,
}
THROUGH_TORCH = {
    "dense": lambda a, t: t @ a.sqrt() - a @ DENSE @ a,
    "network": lambda a, t: (t * a[LINKS] * a.cumsum(0)).sum() + a[::2] @ a[1::2] + torch.sinc(a).sum(),
    "sparse": lambda a, t: t @ a.sqrt() - (a**2) @ (SPARSE @ a),
    "table": lambda a, t: (a.reshape(-1, 3) * t[:3]).logsumexp(1).sum() + (a.reshape(-1, 3).T ** 3).flip(1)[0, 2],
}


def second_order(utility):
    """The value, the gradient, and products with the Hessian in the action and the mixed one."""

    def function(a, t):
        value = utility(a.requires_grad_(), t.requires_grad_())
        gradient = slope(value, a, create_graph=True)
        products = [lambda v, x=x: -slope(gradient * v, x, retain_graph=True) for x in (a, t)]
        return (value, gradient), products

    return function


def linearised(utility, size=SIZE, compile=True):
    example = random(size)
    return Linearisation(second_order(utility), (example, random(size, seed=1)), (example, example), compile)


def assert_same_as_eager(utility, size=SIZE):
    fused, eager = linearised(utility, size), linearised(utility, size, compile=False)
    assert fused.eager_because is None
    points = [(random(size, seed=seed), random(size, seed=seed + 1)) for seed in (2, 4)]
    both_alive = [fused(*point) for point in points]
    for (outputs, maps), point in zip(both_alive, points, strict=True):
        expected, eager_maps = eager(*point)
        vector = random(size, seed=9) - 0.7
        found = [*outputs, *(product(vector) for product in maps)]
        for ours, theirs in zip(found, [*expected, *(product(vector) for product in eager_maps)], strict=True):
            torch.testing.assert_close(ours, theirs, rtol=1e-10, atol=1e-11 * float(theirs.abs().max()) + 1e-14)
    return fused.executable.code


@pytest.mark.parametrize("name", IN_ONE_LOOP | THROUGH_TORCH)
def test_values_gradients_and_hessian_products_are_torchs(name):
    code = assert_same_as_eager((IN_ONE_LOOP | THROUGH_TORCH)[name])
    calls_torch = any(not isinstance(stage, str) for stages in code.stages.values() for stage in stages)
    assert calls_torch == (name in THROUGH_TORCH)


def test_one_compilation_serves_every_size_and_threads_change_no_bit():
    assert assert_same_as_eager(chain, 70_001).text == assert_same_as_eager(chain).text
    fused, point, answers = linearised(chain, 70_001), (random(70_001), random(70_001)), []
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            (value, gradient), (hessian, _) = fused(*point)
            answers.append(torch.cat([value[None], hessian.solve(gradient, 9, 0.0).x]))
    finally:
        torch.set_num_threads(1)
    assert torch.equal(*answers)


def test_a_kept_plan_takes_each_functions_own_constants():
    def function(weights, floor):
        return lambda x: [(weights * x).clamp_min(floor), x[LINKS].sum() + weights.clone().add_(x).cumsum(0)]

    x, filled = random(SIZE), torch.ones(SIZE, dtype=torch.float64)
    cases = [(random(SIZE, seed=1), 0.3), (random(SIZE, seed=2), 0.3), (filled, 0.3), (2 * filled, 0.3), (filled, 0.6)]
    fused = [Fused(function(*case), [x]) for case in cases]
    assert fused[0].linearisation.executable.layout is fused[1].linearisation.executable.layout
    for case, each in zip(cases, fused, strict=True):
        assert each.eager_because is None
        torch.testing.assert_close(each(2 * x), function(*case)(2 * x))


STEPS = {
    "roll": lambda x, y: x.roll(-3) * y,
    "pad": lambda x, y: F.pad(x, (2, -2), value=0.3) + y,
    "cat": lambda x, y: torch.cat([x[5:], y[:4], x[7:8]]),
    "centre": lambda x, y: x - y.mean(),
    "entry": lambda x, y: x * y[-1],
    "sin": lambda x, y: (x + y).sin(),
    "sigmoid": lambda x, y: x.sigmoid(),
    "softplus": lambda x, y: F.softplus(x - y),
    "clamp": lambda x, y: x.clamp(0.45, 0.95) * y,
    "stride": lambda x, y: torch.cat([x[::2], y[1::2]]),
    "transpose": lambda x, y: (x.reshape(6, -1).T * y[:6]).flatten(),
}


@pytest.mark.slow
@settings(
    max_examples=6,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(st.lists(st.tuples(st.sampled_from(list(STEPS)), st.integers(0, 5)), min_size=4, max_size=6, unique=True))
def test_random_programs_of_shifts_and_sums(steps):
    def utility(a, t):
        pool = [t, a]
        for name, other in steps:
            pool.append(STEPS[name](pool[-1], pool[other % len(pool)]))
        return pool[-1] @ a

    assert_same_as_eager(utility)


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize("scaled", [True, False])
def test_cg_matches_a_dense_solve_and_stops_where_the_curvature_is_negative(compile, scaled):
    linearisation, a, t = linearised(chain, compile=compile), random(SIZE, seed=2), random(SIZE, seed=3)
    (_, gradient), (hessian, _) = linearisation(a, t)
    matrix = -torch.autograd.functional.hessian(lambda a: chain(a, t), a)
    preconditioner = 1 / matrix.diagonal() if scaled else None
    solved = hessian.solve(gradient, 100, 1e-12, preconditioner)
    torch.testing.assert_close(solved.x, torch.linalg.solve(matrix, gradient), rtol=0, atol=1e-10)
    assert (solved.residual <= 1e-12, solved.indefinite, solved.steps < 30) == (True, False, True)
    cut = hessian.solve(gradient, 2, 1e-12, preconditioner)
    assert (cut.steps, cut.residual) == (2, pytest.approx(float((gradient - matrix @ cut.x).norm() / gradient.norm())))
    assert not hessian.solve(0 * gradient, 5, 0.1).x.any()
    _, (saddle, _) = linearisation(a, -3 * t)
    stopped = saddle.solve(gradient, 100, 1e-12, preconditioner)
    assert stopped.indefinite
    assert stopped.direction @ saddle(stopped.direction) <= 0


def test_masks_numbers_and_nan_come_and_go_in_their_own_dtypes():
    def function(x, free, weight):
        return torch.where(free, weight * x, 0.0), x > weight, free.sum(), x.amin(), free.all(), x[:0]

    fused = Fused(function, (random(SIZE), random(SIZE) > 0.5, random(1)[0]))
    assert fused.eager_because is None
    inputs = (random(SIZE, seed=1).index_fill(0, LINKS[3], torch.nan), random(SIZE, seed=2) > 0.6, random(2)[1])
    for found, expected in zip(fused(*inputs), function(*inputs), strict=True):
        torch.testing.assert_close(found, expected, equal_nan=True)
    with pytest.raises(ValueError, match="made for"):
        fused(random(SIZE + 1), *inputs[1:])


@pytest.mark.parametrize(
    "function", [lambda x: [x * x.tolist()[0]], lambda x: [x if x.sum() > 0 else -x], lambda x: [x[x > 0.5].sum()]]
)
def test_a_function_that_reads_its_input_runs_eagerly(function):
    fused, other = Fused(function, [random(SIZE)]), -random(SIZE, seed=1)
    assert "branches" in fused.eager_because
    assert torch.equal(fused(other)[0], function(other)[0])
