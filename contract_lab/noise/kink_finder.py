"""Find the kinks of a utility in the outcome, by watching the torch calls that it makes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from contract_lab.core.problem import Params, Problem, WholeModelFunction, call

_AT_ZERO = {"relu", "abs", "__abs__", "sign", "heaviside", "leaky_relu"}
_BETWEEN_TWO = {"maximum", "minimum", "max", "min", "fmax", "fmin", "gt", "ge", "lt", "le"}
_BETWEEN_TWO |= {"__gt__", "__ge__", "__lt__", "__le__"}
_CLAMPS = {"clamp", "clip", "clamp_min", "clamp_max"}
MAX_FOUND_KINKS = 16


class _SwitchRecorder(TorchFunctionMode):
    """Collects every quantity whose sign picks a branch of a relu, clamp, maximum or comparison."""

    def __init__(self) -> None:
        super().__init__()
        self.switches: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        others: list[Any] = []
        if name in _AT_ZERO:
            others = [0.0]
        elif name in _CLAMPS:
            others = [limit for limit in (*args[1:], *kwargs.values()) if limit is not None]
        elif name in _BETWEEN_TWO and len(args) == 2 and not (name in ("max", "min") and isinstance(args[1], int)):
            others = [args[1]]
        if others and isinstance(args[0], Tensor) and args[0].is_floating_point():
            self.switches += [(args[0] - other).reshape(-1) for other in others]
        return func(*args, **kwargs)


class KinkFinder(WholeModelFunction):
    """The outcomes at which a utility switches branch, for switches that are affine in the outcome.

    Any other switch is left to the integration check, which asks the user for `kinks=` if it matters.
    """

    positional = 2

    def __init__(self, functions: list[Callable[..., Any]], outcome: Tensor) -> None:
        self.functions, self.outcome = functions, outcome.detach()
        self.kept: list[int] = []

    @classmethod
    def for_problem(cls, problem: Problem, args: tuple[Tensor, ...], params: Params) -> KinkFinder | None:
        a, t, x = (value.detach() for value in args)
        finder = cls([problem.principal, problem.agent], x)
        reach = 1 + float(x.abs())
        at = [finder._switches(a, t, params, step) for step in (0.0, 1.0, 7.3 * reach, -5.1 * reach)]
        if len({len(switches) for switches in at}) > 1:  # Python branches on the outcome
            return None
        slope = at[1] - at[0]
        affine = slope != 0
        for switches, step in ((at[2], 7.3 * reach), (at[3], -5.1 * reach)):
            affine &= (switches - at[0] - step * slope).abs() <= 1e-9 * (at[0].abs() + abs(step) * slope.abs())
        # Both utilities usually call the same wage, so keep one switch for each root.
        roots = {float(-at[0][i] / slope[i]): i for i in affine.nonzero().flatten().tolist()}
        finder.kept = sorted(roots.values())
        return finder if 0 < len(roots) <= MAX_FOUND_KINKS else None

    def _switches(self, a: Tensor, t: Tensor, params: Params, step: float) -> Tensor:
        x = self.outcome + step
        with _SwitchRecorder() as recorder:
            for function in self.functions:
                call(function, (a, t, x), params)
        return torch.cat([a.new_zeros(0), *recorder.switches])

    def __call__(self, a: Tensor, t: Tensor, /, **params: Tensor) -> Tensor:
        here, further = (self._switches(a, t, params, step)[self.kept] for step in (0.0, 1.0))
        slope = further - here
        return self.outcome.reshape(()) - here / torch.where(slope == 0, 1e-30, slope)
