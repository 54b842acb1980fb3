"""The buffers of a fused function, and the task that fills each.

Work that depends on the point alone is phase 0. Work that depends on the vector of linear map i is phase i + 1.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch

from contract_lab.kernels.derivatives import Direction
from contract_lab.kernels.fused.vectors import Expressions, Piece, Vector, length_of
from contract_lab.kernels.graph import COMPARISONS, ONE, ZERO, UntraceableError
from contract_lab.kernels.scalars import Scalar
from contract_lab.kernels.tape import Step

# Quicker to compute again than to fetch from memory.
_CHEAP = {"constant", "input", "add", "sub", "mul", "times", "neg", "where", "steep", "detach", *COMPARISONS}


class Sweep(NamedTuple):
    """One pass over a vector, which keeps its entries, their sum or the largest of them."""

    keeps: Literal["entries", "sum", "max"]
    vector: Vector


@dataclass(frozen=True, eq=False)
class TorchCall:
    """A step with no fused form, such as a matrix product. `reads` and `writes` give each storage's buffer."""

    step: Step
    dtypes: dict[int, torch.dtype]  # of the storages that it reads
    reads: dict[int, int]
    writes: dict[int, int]


@dataclass(frozen=True)
class Buffer:
    size: int
    phase: int
    task: Sweep | TorchCall | None = None  # None for an input or a constant
    needs: frozenset[int] = frozenset()  # the buffers that its task reads
    constant: int | None = None  # the storage of the tape that it copies
    in_doubles: bool = True  # as the loops read it; otherwise in its own dtype, for torch


class Plan(Expressions):
    def __init__(self) -> None:
        super().__init__()
        self.all: list[Buffer] = []
        self._coefficients: dict[tuple[Piece, ...], int] = {}  # the buffer that stores each

    def add(self, buffer: Buffer) -> int:
        self.all.append(buffer)
        return len(self.all) - 1

    def phase_of(self, buffers: Iterable[int]) -> int:
        phases = {self.all[buffer].phase for buffer in buffers} - {0}
        if len(phases) > 1:
            raise UntraceableError("one of its linear maps uses the work of another")
        return max(phases, default=0)

    def swept(self, sweep: Sweep, phase: int = 0) -> int:
        """A new buffer for the sweep's result, filled in `phase` or as late as its loads demand."""
        needs = self.buffers(piece.node for piece in sweep.vector)
        size = length_of(sweep.vector) if sweep.keeps == "entries" else 1
        return self.add(Buffer(size, self.phase_of(needs) or phase, sweep, frozenset(needs)))

    def stored(self, vector: Vector) -> int:
        return self.swept(Sweep("entries", self.with_stored_coefficients(vector)))

    def sum(self, vector: Vector) -> Scalar:
        varying = [Piece(length, node if self.graph.per_sample[node] else ZERO) for length, node in vector]
        total = self.scalar(ZERO)
        if any(piece.node != ZERO for piece in varying):
            total = self.scalar(self.load(self.swept(Sweep("sum", self.with_stored_coefficients(varying)))))
        return sum((length * self.scalar(node) for length, node in vector if not self.graph.per_sample[node]), total)

    def max(self, vector: Vector) -> Scalar:
        """NaN if any entry is, which a vectorised maximum alone would miss."""
        largest = self.scalar(self.load(self.swept(Sweep("max", vector))))
        return self.sum(self.mapped(lambda x: 1 - x.equals(x), vector)).where(math.nan, largest)

    def is_costly(self, vector: Vector) -> bool:
        nodes = self.graph.reachable(piece.node for piece in vector)
        return any(self.graph.per_sample[node] and self.graph.nodes[node][0] not in _CHEAP for node in nodes)

    def with_stored_coefficients(self, vector: Vector) -> Vector:
        """A linear map's vector as sums of coefficient times load, with the coefficients worked out in phase 0.

        However long autograd's chain was, a product then reads one array for each band of the matrix.
        """
        result, begin, size = [], 0, length_of(vector)
        for piece in vector:
            total = self.scalar(ZERO)
            for coefficient, factor in self._terms(piece.node):
                if factor != ONE and self._worth_storing(coefficient):
                    coefficient = self._stored_coefficient(Piece(piece.length, coefficient), begin, size)
                total += self.scalar(coefficient) * self.scalar(factor)
            result.append(Piece(piece.length, total.node))
            begin += piece.length
        return result

    def _stored_coefficient(self, piece: Piece, begin: int, size: int) -> int:
        """A load of the piece from a buffer, which all maps share that have this coefficient or its negative."""
        op, args = self.graph.nodes[piece.node]
        if op == "neg":
            return self.graph.apply("neg", self._stored_coefficient(Piece(piece.length, args[0]), begin, size))
        # In place within a vector of the full size, so that it shares a loop with its neighbours.
        parts = Piece(begin, ZERO), piece, Piece(size - begin - piece.length, ZERO)
        if parts not in self._coefficients:
            self._coefficients[parts] = self.swept(Sweep("entries", [part for part in parts if part.length]))
        return self.load(self._coefficients[parts], begin, 1)

    def _terms(self, node: int) -> list[tuple[int, int]]:
        """Pairs whose products add up to `node`: a coefficient, and 1 or a load from a later phase than 0."""
        graph = self.graph
        order = graph.reachable([node])
        late = [x for x in order if x in self.loads and self.all[self.loads[x].buffer].phase]
        coefficients = [Direction(graph, {load: ONE}).derivative(node) for load in late]
        if not late or self.phase_of(self.buffers(coefficients)):  # nothing to gain, or not linear
            return [(node, ONE)]
        at_zero = dict.fromkeys(late, ZERO)
        for each in order:
            op, args = graph.nodes[each]
            at_zero.setdefault(each, graph.apply(op, *map(at_zero.__getitem__, args)) if args else each)
        return [(at_zero[node], ONE), *zip(coefficients, late, strict=True)]

    def _worth_storing(self, node: int) -> bool:
        streams = {
            self.loads[x].buffer for x in self.graph.reachable([node]) if x in self.loads and self.loads[x].stride
        }
        return len(streams) > 1 or self.is_costly([Piece(1, node)])
