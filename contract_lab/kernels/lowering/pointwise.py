"""Operations that treat each entry alone. Every dtype is held as a double, and `as_dtype` keeps its meaning."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import torch

from contract_lab.kernels.graph import COMPARISONS, UntraceableError
from contract_lab.kernels.scalars import Scalar
from contract_lab.kernels.tape import Step

_SAME_NAME = "exp expm1 log log1p sigmoid sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh atan2"
_SAME_NAME += " erf erfc erfinv floor ceil trunc fmod igamma igammac where detach"
_PRIMITIVES = {name: name for name in _SAME_NAME.split()}
_PRIMITIVES |= {"lgamma": "log_gamma", "digamma": "polygamma<0>", "special_ndtri": "ndtri", "special_erfcx": "erfcx"}
_NARROW_INTEGERS = (torch.uint8, torch.int8, torch.int16)  # the wider ones are taken not to overflow
_PLACEMENT = {"dtype", "layout", "device", "pin_memory", "memory_format", "non_blocking"}
_ROOT_HALF = math.sqrt(0.5)


def larger(x: Scalar, y: Scalar | float) -> Scalar:
    """NaN if either is, and x on a tie."""
    y = y if isinstance(y, Scalar) else x.constant(y)
    return y.beats(x).where(y, x)


def smaller(x: Scalar, y: Scalar | float) -> Scalar:
    y = y if isinstance(y, Scalar) else x.constant(y)
    return (-y).beats(-x).where(y, x)


def truth(x: Scalar) -> Scalar:
    return x if x.graph.nodes[x.node][0] in COMPARISONS else x.where(1, 0)


def root(x: Scalar) -> Scalar:
    """A constant factor comes out of the root of a square, which leaves its kink plain to see."""
    graph = x.graph
    op, args = graph.nodes[x.node]
    for square, factor in [args, args[::-1]] if op == "mul" else [args] if op == "div" else []:
        inner, of_square = graph.nodes[square]
        if graph.constants.get(factor, 0.0) > 0 and inner == "mul" and of_square[0] == of_square[1]:
            return Scalar(graph, square).sqrt().apply(op, math.sqrt(graph.constants[factor]))
    return x.sqrt()


def _clamp(x: Scalar, lower: Scalar | None = None, upper: Scalar | None = None) -> Scalar:
    x = x if lower is None else larger(x, lower)
    return x if upper is None else smaller(x, upper)


def _is_nan(x: Scalar) -> Scalar:
    return 1 - x.equals(x)


def _sign_bit(x: Scalar) -> Scalar:
    """Set for -0 too, whose reciprocal is negative."""
    return x.equals(0).where((1 / x).equals(-math.inf), x < 0)


def _remainder(x: Scalar, y: Scalar) -> Scalar:
    """With the sign of y."""
    left = x.apply("fmod", y)
    return (left.sign() * y < 0).where(left + y, left)


def _divide(x: Scalar, y: Scalar, rounding_mode: str | None = None) -> Scalar:
    if rounding_mode is None:
        return x / y
    if rounding_mode == "trunc":
        return (x / y).apply("trunc")
    # Torch's quotient differs from the plain one only where x / y rounds to a whole number. That adds no switch.
    plain, exact = (x / y).apply("floor"), ((x - _remainder(x, y)) / y).apply("rint")
    return plain - (exact < plain).apply("detach")


def _round(x: Scalar, decimals: Any = 0) -> Scalar:
    return (x * 10**decimals).apply("rint") / 10**decimals if decimals != 0 else x.apply("rint")


def _logit(x: Scalar, eps: Scalar | None = None) -> Scalar:
    x = x if eps is None else _clamp(x, eps, 1 - eps)
    return x.log() - (-x).log1p()


def _softplus(x: Scalar, beta: Any = 1, threshold: Any = 20) -> Scalar:
    return (beta * x > threshold).where(x, (beta * x).exp().log1p() / beta)


def _log_add_exp(x: Scalar, y: Scalar) -> Scalar:
    """Each side is smooth up to the tie, so the derivatives are right there too."""
    high, low = (x < y).where(y, x), (x < y).where(x, y)
    return (abs(high).equals(math.inf) * high.equals(low)).where(high, high + (low - high).exp().log1p())


def _log_sigmoid(x: Scalar) -> Scalar:
    return (x < 0).where(x, 0) - (x < 0).where(x, -x).exp().log1p()


def _normal_cdf(x: Scalar) -> Scalar:
    return 0.5 * (-_ROOT_HALF * x).apply("erfc")


def _log_normal_cdf(x: Scalar) -> Scalar:
    return (x < -1).where((0.5 * (-_ROOT_HALF * x).apply("erfcx")).log() - 0.5 * x * x, (-_normal_cdf(-x)).log1p())


def _times_log(x: Scalar, logarithm: Scalar, y: Scalar) -> Scalar:
    """Zero where x is, unless y is NaN. The slope in x is kept wherever the logarithm is finite."""
    return (x.equals(0) * y.equals(y) * (1 - (abs(logarithm) < math.inf))).where(0, x * logarithm)


def _gelu(x: Scalar, approximate: str = "none") -> Scalar:
    if approximate == "none":
        return x * _normal_cdf(x)
    return 0.5 * x * (1 + (math.sqrt(2 / math.pi) * (x + 0.044715 * x**3)).apply("tanh"))


def _nan_to_num(x: Scalar, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Scalar:
    most = torch.finfo(torch.float64).max
    finite = x.equals(-math.inf).where(-most if neginf is None else neginf, x)
    finite = x.equals(math.inf).where(most if posinf is None else posinf, finite)
    return _is_nan(x).where(0 if nan is None else nan, finite)


def _primitive(op: str) -> Callable[..., Scalar]:
    return lambda x, *others: x.apply(op, *others)


# Each takes the operator's own arguments, in which every number is a Scalar.
POINTWISE: dict[str, Callable[..., Scalar]] = {name: _primitive(op) for name, op in _PRIMITIVES.items()} | {
    **{name: getattr(operator, name) for name in ("neg", "abs", "mul", "lt", "le", "gt", "ge")},
    **dict.fromkeys(("clone", "_to_copy", "lift_fresh_copy"), lambda x: x),
    **dict.fromkeys(("copy", "fill"), lambda x, source, *_: source),
    "zero": lambda x: x.constant(0),
    "add": lambda x, y, alpha=1: x + alpha * y,
    "sub": lambda x, y, alpha=1: x - alpha * y,
    "rsub": lambda x, y, alpha=1: y - alpha * x,
    "addcmul": lambda x, y, z, value=1: x + value * y * z,
    "addcdiv": lambda x, y, z, value=1: x + value * y / z,
    "lerp": lambda x, y, weight: x + weight * (y - x),
    "div": _divide,
    "floor_divide": lambda x, y: _divide(x, y, "floor"),
    "remainder": _remainder,
    "round": _round,
    "frac": lambda x: x - x.apply("trunc"),
    "reciprocal": lambda x: 1 / x,
    "sqrt": root,
    "rsqrt": lambda x: 1 / root(x),
    "pow": lambda x, y: root(x) if y.value == 0.5 and x.graph.expands_powers else x**y,
    "hypot": lambda x, y: (x * x + y * y).sqrt(),
    "exp2": lambda x: 2**x,
    "log2": lambda x: x.log() / math.log(2),
    "log10": lambda x: x.log() / math.log(10),
    "logit": _logit,
    "logaddexp": _log_add_exp,
    "xlogy": lambda x, y: _times_log(x, y.log(), y),
    "special_xlog1py": lambda x, y: _times_log(x, y.log1p(), y),
    "special_entr": lambda x: (x < 0).where(-math.inf, -_times_log(x, x.log(), x)),
    "special_log_ndtr": _log_normal_cdf,
    "polygamma": lambda order, x: x.apply(f"polygamma<{[0, 1, 2, 3][int(order.value)]}>"),
    "softplus": _softplus,
    "log_sigmoid_forward": _log_sigmoid,
    "relu": lambda x: larger(x.constant(0), x),
    "leaky_relu": lambda x, slope=0.01: (x > 0).where(x, slope * x),
    "elu": lambda x, alpha=1, scale=1, rate=1: scale * (x > 0).where(x, alpha * (rate * x).apply("expm1")),
    "celu": lambda x, alpha=1: (x > 0).where(x, alpha * (x / alpha).apply("expm1")),
    "_prelu_kernel": lambda x, slope: (x > 0).where(x, slope * x),
    "mish": lambda x: x * _softplus(x, threshold=math.inf).apply("tanh"),
    "softshrink": lambda x, width=0.5: (abs(x) <= width).where(0, x - width * x.sign()),
    "hardshrink": lambda x, width=0.5: (abs(x) <= width).where(0, x),
    "hardsigmoid": lambda x: _clamp(x + 3, x.constant(0), x.constant(6)) / 6,
    "hardswish": lambda x: x * _clamp(x + 3, x.constant(0), x.constant(6)) / 6,
    "copysign": lambda x, y: _sign_bit(y).where(-abs(x), abs(x)),
    "signbit": _sign_bit,
    "angle": lambda x: _is_nan(x).where(x, math.pi * (x < 0)),
    "silu": lambda x: x * x.apply("sigmoid"),
    "gelu": _gelu,
    "hardtanh": lambda x, lower=-1, upper=1: _clamp(x, lower, upper),
    "threshold": lambda x, threshold, value: (x <= threshold).where(value, x),
    "heaviside": lambda x, at_zero: x.equals(0).where(at_zero, x > 0),
    "masked_fill": lambda x, mask, value: mask.where(value, x),
    "minimum": smaller,
    "maximum": larger,
    "fmin": lambda x, y: (_is_nan(x) + (y < x)).where(y, x),
    "fmax": lambda x, y: (_is_nan(x) + (y > x)).where(y, x),
    "clamp": _clamp,
    "clamp_min": larger,
    "clamp_max": smaller,
    "sign": Scalar.sign,
    "sgn": Scalar.sign,
    "eq": Scalar.equals,
    "ne": lambda x, y: 1 - x.equals(y),
    "isnan": _is_nan,
    "isinf": lambda x: abs(x).equals(math.inf),
    "nan_to_num": _nan_to_num,
    "logical_and": lambda x, y: truth(x) * truth(y),
    "logical_or": lambda x, y: x.where(1, truth(y)),
    "logical_xor": lambda x, y: 1 - truth(x).equals(truth(y)),
    "logical_not": lambda x: x.equals(0),
    # Autograd's own operations, which a fused function records.
    "sigmoid_backward": lambda incoming, y: incoming * (1 - y) * y,
    "tanh_backward": lambda incoming, y: incoming * (1 - y * y),
    "threshold_backward": lambda incoming, x, threshold: (x <= threshold).where(0, incoming),
    "softplus_backward": lambda incoming, x, beta, threshold: (beta * x > threshold).where(
        incoming, incoming * (beta * x).apply("sigmoid")
    ),
}


def pointwise_rule(step: Step) -> Callable[..., Scalar] | None:
    """One entry of the step's first result, from the same entry of each argument; None if the step is not so."""
    name, dtype = step.name, step.results[0].dtype
    if name.startswith("bitwise_") and dtype == torch.bool:
        name = name.replace("bitwise_", "logical_")
    if name not in POINTWISE:
        return None
    fractional = name == "pow" or any(operand.dtype.is_floating_point for operand in step.operands) or name == "fill"

    def rule(*args: Any, **options: Any) -> Scalar:
        return as_dtype(POINTWISE[name](*args, **without_placement(options)), dtype, fractional)

    return rule


def without_placement(options: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if key not in _PLACEMENT}


def as_dtype(x: Scalar, dtype: torch.dtype, fractional: bool) -> Scalar:
    """What is left of x in a tensor of this dtype. `fractional` is whether x can be other than a whole number."""
    if dtype == torch.float64:
        return x
    if dtype == torch.bool:
        return truth(x)
    if dtype == torch.float32:
        return x.apply("single")
    if dtype.is_floating_point or dtype.is_complex:
        raise UntraceableError(f"it computes in {dtype}")
    x = x.apply("trunc") if fractional else x
    if dtype in _NARROW_INTEGERS:
        limits = torch.iinfo(dtype)
        return _remainder(x - limits.min, x.constant(2**limits.bits)) + limits.min
    return x
