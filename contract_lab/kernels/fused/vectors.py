"""A long vector as a few pieces, each of which is one scalar expression in loads from buffers.

Slices, shifts and padding then only cut and join pieces, and a loop over one piece needs no test for its ends.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from contract_lab.kernels.graph import Graph
from contract_lab.kernels.scalars import Scalar


class Load(NamedTuple):
    """Entry i of a piece reads buffer[offset + stride * i]."""

    buffer: int
    offset: int
    stride: int


class Piece(NamedTuple):
    length: int
    node: int


Vector = list[Piece]


def length_of(vector: Vector) -> int:
    return sum(piece.length for piece in vector)


class Expressions:
    """The graph of every piece. Its nodes are `per_sample` where they vary along a piece."""

    def __init__(self) -> None:
        self.graph = Graph()
        self.loads: dict[int, Load] = {}  # by node
        self._nodes: dict[Load, int] = {}
        self._moved: dict[tuple[int, int], dict[int, int]] = {}

    def load(self, buffer: int, offset: int = 0, stride: int = 0) -> int:
        load = Load(buffer, offset, stride)
        if load not in self._nodes:
            self._nodes[load] = self.graph.input("x" if stride else "p", len(self._nodes))
            self.loads[self._nodes[load]] = load
        return self._nodes[load]

    def whole(self, buffer: int, size: int) -> Vector:
        return [Piece(size, self.load(buffer, 0, int(size > 1)))]

    def buffers(self, nodes: Iterable[int]) -> set[int]:
        return {self.loads[node].buffer for node in self.graph.reachable(nodes) if node in self.loads}

    def sliced(self, vector: Vector, offset: int, length: int, stride: int = 1) -> Vector:
        if stride == 0:
            return [Piece(length, self.sliced(vector, offset, 1)[0].node)]
        result, begin = [], 0
        for piece in vector:
            # The entries of the slice, from `first` up to `last`, that fall in this piece.
            first, last = (max(0, min(length, -((offset - edge) // stride))) for edge in (begin, begin + piece.length))
            if first < last:
                start = offset + first * stride - begin
                result.append(Piece(last - first, self._from(piece.node, start, stride if last - first > 1 else 0)))
            begin += piece.length
        return result

    def aligned(self, vectors: Sequence[Vector]) -> list[tuple[int, list[int]]]:
        """Vectors of one length, cut at all their joints: the length of each part, and every vector's node on it."""
        joints = {0}.union(*(itertools.accumulate(piece.length for piece in vector) for vector in vectors))
        return [
            (end - begin, [self.sliced(vector, begin, end - begin)[0].node for vector in vectors])
            for begin, end in itertools.pairwise(sorted(joints))
        ]

    def mapped(self, function: Callable[..., Scalar], *vectors: Vector) -> Vector:
        return [Piece(length, function(*map(self.scalar, nodes)).node) for length, nodes in self.aligned(vectors)]

    def scalar(self, node: int) -> Scalar:
        return Scalar(self.graph, node)

    def _from(self, node: int, start: int, stride: int) -> int:
        """The expression whose entry i is this one's entry start + stride * i."""
        graph = self.graph
        if (start, stride) == (0, 1) or not graph.per_sample[node]:
            return node
        moved = self._moved.setdefault((start, stride), {})
        for each in graph.reachable([node], moved):
            op, args = graph.nodes[each]
            if not graph.per_sample[each]:
                moved[each] = each
            elif op == "input":
                load = self.loads[each]
                moved[each] = self.load(load.buffer, load.offset + load.stride * start, load.stride * stride)
            else:
                moved[each] = graph.apply(op, *map(moved.__getitem__, args))
        return moved[node]
