"""The compiler against plain torch: every operation once, and random expressions of them."""

import math
from math import inf, nan

import pytest
import torch
from helpers import model_of
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from torch import distributions as D
from torch import linalg, special
from torch.nn import functional as F

import contract_lab as cl
from contract_lab.kernels import jets
from contract_lab.kernels.oracle import CompiledOracle
from contract_lab.model.precision import model_context

pytestmark = pytest.mark.filterwarnings("ignore:.*performance")  # torch's advice on its own speed
CPU = torch.device("cpu")
POINTS = 0.1 + 0.8 * torch.rand(3, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def compiled(function, size=4):
    """`function` of z, whose entries come after the two utilities among the oracle's outputs."""
    problem = cl.Problem(
        lambda a, t: t.sum(),
        lambda a, t: a.sum(),
        cl.Box(0.1, 0.9, shape=(1,)),
        cl.Box(0.1, 0.9, shape=(size - 1,)),
        constraints={"tested": lambda a, t: function(torch.cat([a, t]))},
    )
    return CompiledOracle(model_of(problem))


def folded(value):
    """One number, to which every entry adds in its own way."""
    flat = value.reshape(-1).double()
    return flat @ torch.cos(torch.arange(len(flat)).double())


def torchs_jet(function, z):
    with model_context(CPU):
        parts = function(z), torch.autograd.functional.jacobian(function, z)
        return *parts, torch.autograd.functional.hessian(function, z)


def assert_same_jets(functions, tolerance=1e-9):
    scalars = {name: lambda z, f=f: folded(f(z)) + 0 * z[0] for name, f in functions.items()}
    oracle = compiled(lambda z: torch.stack([function(z) for function in scalars.values()]))
    jet = oracle.jet(oracle.batch.lanes.expand(len(POINTS)), POINTS)
    for output, (name, function) in enumerate(scalars.items(), 2):
        for point, z in enumerate(POINTS):
            for order, expected in enumerate(torchs_jet(function, z)):
                allowed = tolerance * (1 + expected.abs().max())
                assert ((jet[order][point, output] - expected).abs() <= allowed).all(), (name, order, z)


def matrix(z):
    """Positive definite."""
    return torch.outer(z[:3], z[:3]) + torch.diag(z[1:])


def crooked(z):
    """Needs pivoting."""
    return torch.outer(z[:3], z[1:]) + torch.eye(3).roll(1, 0) * z[:3]


def position(z, size=4):
    return (z * size).long()


def written(z, write):
    y = torch.zeros(2, 4) + z
    write(y)
    return y


def network(z):
    return torch.func.functional_call(LAYERS, {"0.weight": z[None, :2], "0.bias": z[2:3]}, z.reshape(2, 2))


def without_gradient(z):
    with torch.no_grad():
        held = z * z
    return held * z + z.detach() * z


LAYER = torch.nn.Linear(4, 2, dtype=torch.float64)
LAYERS = torch.nn.Sequential(torch.nn.Linear(2, 1), torch.nn.Tanh())
EDGES = torch.tensor([0.2, 0.5, 0.7], dtype=torch.float64)
ON_UNIT_INTERVAL = "exp expm1 exp2 log log1p log2 log10 sqrt rsqrt reciprocal sigmoid sin cos tan sinh cosh tanh asin"
ON_UNIT_INTERVAL += " acos atan asinh atanh erf erfc erfinv logit square"
OF_A_PAIR = "atan2 hypot logaddexp xlogy maximum minimum fmax fmin fmod remainder pow"

FAMILIES = {
    "elementary": {name: lambda z, name=name: getattr(torch, name)(z[0] * z[1]) for name in ON_UNIT_INTERVAL.split()}
    | {name: lambda z, name=name: getattr(torch, name)(z[:2], z[2:]) for name in OF_A_PAIR.split()}
    | {f"power {p}": lambda z, p=p: z[0] ** p for p in (-2, -1.5, -0.5, 0, 0.3, 1.5, 2.5, 17)}
    | {
        "acosh": lambda z: torch.acosh(1 + z[0]),
        "logit with eps": lambda z: torch.logit(z, eps=0.3),
        "ndtr": lambda z: special.ndtr(8 * z - 4),
        "ndtri": lambda z: special.ndtri(z[:2] ** 9),
        "log_ndtr": lambda z: special.log_ndtr(20 * z[:2] - 12),
        "entr": lambda z: special.entr(z[0]) + special.xlog1py(z[0], z[1]),
        "lerp": lambda z: torch.lerp(z[0], z[1], z[2]) + torch.addcmul(z[0], z[1], z[2], value=3) + torch.rsub(z[1], 2),
        "negative remainder": lambda z: (z[0] - 0.5) % -0.13 + (z[1] - 0.5) % 0.13,
        "detached": without_gradient,
    },
    "activations": {
        f.__name__: lambda z, f=f: f(4 * z[:2] * z[2:] - 1)
        for f in (F.relu, F.leaky_relu, F.elu, F.silu, F.gelu, F.softplus, F.logsigmoid, F.hardtanh, F.softsign)
    }
    | {
        "linear": lambda z: LAYER(z) * LAYER(torch.stack([z, z * z])),
        "functional_call": network,
        "options": lambda z: F.softplus(z[0], 3, 1.5) + F.gelu(z[1], approximate="tanh") + F.threshold(z[2], 0.5, 7),
    },
    "dtypes": {
        "sum of booleans": lambda z: ((z > 0.3) + (z > 0.5)) * z,
        "count of booleans": lambda z: (z > 0.3).sum() * z + (z > 0.3).cumsum(0),
        "logic": lambda z: ((z > 0.3) & ~(z > 0.8) | (z < 0.2) ^ (z[0] > 0.5)) * z + (z > 0.5).any() + (z > 0.2).all(),
        "casts": lambda z: (9 * z - 4).long() * z + (9 * z - 4).int().bool() + (z > 0.5).sum(dtype=torch.bool),
        "wrapping": lambda z: (9 * z).to(torch.uint8) * 100 + (9 * z).to(torch.int8) * 50,
        "division": lambda z: (position(z, 9) - 4) // 3 + (position(z, 9) - 4) % 3 + position(z, 9) / 2,
        "truncation": lambda z: torch.div(position(z, 9) - 4, 3, rounding_mode="trunc") + (z.detach() - 0.5) // 0.1,
        "whole quotients": lambda z: (49 * position(z) / 49).floor(),
        "rounding": lambda z: z.round(decimals=1) + (position(z, 9) / 2).round() + (5 * z).frac() + (5 * z).ceil(),
        "written to integers": lambda z: position(z).copy_(7 * z.detach()) * z,
        "nan_to_num": lambda z: torch.where(z > 0.5, z, nan).nan_to_num(2.0) + (z / position(z.detach(), 1)).isinf(),
    },
    "reductions": {
        name: lambda z, name=name: getattr(torch, name)(z.reshape(2, 2) ** 2, 0)
        for name in "sum mean prod amax amin argmax argmin logsumexp var std softmax log_softmax cumsum cumprod".split()  # noqa: SIM905
    }
    | {
        "max and where": lambda z: z.max(0).values * z.max(0).indices + z.min() * z.reshape(2, 2).min(1).indices,
        "sort": lambda z: z.sort(descending=True).values ** 2 * z.argsort() + z.topk(2).values.prod(),
        "running": lambda z: z.cummax(0).values * z.logcumsumexp(0) + z[0].cumsum(0),
        "norms": lambda z: z.norm() + z.norm(1) * z.norm(inf) + linalg.vector_norm(z, 3),
        "search": lambda z: z * torch.searchsorted(EDGES, z) + torch.bucketize(z[0], z[1:].sort().values, right=True),
        "differences": lambda z: z.diff() ** 2 + torch.trapezoid(z, z * z),
    },
    "indexing": {
        "by a computed index": lambda z: (z * z)[position(z[0])] + z[position(z) - 4] * EDGES[position(z[1], 3)],
        "rows and columns": lambda z: matrix(z)[..., position(z[0], 3)] * crooked(z)[position(z[1], 3), 1:2],
        "pairs": lambda z: crooked(z)[position(z[:2], 3), position(z[2:], 3)] + crooked(z)[:, [2, 0]],
        "apart": lambda z: (z[:2, None, None] * crooked(z))[[1, 0], :, position(z[:2], 3)],
        "gather": lambda z: crooked(z).gather(1, position(z[:2], 3)[None]) + z.index_select(0, position(z[:2])),
        "one_hot": lambda z: F.one_hot(position(z[0]), 4) * z,
        "fixed mask": lambda z: z[torch.tensor([True, False, True, False])] ** 2,
        "write by index": lambda z: written(z, lambda y: y.__setitem__((1, position(z[0])), z[1] * z[2])),
        "write by mask": lambda z: written(z, lambda y: y.__setitem__(y > 0.5, 2.0)),
        "write to views": lambda z: written(z, lambda y: y.T[1:3].mul_(z[0]).add_(1)),
        "scatter": lambda z: z.scatter_add(0, position(z), z * z) * z.index_add(0, position(z[:2]), z[2:]),
        "moves": lambda z: F.pad(z.roll(1), (1, 1), value=2.0).reshape(2, 3).flip(0).tril().repeat(1, 2) ** 2,
        "from a list": lambda z: torch.full((2,), 2.0) * torch.stack([z[0], z[1]]) + torch.tensor([1.0, 2.0]),
    },
    "algebra": {
        "products": lambda z: z[:3] @ crooked(z) + crooked(z) @ z[1:] + torch.einsum("i,ij,j", z[:3], matrix(z), z[1:]),
        "cholesky": lambda z: linalg.cholesky(matrix(z)) + linalg.cholesky(matrix(z), upper=True).trace(),
        "triangular": lambda z: linalg.solve_triangular(matrix(z).triu(), z[None, :3], upper=True, left=False),
        "cholesky_solve": lambda z: torch.cholesky_solve(z[:3, None], matrix(z).tril()),
        "solve": lambda z: linalg.solve(crooked(z), z[1:]) + linalg.inv(z.reshape(2, 2) + torch.eye(2)).sum(),
        "determinant": lambda z: linalg.det(crooked(z)) + torch.logdet(matrix(z)),
    },
    "statistics": {
        "middle": lambda z: z.median() * z.kthvalue(3).values + z.quantile(0.3) + (z * z).nansum(),
        "moments": lambda z: torch.stack([*torch.var_mean(z), *torch.std_mean(z, correction=0)]),
        "distances": lambda z: torch.dist(z, z * z, 3) + F.mse_loss(z, z * z) + F.huber_loss(z, z * z, delta=0.2),
        "losses": lambda z: (
            F.smooth_l1_loss(z, z * z, reduction="sum", beta=0.2) + F.binary_cross_entropy(z[:3], EDGES)
        ),
        "lags": lambda z: F.conv1d(z[None, None], z[None, None, :2] ** 2, z[:1], padding=1, dilation=2),
        "grid": lambda z: z[1:] * torch.isin(position(z[1:]), torch.tensor([1, 2])) + torch.addr(z[0], z[:1], z[1:]),
        "edge padding": lambda z: F.pad(z[None] ** 2, (1, 2), mode="replicate"),
        "more activations": lambda z: (
            F.celu(z[0] - z[1], 2) * F.mish(z[1]) + F.softshrink(z[2]) * F.prelu(z[3] - 1, z[:1])
        ),
    },
    "kinks and jumps": {
        "signs": lambda z: torch.copysign(z[:2] ** 2, z[2:] - 0.5) + (z[0] - 0.5).signbit() + (z[1] - 0.5).sign(),
        "steps": lambda z: z * torch.heaviside(z.detach() - 0.5, z.detach()) + torch.bucketize(z, EDGES),
        "dead zones": lambda z: F.hardshrink(z - 0.5, 0.2) ** 2 + F.hardswish(9 * z - 4),
        "range": lambda z: torch.stack(torch.aminmax(z.detach())) * z[:2] + z.cummin(0).values.prod(),
        "places": lambda z: z * z.median(0).indices * z.kthvalue(1).indices + z.cummax(0).indices * z.cummin(0).indices,
        "groups": lambda z: z[:2].scatter_reduce(0, torch.tensor([1, 0, 1, 1]), z * z, "amin", include_self=False),
        "scaled roots": lambda z: (3 * (z - 0.5) ** 2).sqrt() + ((z - 0.4) * (z - 0.4) / 2) ** 0.5 + (z - 0.5).angle(),
        "distance": lambda z: F.pairwise_distance(z[:2], z[2:], p=1),
        "between rows": lambda z: z[0] * (torch.cdist(*z.detach().reshape(2, 2, 1)) + F.pdist(z.detach().view(2, 2))),
        "lengths": lambda z: ((z[0] - 0.5) ** 2).sqrt() * linalg.norm(z[1] - 0.5) + linalg.vector_norm(z - 0.5, -inf),
    },
    "distributions": {
        "normal": lambda z: D.Normal(z[0], z[1]).cdf(z[2]) + D.Normal(z[0], z[1]).icdf(z[2]),
        "joint normal": lambda z: D.MultivariateNormal(z[:3], matrix(z)).log_prob(z[1:]),
        "bernoulli": lambda z: D.Bernoulli(z[0]).log_prob((z[1] > 0.5).double()) + D.Bernoulli(logits=z[2]).entropy(),
        "categorical": lambda z: D.Categorical(logits=z).log_prob(position(z[0])),
        "gumbel": lambda z: D.Gumbel(z[0], z[1]).log_prob(z[2]) + D.LogNormal(z[0], z[1]).log_prob(z[2]),
    },
}
GAMMAS = {
    "lgamma": lambda z: torch.lgamma(30 * z - 10),
    "digamma": lambda z: torch.digamma(30 * z - 10),
    "beta": lambda z: D.Beta(z[0], z[1]).log_prob(z[2]) + D.StudentT(5 * z[0], z[1]).log_prob(z[2]),
    "incomplete": lambda z: D.Gamma(3.5, z[0]).cdf(30 * z) + torch.igammac(torch.tensor([0.4, 1, 9, 40]), 20 * z),
    "counts": lambda z: D.NegativeBinomial(z[0], z[1]).log_prob(position(z[2]).double()),
}


@pytest.fixture(params=["written out", "by rows"])
def either_form(request, monkeypatch):
    if request.param == "by rows":
        monkeypatch.setattr(jets, "MAX_DENSE_VARIABLES", 0)


@pytest.mark.parametrize("family", FAMILIES)
def test_each_operation_has_torchs_value_gradient_and_hessian(family, either_form):
    assert_same_jets(FAMILIES[family])


def test_the_gamma_functions_on_both_sides_of_zero():
    assert_same_jets(GAMMAS, tolerance=1e-7)  # torch's trigamma is good to no more


def test_nan_and_infinity_pass_through_as_in_torch():
    def function(z):
        y = z.detach()
        unary = (torch.relu, torch.abs, torch.lgamma, torch.digamma, torch.erfinv, special.ndtri, special.log_ndtr)
        along = (torch.amax, torch.amin, torch.argmax, torch.argmin, torch.logsumexp, torch.softmax, torch.argsort)
        parts = [f(y[1]) for f in (*unary, torch.sigmoid, torch.sign, F.softplus)] + [f(y, 0) for f in along]
        parts += [f(*pair) for f in (torch.maximum, torch.minimum, torch.fmax, torch.xlogy) for pair in (y[:2], y[1:])]
        parts += [y.clamp(0, 1), y[0].clamp(y[1], y[2]), y.sort().values, y.sort(descending=True).values, y.max()]
        return torch.cat([part.reshape(-1).double() for part in [*parts, torch.logaddexp(y[1], y[1])]])

    odd = (nan, inf, -inf, 0.0, 1.0, -2.0, 1e-300, 1e-12, -45.0, 1 - 1e-15)
    z = torch.tensor([[0.3, value, 0.7] for value in odd], dtype=torch.float64)
    oracle = compiled(function, size=3)
    for found, point in zip(oracle.values(oracle.batch.lanes.expand(len(z)), z[:, :1], z[:, 1:]), z, strict=True):
        torch.testing.assert_close(found[2:], function(point), rtol=1e-12, atol=1e-13, equal_nan=True, msg=None)


def real(x):
    return x if x.is_floating_point() else x.double()


def number(x):
    return x.long() if x.dtype == torch.bool else x


def vector(x):
    return x.reshape(-1)[:6]


# Each takes any two tensors of shapes that broadcast, and keeps its numbers finite and moderate.
STEPS = {
    "add": lambda x, y: x + y,
    "multiply": lambda x, y: x * y,
    "subtract": lambda x, y: number(x) - number(y),
    "scale": lambda x, y: 3 * x,
    "divide": lambda x, y: x / (1 + real(y) ** 2),
    "power": lambda x, y: (1.3 + real(x).sin()) ** real(y).cos(),
    "tanh": lambda x, y: x.tanh(),
    "lgamma": lambda x, y: torch.lgamma(real(x).sin() / 3 - 1.5),
    "quantile": lambda x, y: special.ndtri(0.5 + real(x).sin() / 3),
    "maximum": lambda x, y: torch.maximum(x, y + 1 / math.pi),
    "clamp": lambda x, y: number(x).clamp(-0.77, 1.23),
    "compare": lambda x, y: x > y + 1 / math.e,
    "and": lambda x, y: torch.logical_and(x, y > 0.43),
    "long": lambda x, y: (x * math.e).long(),
    "int": lambda x, y: (x * math.e).int(),
    "round": lambda x, y: torch.round(x * math.pi),
    "remainder": lambda x, y: (x * math.e).long() % 3,
    "where": lambda x, y: torch.where(x > 0.41, x, y),
    "sum": lambda x, y: x.sum(-1),
    "mean": lambda x, y: real(x).mean(0, keepdim=True),
    "logsumexp": lambda x, y: real(x).logsumexp(-1),
    "softmax": lambda x, y: real(x).softmax(0),
    "cumsum": lambda x, y: x.cumsum(-1),
    "outer": lambda x, y: vector(x)[:2, None] * vector(y)[:3],
    "matmul": lambda x, y: real(vector(x)) @ (real(vector(x))[:, None] + vector(y)[:2]).cos(),
    "transpose": lambda x, y: x.transpose(0, -1),
    "cat": lambda x, y: torch.cat([vector(x)[-2:], vector(y)[:2]]),
    "index": lambda x, y: vector(x)[(y * math.e).long() % len(vector(x))],
}
STARTS = (lambda z: z, lambda z: z[0], lambda z: z.reshape(2, 2), lambda z: z[1:, None], lambda z: torch.arange(4))
expressions = st.lists(st.tuples(st.sampled_from(list(STEPS)), st.integers(0, 7)), min_size=2, max_size=6)


def evaluated(start, steps, z):
    pool = [STARTS[start - 1](z), STARTS[start](z)]
    for name, other in steps:
        x, y = pool[-1], pool[other % len(pool)]
        fits = all(1 in pair or pair[0] == pair[1] for pair in zip(x.shape[::-1], y.shape[::-1], strict=False))
        pool.append(STEPS[name](x, y if fits else vector(y)[0]))
    return pool[-1]


@settings(
    max_examples=6,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],  # shrinking would compile hundreds of times, and a failure names its expression
    suppress_health_check=list(HealthCheck),
)
@given(st.lists(st.tuples(st.integers(0, len(STARTS) - 1), expressions), min_size=25, max_size=25, unique_by=repr))
def test_random_expressions_of_any_shape_and_dtype(drawn):
    assert_same_jets({repr(each): lambda z, each=each: evaluated(*each, z) for each in drawn}, tolerance=1e-7)
