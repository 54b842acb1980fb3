"""Name the bounds on which a solution sits."""

from __future__ import annotations

from typing import Any

import numpy as np

from contract_lab.core.domains import Box

MAX_NAMED = 100


def active_bounds(box: Box, symbol: str, values: Any, multipliers: Any) -> tuple[dict[str, float], list[str]]:
    """The binding bounds with their multipliers, and the names of those that only limit the search."""
    lower, upper, binding = _binding(box, values)
    active, edges = {}, []
    for index in binding[:MAX_NAMED]:
        below = values[index] <= lower[index]
        name = f"{box.label(index, symbol)} {'>=' if below else '<='} {(lower if below else upper)[index]:.6g}"
        active[name] = float(multipliers[index])
        if (box.search_lower if below else box.search_upper).item(index):
            edges.append(name)
    if len(binding) > MAX_NAMED:
        rest = binding[MAX_NAMED:]
        active[f"{len(rest)} more bounds on {symbol}, summed"] = float(np.asarray(multipliers)[rest].sum())
    return active, edges


def _binding(box: Box, values: Any) -> tuple[Any, Any, list[int]]:
    """The flat bounds, and the entries that rest on one. A long sweep asks this of short lists, where NumPy is slow."""
    if isinstance(values, list):
        lower, upper = box.lower.ravel().tolist(), box.upper.ravel().tolist()
        return (
            lower,
            upper,
            [i for i, x in enumerate(values) if lower[i] < upper[i] and (x <= lower[i] or x >= upper[i])],
        )
    lower, upper, values = box.lower.ravel(), box.upper.ravel(), np.asarray(values)
    return lower, upper, np.flatnonzero(((values <= lower) | (values >= upper)) & (lower < upper)).tolist()
