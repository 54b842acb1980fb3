"""Which steps of a tape are linear in the operands that move, and with what factors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from contract_lab.kernels.tape import Step, Window, leaves, substituted

Weigh = Callable[[Tensor], Tensor]
# (of, by) -> the step's result, where `of` gives each operand that it is linear in, and `by` is applied to each factor.
LinearForm = Callable[[Callable[[Any], Tensor], Weigh], Tensor]

# These pick, repeat or add up the entries of their first argument, each with a positive factor.
_PICKS = {"clone", "cat", "stack", "index", "index_select", "gather", "take", "flip", "roll", "repeat", "diag_embed"}
_PICKS |= {"tril", "triu", "select_backward", "slice_backward"}
_TOTALS = {"sum", "mean", "cumsum", "trace"}
_PRODUCTS = {"mul": torch.mul, "dot": torch.dot, "mv": torch.mv, "mm": torch.mm, "bmm": torch.bmm}


def linear_form(step: Step, moves: Callable[[Any], bool], value: Callable[[Any], Any]) -> LinearForm | None:
    """None if the step is not linear. `value` gives an operand that does not move."""
    name, (x, *rest), options = step.name, step.args, dict(step.options)

    def factor(operand: Any) -> Tensor:
        return torch.as_tensor(substituted(operand, value), dtype=torch.float64)

    exact = step.results[0].dtype == torch.float64  # A narrower type rounds the result.
    if name == "detach" or (name in ("_to_copy", "copy") and exact):
        return lambda of, by: of(rest[0] if name == "copy" else x)
    if (name in _PICKS or (name in _TOTALS and exact)) and not any(map(moves, leaves(rest))):
        fixed, keywords = substituted(tuple(rest), value), dict(substituted(step.options, value))
        return lambda of, by: step.operator(of(x) if isinstance(x, Window) else [*map(of, x)], *fixed, **keywords)
    if not exact:
        return None
    if name in ("add", "sub", "rsub"):
        first, second = (rest[0], x) if name == "rsub" else (x, rest[0])
        alpha = factor(rest[1] if len(rest) > 1 else options.get("alpha", 1)) * (1 if name == "add" else -1)
        return lambda of, by: of(first) + by(alpha) * of(second)
    if name == "neg":
        return lambda of, by: by(factor(-1)) * of(x)
    if name in _PRODUCTS and not moves(rest[0]):
        return lambda of, by: _PRODUCTS[name](of(x), by(factor(rest[0])))
    if name in _PRODUCTS and not moves(x):
        return lambda of, by: _PRODUCTS[name](by(factor(x)), of(rest[0]))
    if name == "div" and not moves(rest[0]) and not options.get("rounding_mode"):
        return lambda of, by: of(x) * by(1 / factor(rest[0]))
    if name == "where" and not moves(x):
        return lambda of, by: torch.where(value(x), of(rest[0]), of(rest[1]))
    return None
