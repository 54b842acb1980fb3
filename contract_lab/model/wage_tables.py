"""Tables of a free wage's density and utilities over actions and outcomes, for many lanes in one call."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from contract_lab.core.problem import Params
from contract_lab.model.free_wage import FreeWage, rate_of
from contract_lab.model.lockstep import together

SHARED_ENTRIES = 2**14  # of one lane's tables; in larger ones the arithmetic costs more than the call


class Part(NamedTuple):
    """What to tabulate, and at which outcomes and wages."""

    function: Literal["density", "principal", "agent"]  # the density is a logarithm, and reads no wage
    x: Tensor
    wages: np.ndarray


class _Order(NamedTuple):
    wage: FreeWage
    actions: Tensor
    parts: Sequence[Part] = ()


def tabulate(wage: FreeWage, actions: np.ndarray, parts: Sequence[Part], slopes: bool = False) -> list[np.ndarray]:
    """[1, actions, outcomes] for each part; with `slopes`, a second table holds those in the action."""
    small = len(actions) * sum(len(part.x) for part in parts) <= SHARED_ENTRIES
    # Lanes are padded to the longest, so only those within a factor of two are served together.
    sizes = len(actions).bit_length(), *((part.function, len(part.x).bit_length()) for part in parts)
    kind = (id(wage.model), slopes, sizes) if small else None
    return together(functools.partial(_tabulate, slopes), kind, _Order(wage, wage.tensor(actions), parts))


def describe_laws(wage: FreeWage, actions: Tensor, function: Callable[[Any], Tensor], name: Hashable) -> Tensor:
    """`function` of the law under each action. Lanes that give the same `name` must give the same function."""

    def serve(orders: list[_Order]) -> list[Tensor]:
        found = over_lanes(
            [order.wage for order in orders],
            lambda lane, a: lane.of_laws(function, a),
            padded([x.actions for x in orders]),
        )
        return [own[: len(order.actions)] for own, order in zip(found, orders, strict=True)]

    return together(serve, (id(wage.model), name, len(actions).bit_length()), _Order(wage, actions))


def _tabulate(slopes: bool, orders: list[_Order]) -> list[list[np.ndarray]]:
    functions, columns = [part.function for part in orders[0].parts], zip(*(x.parts for x in orders), strict=True)
    tensor = orders[0].wage.tensor
    places = [(padded([part.x for part in parts]), padded([tensor(part.wages) for part in parts])) for parts in columns]

    def joined(lane: FreeWage, a: Tensor, *flat: Tensor) -> Tensor:
        parts = zip(functions, flat[::2], flat[1::2], strict=True)
        return torch.cat(
            [lane.log_density(a, x) if f == "density" else getattr(lane, f)(a, w, x) for f, x, w in parts], 1
        )

    with torch.set_grad_enabled(slopes):
        a = padded([order.actions for order in orders]).requires_grad_(slopes)
        values = over_lanes([order.wage for order in orders], joined, a, *(x for pair in places for x in pair))
        found = torch.stack([values.detach(), rate_of(values, a)], 1) if slopes else values[:, None]
    tables = [table.cpu().numpy() for table in found.split([x.shape[1] for x, _ in places], 3)]
    return [
        [table[row, :, : len(order.actions), : len(part.x)] for table, part in zip(tables, order.parts, strict=True)]
        for row, order in enumerate(orders)
    ]


def over_lanes(wages: Sequence[FreeWage], function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """`function(wage, *rows)` for each lane of one model, in one call. Each tensor has a row for each lane."""
    first = wages[0]
    if len(wages) == 1:
        return function(first, *(x[0] for x in tensors))[None]

    def in_lane(*row: Tensor | Params) -> Tensor:
        *own, params = row
        return function(FreeWage(first.model, first.lane, params), *own)  # type: ignore[arg-type]

    return first.model.over_lanes(in_lane, first.model.batch.lanes[[wage.lane for wage in wages]], *tensors)


def padded(rows: Sequence[Tensor]) -> Tensor:
    """Stacked, with the last entry of a short one repeated."""
    longest = max(map(len, rows))
    return torch.stack(
        [x if len(x) == longest else torch.cat([x, x[-1].expand(longest - len(x), *x.shape[1:])]) for x in rows]
    )
