"""Kernels for values with their gradients and Hessians, at a cost that grows smoothly with the number of variables."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from contract_lab.kernels.derivatives import Direction, gradient
from contract_lab.kernels.trace import Trace
from contract_lab.numerics.jets import Jet

MAX_DENSE_VARIABLES = 48  # past this, even writing out every second derivative takes too long

MAX_WRITTEN_OUT = 10_000  # nodes that the second derivatives may add before they are taken row by row


class JetKernel(NamedTuple):
    """One call gives the whole jet or, if `by_rows`, the row that an extra entry of the action picks."""

    nodes: list[int]
    size: int  # D
    by_rows: bool

    def arguments(self, a: Tensor) -> Tensor:
        """[points, D, n + 1] if by rows."""
        if not self.by_rows:
            return a
        rows = torch.arange(self.size).to(a).expand(len(a), -1)
        return torch.cat([a[:, None].expand(-1, self.size, -1), rows[..., None]], 2)

    def unpack(self, packed: Tensor) -> Jet:
        """Each part is [points, outputs, ...]."""
        size = self.size
        if self.by_rows:
            rows = packed.unflatten(2, (-1, 2 + size)).transpose(1, 2)
            return Jet(rows[..., 0, 0], rows[..., 1], rows[..., 2:])
        parts = packed.unflatten(1, (-1, 1 + size + size * size))
        return Jet(parts[..., 0], parts[..., 1 : 1 + size], parts[..., 1 + size :].unflatten(-1, (size, size)))


def jet_kernel(trace: Trace, outputs: list[int], variables: list[int]) -> JetKernel:
    dense = _written_out(trace, outputs, variables) if len(variables) <= MAX_DENSE_VARIABLES else None
    return JetKernel(dense or _one_row(trace, outputs, variables), len(variables), by_rows=dense is None)


def _written_out(trace: Trace, outputs: list[int], variables: list[int]) -> list[int] | None:
    """Every derivative as its own node, or None once that is more than can be compiled."""
    limit, nodes = len(trace.graph.nodes) + MAX_WRITTEN_OUT, []
    for output in outputs:
        first: list[int] = []
        second: list[list[int]] = []  # the lower triangle
        for variable in variables:
            first.append(trace.derivative(output, variable))
            second.append([trace.derivative(earlier, variable) for earlier in first])
            if len(trace.graph.nodes) > limit:
                return None
        nodes += [output, *first, *(second[max(i, j)][min(i, j)] for i in range(len(first)) for j in range(len(first)))]
    return nodes


def _one_row(trace: Trace, outputs: list[int], variables: list[int]) -> list[int]:
    """For each output: its value, its slope in the chosen variable, and the same slope of its whole gradient."""
    graph = trace.graph
    chosen = graph.input("a", len(trace.action))
    along = Direction(graph, {x: graph.apply("eq", chosen, graph.constant(i)) for i, x in enumerate(variables)})
    return [
        node
        for output in outputs
        for node in (output, *map(along.derivative, (output, *gradient(graph, output, variables))))
    ]
