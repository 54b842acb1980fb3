"""Name the bounds on which a solution sits."""

from __future__ import annotations

from typing import Any

import numpy as np

from contract_lab.core.domains import Box

MAX_NAMED = 100


def active_bounds(box: Box, symbol: str, values: Any, multipliers: Any) -> tuple[dict[str, float], list[str]]:
    """The binding bounds with their multipliers, and the names of those that only limit the search."""
    active, edges = {}, []
    lower, upper, values = box.lower.ravel(), box.upper.ravel(), np.asarray(values)
    binding = np.flatnonzero(((values <= lower) | (values >= upper)) & (lower < upper))
    for index in binding[:MAX_NAMED].tolist():
        below = values[index] <= lower[index]
        name = f"{box.label(index, symbol)} {'>=' if below else '<='} {(lower if below else upper)[index]:.6g}"
        active[name] = float(multipliers[index])
        if (box.search_lower if below else box.search_upper).flat[index]:
            edges.append(name)
    if len(binding) > MAX_NAMED:
        rest = binding[MAX_NAMED:]
        active[f"{len(rest)} more bounds on {symbol}, summed"] = float(np.asarray(multipliers)[rest].sum())
    return active, edges
