"""Run a model once and record it as a scalar graph.

Every tensor gets a shadow of the same layout that holds node numbers. Operators that only move data run on the
shadows themselves, so views and in-place writes need no rules.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from contract_lab.kernels.graph import Graph, UntraceableError
from contract_lab.kernels.lowering import ELEMENTWISE, STRUCTURED, elementwise
from contract_lab.model.batch import typical_point
from contract_lab.model.expectations import Model
from contract_lab.model.precision import model_context

MAX_ENTRIES = 4096
_MOVES = {
    *("view", "_unsafe_view", "expand", "select", "slice", "squeeze", "unsqueeze", "permute", "transpose", "t"),
    *("cat", "stack", "unbind", "split", "split_with_sizes", "clone", "alias", "flip", "roll", "repeat", "diagonal"),
    *("diag_embed", "tril", "triu", "copy_", "_to_copy", "lift_fresh", "unfold"),
}
_INDEXED = {"index", "index_select"}  # move data too, if the index is constant
_FILLS = {"zeros_like", "ones_like", "full_like", "empty_like", "new_zeros", "new_ones", "new_full", "new_empty"}
_UNKNOWN = -1  # an entry that was not traced, which is harmless until it is used


@dataclass(frozen=True)
class Trace:
    graph: Graph
    outputs: list[int]  # the expectations
    action: list[int]
    contract: list[int]


class _Recorder(TorchDispatchMode):
    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.graph = graph
        self.shadows: dict[int, tuple[Tensor, Tensor]] = {}  # holds the tensor too, so that its id is not reused

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the default wrapper imports torch._dynamo, which takes seconds

    def bind(self, tensor: Tensor, nodes: Any) -> Tensor:
        shadow = torch.empty_like(tensor, dtype=torch.int64)
        shadow.copy_(torch.from_numpy(np.array(nodes, dtype=np.int64).reshape(tensor.shape)))
        self.shadows[id(tensor)] = (tensor, shadow)
        return tensor

    def shadow(self, tensor: Tensor) -> Tensor:
        if id(tensor) not in self.shadows:
            if tensor.numel() > MAX_ENTRIES:
                raise UntraceableError("it is too large")
            self.bind(tensor, [self.graph.constant(value) for value in tensor.flatten().tolist()])
        return self.shadows[id(tensor)][1]

    def nodes(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return None if value is None else self.graph.constant(value)
        nodes = self.shadow(value).numpy()
        if (nodes == _UNKNOWN).any():
            raise UntraceableError("it uses the indices of a sort or a maximum")
        return nodes

    def is_constant(self, values: Any) -> bool:
        if isinstance(values, Tensor):
            return all(node in self.graph.constants for node in self.shadow(values).numpy().ravel().tolist())
        return not isinstance(values, list | tuple) or all(map(self.is_constant, values))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = func.overloadpacket.__name__, kwargs or {}
        for value in args:  # before an in-place write changes it
            if isinstance(value, Tensor):
                self.shadow(value)
        result = func(*args, **kwargs)
        outputs = list(result) if isinstance(result, list | tuple) else [result]
        if name in _MOVES or (name in _INDEXED and self.is_constant(args[1:])):
            self._move(func, name, args, kwargs, outputs)
        elif name.endswith("_"):
            nodes = self._lower(name[:-1], args, kwargs)
            self.shadow(args[0]).copy_(torch.from_numpy(np.array(nodes, dtype=np.int64)))
        elif name not in _FILLS and not self.is_constant((*args, *kwargs.values())):
            nodes = self._lower(name, args, kwargs)
            self.bind(outputs[0], nodes)
            for indices in outputs[1:]:
                self.bind(indices, np.full(indices.shape, _UNKNOWN))
        return result

    def _move(self, func: Any, name: str, args: Any, kwargs: Any, outputs: list[Tensor]) -> None:
        if name == "_to_copy":
            if args[0].is_floating_point() and outputs[0].dtype != torch.float64 and not self.is_constant(args):
                raise UntraceableError(f"it converts to {outputs[0].dtype}")
            moved = self.shadow(args[0]).clone()
        else:
            count = 1 if name in _INDEXED else len(args)
            moved = func(*tree_map_only(Tensor, self.shadow, args[:count]), *args[count:], **kwargs)
        for output, shadow in zip(outputs, moved if isinstance(moved, list | tuple) else [moved], strict=True):
            self.shadows[id(output)] = (output, shadow)

    def _lower(self, name: str, args: Any, kwargs: Any) -> Any:
        options = {key: value for key, value in kwargs.items() if key != "dtype" and value is not None}
        if name in ("fill", "zero"):
            return self.nodes(args[1] if name == "fill" else 0.0)
        if name in ELEMENTWISE and set(options) <= {"alpha"}:
            return elementwise(self.graph, ELEMENTWISE[name], *map(self.nodes, (*args, *options.values())))
        if name in STRUCTURED and not options:
            return STRUCTURED[name](self.graph, *tree_map_only(Tensor, self.nodes, args))
        raise UntraceableError(f"it uses torch's {name}")


def trace_model(model: Model) -> Trace:
    """The model's expectations as a graph in a, t, the flattened parameters p and the rule's nodes x."""
    batch, graph = model.batch, Graph()
    if batch.n + batch.m + sum(value[0].numel() for value in batch.params.values()) > MAX_ENTRIES:
        raise UntraceableError("it is too large")
    recorder = _Recorder(graph)
    used = dict.fromkeys("atpx", 0)

    def symbolic(array: str, example: Tensor) -> Tensor:
        start = used[array]
        used[array] += example.numel()
        return recorder.bind(example.clone(), [graph.input(array, index) for index in range(start, used[array])])

    a, t = symbolic("a", typical_point(batch.action[:1])[0]), symbolic("t", typical_point(batch.contract[:1])[0])
    params = {name: symbolic("p", value[0]) for name, value in batch.params.items()}
    node = symbolic("x", model.nodes()[0, 0])
    with model_context(batch.device), torch.no_grad(), recorder:
        weighted, weight = model.integrand(a, t, params)(node)
    outputs = recorder.nodes(weighted).tolist()
    if model.problem.noise is not None:
        mass = graph.apply("total", int(recorder.nodes(weight)))
        outputs = [graph.apply("div", graph.apply("total", output), mass) for output in outputs]
    return Trace(graph, outputs, recorder.nodes(a).tolist(), recorder.nodes(t).tolist())
