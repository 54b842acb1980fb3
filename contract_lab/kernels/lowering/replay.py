"""Play a tape back on memory that holds a graph's scalars in place of numbers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch

from contract_lab.kernels.graph import Graph, UntraceableError
from contract_lab.kernels.lowering.algebra import ALGEBRA
from contract_lab.kernels.lowering.indexing import INDEXING
from contract_lab.kernels.lowering.losses import LOSSES
from contract_lab.kernels.lowering.pointwise import as_dtype, pointwise_rule, without_placement
from contract_lab.kernels.lowering.reductions import REDUCTIONS
from contract_lab.kernels.scalars import Scalar, node_of
from contract_lab.kernels.tape import Number, Step, Tape, Window, substituted

LARGEST_SHARE = 1 / 15  # of the graph's capacity that one tensor may fill; a larger one is quicker in torch's own loops
_ON_ARRAYS = REDUCTIONS | INDEXING | ALGEBRA | LOSSES


class Replay:
    """`tapes` differ in numbers alone. Where they do, `varying` turns the tapes' values into one scalar."""

    def __init__(self, graph: Graph, tapes: Sequence[Tape], varying: Callable[[list[float]], Scalar]) -> None:
        self.graph, self.tapes, self.varying = graph, tapes, varying
        self.memory: dict[int, dict[int, Scalar]] = {}  # by storage, then by position

    def run(self, outputs: Sequence[Window]) -> list[np.ndarray]:
        tape = self.tapes[0]
        for position in tape.needed(outputs):
            step = tape.steps[position]
            # A rule may leave out results, such as a factorisation's pivots; reading one of those fails.
            for window, entries in zip(step.results, self._lowered(step), strict=False):
                scalars = map(self._scalar, np.asarray(entries, dtype=object).flat)
                self.write(window, [x.apply("detach") for x in scalars] if step.detached else scalars)
        return [self.read(window) for window in outputs]

    def write(self, window: Window, entries: Iterable[Scalar]) -> None:
        self.memory.setdefault(window.storage, {}).update(zip(self._positions(window), entries, strict=True))

    def read(self, window: Window) -> np.ndarray:
        cells, positions = self.memory.setdefault(window.storage, {}), self._positions(window)
        if missing := [position for position in positions if position not in cells]:
            if window.storage not in self.tapes[0].constants:
                raise UntraceableError("it uses a by-product of a torch function, such as its pivots")
            values = torch.stack([tape.constants[window.storage].cpu()[missing] for tape in self.tapes], 1)
            cells.update(zip(missing, (self._scalar(self._merged(row)) for row in values.tolist()), strict=True))
        return np.fromiter(map(cells.__getitem__, positions), object, len(positions)).reshape(window.shape)

    def _positions(self, window: Window) -> list[int]:
        if window.size > LARGEST_SHARE * self.graph.capacity:
            raise UntraceableError("it is too large")
        positions = [window.offset]
        for length, stride in zip(window.shape, window.strides, strict=True):
            positions = [position + stride * i for position in positions for i in range(length)]
        return positions

    def _merged(self, values: list[float]) -> Scalar | float:
        return values[0] if len(set(values)) == 1 else self.varying(values)

    def _scalar(self, value: Any) -> Any:
        return Scalar(self.graph, node_of(self.graph, value)) if isinstance(value, float | int) else value

    def _operand(self, value: Window | Number) -> Any:
        if isinstance(value, Window):
            return self.read(value)
        return self._merged([tape.numbers[value.position] for tape in self.tapes])

    def _lowered(self, step: Step) -> Sequence[Any]:
        args, options = substituted(step.args, self._operand), dict(substituted(step.options, self._operand))
        result = step.results[0]
        if rule := pointwise_rule(step):
            entries = np.frompyfunc(lambda *entry: rule(*map(self._scalar, entry), **options), len(args), 1)(*args)
            return [np.broadcast_to(np.asarray(entries, dtype=object), result.shape)]
        if step.name not in _ON_ARRAYS:
            raise UntraceableError(f"it uses torch's {step.name}")
        if options.get("dtype") is not None and step.name != "linspace":  # applies before the operation
            args = (self._cast(args[0], options["dtype"], fractional=True), *args[1:])
        lowered = _ON_ARRAYS[step.name](*args, **without_placement(options))
        first, *others = lowered if isinstance(lowered, tuple) else [lowered]
        return [self._cast(first, result.dtype, fractional=False), *others]

    def _cast(self, entries: Any, dtype: torch.dtype, fractional: bool) -> np.ndarray:
        cast = np.frompyfunc(lambda x: as_dtype(self._scalar(x), dtype, fractional), 1, 1)
        return np.asarray(entries if dtype == torch.float64 else cast(entries), dtype=object)


def has_rule(step: Step) -> bool:
    return step.name in _ON_ARRAYS or pointwise_rule(step) is not None
